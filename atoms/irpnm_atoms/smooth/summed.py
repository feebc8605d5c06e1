"""The plain sum, as the loss of a term whose whole curvature lies in its inner map."""

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.function import Formulas
from irpnm_atoms.smooth.base import EntrywiseSmooth


@dataclass(frozen=True, eq=False)
class Summed(EntrywiseSmooth):
    formulas = Formulas("Σ u", r"\sum_i u_i", gradient="1", hessian="0")
    convex = True
    concave = True
    quadratic = True

    def entry_values(self, u: Array) -> Array:
        return u

    def first(self, u: Array) -> Array:
        return np.ones(self.size)

    def second(self, u: Array) -> PerEntry:
        return 0.0
