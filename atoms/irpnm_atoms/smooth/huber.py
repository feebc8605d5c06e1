"""Huber's loss, with CVXPY's scaling."""

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.errors import require_positive
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth


@dataclass(frozen=True, eq=False)
class Huber(EntrywiseSmooth):
    M: PerEntry = 1.0

    formulas = Formulas(
        "Σ u² where |u| ≤ M, else 2M|u| − M²",
        r"\sum_i \operatorname{huber}_M(u_i)",
        gradient="2·clip(u, −M, M)",
        hessian="2 where |u| ≤ M, else 0",
        conjugate="Σ y²/4 on |y| ≤ 2M",
    )
    convex = True
    twice_differentiable = False
    lower_bound = 0.0

    def validate(self) -> None:
        require_positive("M", self.M)

    def entry_values(self, u: Array) -> Array:
        clipped = u.clip(-self.M, self.M)
        return clipped * (2 * u - clipped)

    def first(self, u: Array) -> Array:
        return 2 * u.clip(-self.M, self.M)

    def second(self, u: Array) -> PerEntry:
        return 2.0 * (np.abs(u) <= self.M)

    def tails(self) -> Tails:
        return self.weighted_tails(2 * self.M, 2 * self.M)

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(2 * self.M / np.maximum(np.abs(u), self.M))

    def conic(self, u: Rows, cones: Cones) -> Rows:
        inner = cones.fresh(self.size)
        outer = losses.positive_parts(u - inner, cones) + losses.positive_parts(inner - u, cones)
        return self.weights * (losses.squares(inner, cones) + 2 * self.M * outer)
