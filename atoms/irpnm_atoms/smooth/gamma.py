"""The loss of gamma regression with a log link."""

import math
from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.errors import require_positive
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth
from irpnm_atoms.smooth.poisson import bounded_exp


@dataclass(frozen=True, eq=False)
class Gamma(EntrywiseSmooth):
    y: PerEntry = 1.0

    formulas = Formulas(
        "Σ u + y·e^(−u)",
        r"\sum_i u_i + y_i e^{-u_i}",
        gradient="1 − y·e^(−u)",
        hessian="y·e^(−u)",
        conjugate="Σ (1 − s)(log((1 − s)/y) − 1) on s ≤ 1, at the slope s",
    )
    convex = True

    def validate(self) -> None:
        require_positive("y", self.y)

    def entry_values(self, u: Array) -> Array:
        return u + self.second(u)

    def first(self, u: Array) -> Array:
        return 1 - self.second(u)

    def second(self, u: Array) -> PerEntry:
        return self.y * bounded_exp(-u)

    @property
    def lower_bound(self) -> float:
        return self.total(1 + np.log(self.y))

    def tails(self) -> Tails:
        return self.weighted_tails(math.inf, 1.0, fades=(False, True))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(1.0)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return self.weights * (u + self.y * losses.exponentials(-u, cones))
