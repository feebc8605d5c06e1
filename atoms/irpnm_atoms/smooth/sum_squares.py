"""The sum of squares."""

import math
from dataclasses import dataclass

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth


@dataclass(frozen=True, eq=False)
class SumSquares(EntrywiseSmooth):
    formulas = Formulas("Σ u²", r"\sum_i u_i^2", gradient="2u", hessian="2", conjugate="Σ y²/4")
    convex = True
    quadratic = True
    lower_bound = 0.0

    def entry_values(self, u: Array) -> Array:
        return u * u

    def first(self, u: Array) -> Array:
        return 2 * u

    def second(self, u: Array) -> PerEntry:
        return 2.0

    def tails(self) -> Tails:
        return self.weighted_tails(math.inf, math.inf)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return self.weights * losses.squares(u, cones)
