"""The squared hinge loss."""

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.labels import Labelled
from irpnm_atoms.smooth.base import EntrywiseSmooth


@dataclass(frozen=True, eq=False)
class SquaredHinge(Labelled, EntrywiseSmooth):
    formulas = Formulas(
        "Σ max(0, 1 − y·u)²",
        r"\sum_i \max(0, 1 - y_i u_i)^2",
        gradient="−2y·max(0, 1 − y·u)",
        hessian="2 where y·u < 1, else 0",
        conjugate="Σ y·s + s²/4 on y·s ≤ 0, at the slope s",
    )
    convex = True
    twice_differentiable = False
    lower_bound = 0.0

    def entry_values(self, u: Array) -> Array:
        return np.maximum(1 - self.y * u, 0.0) ** 2

    def first(self, u: Array) -> Array:
        return -2 * self.y * np.maximum(1 - self.y * u, 0.0)

    def second(self, u: Array) -> PerEntry:
        return 2.0 * (self.y * u < 1)

    def tails(self) -> Tails:
        return self.weighted_tails(np.where(self.y > 0, np.inf, 0.0), np.where(self.y > 0, 0.0, np.inf))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(2.0)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return self.weights * losses.squares(losses.positive_parts(1.0 - self.y * u, cones), cones)
