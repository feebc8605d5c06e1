"""Welsch's loss."""

import math
from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.function import Formulas
from irpnm_atoms.smooth.redescending import Redescending


@dataclass(frozen=True, eq=False)
class Welsch(Redescending):
    formulas = Formulas(
        "Σ (c²/2)(1 − e^(−(u/c)²))",
        r"\sum_i \frac{c^2}{2}\left(1 - e^{-(u_i/c)^2}\right)",
        gradient="u·e^(−(u/c)²)",
        hessian="(1 − 2(u/c)²)·e^(−(u/c)²)",
    )

    def entry_values(self, u: Array) -> Array:
        return -self.plateau * np.expm1(-((u / self.c) ** 2))

    def first(self, u: Array) -> Array:
        return u * np.exp(-((u / self.c) ** 2))

    def second(self, u: Array) -> PerEntry:
        ratio = (u / self.c) ** 2
        return (1 - 2 * ratio) * np.exp(-ratio)

    @property
    def plateau(self) -> PerEntry:
        return self.c**2 / 2

    @property
    def steepest(self) -> PerEntry:
        return self.c / math.sqrt(2 * math.e)
