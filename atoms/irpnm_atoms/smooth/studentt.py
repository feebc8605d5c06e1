"""The Student-t loss."""

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.errors import require_positive
from irpnm_atoms.function import Formulas, Function, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth
from irpnm_atoms.smooth.pseudo_huber import PseudoHuber


@dataclass(frozen=True, eq=False)
class StudentT(EntrywiseSmooth):
    nu: PerEntry = 1.0

    formulas = Formulas(
        "Σ log(1 + u²/ν)",
        r"\sum_i \log(1 + u_i^2/\nu)",
        gradient="2u/(ν + u²)",
        hessian="2(ν − u²)/(ν + u²)²",
    )
    lower_bound = 0.0

    def validate(self) -> None:
        require_positive("nu", self.nu)

    def entry_values(self, u: Array) -> Array:
        return np.log1p(u * u / self.nu)

    def first(self, u: Array) -> Array:
        return 2 * u / (self.nu + u * u)

    def second(self, u: Array) -> PerEntry:
        square = u * u
        total = self.nu + square
        return 2 * (self.nu - square) / total / total

    @property
    def coercive(self) -> bool:
        return bool(np.all(self.weights > 0))

    def tails(self) -> Tails:
        return Tails(0.0, 0.0)

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(2 / (self.nu + u * u))

    def surrogate(self) -> Function:
        return PseudoHuber.matching(self, curvature=2 / self.nu, slope=self.nu**-0.5)
