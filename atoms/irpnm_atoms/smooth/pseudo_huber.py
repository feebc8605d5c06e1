"""The pseudo-Huber loss."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.errors import require_positive
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth


@dataclass(frozen=True, eq=False)
class PseudoHuber(EntrywiseSmooth):
    delta: PerEntry = 1.0

    formulas = Formulas(
        "Σ δ²(√(1 + (u/δ)²) − 1)",
        r"\sum_i \delta^2 \left(\sqrt{1 + (u_i/\delta)^2} - 1\right)",
        gradient="u/√(1 + (u/δ)²)",
        hessian="(1 + (u/δ)²)^(−3/2)",
        conjugate="Σ δ²(1 − √(1 − (y/δ)²)) on |y| ≤ δ",
    )
    convex = True
    lower_bound = 0.0

    @classmethod
    def matching(cls, loss: EntrywiseSmooth, curvature: PerEntry, slope: PerEntry) -> Self:
        """The convex stand-in for a loss with this curvature at zero and this steepest slope."""
        return cls(loss.size, slope / curvature, weights=loss.weights * curvature)

    def validate(self) -> None:
        require_positive("delta", self.delta)

    def _root(self, u: Array) -> Array:
        return np.sqrt(1 + (u / self.delta) ** 2)

    def entry_values(self, u: Array) -> Array:
        return u * (u / (self._root(u) + 1))

    def first(self, u: Array) -> Array:
        return u / self._root(u)

    def second(self, u: Array) -> PerEntry:
        inverse = 1 / self._root(u)
        return inverse * inverse * inverse

    def tails(self) -> Tails:
        return self.weighted_tails(self.delta, self.delta, fades=(True, True))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(1 / self._root(u))

    def conic(self, u: Rows, cones: Cones) -> Rows:
        roots, entries = cones.fresh(self.size), Rows.stack([u, Rows.of(self.delta, self.size)])
        cones.second_order(roots, entries, np.tile(np.arange(self.size), 2))
        return self.weights * self.delta * (roots - self.delta)
