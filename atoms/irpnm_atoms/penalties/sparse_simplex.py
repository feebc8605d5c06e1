"""Few nonzeros that lie between bounds and have a given sum, as the holdings of a small portfolio do."""

from __future__ import annotations

import math

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, norm
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.box import Box
from irpnm_atoms.penalties.hyperplane import OnHyperplane, intersects
from irpnm_atoms.penalties.thresholds import restricted
from irpnm_atoms.symmetric import Diagonal, Symmetric


class SparseSimplex(Penalty):
    """All entries share the bounds, which allow zero. So swapping two shows that the projection is nonzero
    only on some of the largest entries and some of the smallest (Beck and Hallak, 2016)."""

    lower_bound = 0.0
    weak_convexity = math.inf
    indicator = True

    def __init__(self, size: int, budget: int, low: float, high: float, total: float) -> None:
        self.size, self.budget, self.low, self.high, self.total = size, min(budget, size), low, high, total

    def _on(self, count: int) -> OnHyperplane:
        return OnHyperplane(Box(count, self.low, self.high), np.ones(count), self.total)

    @property
    def empty(self) -> bool:
        return not intersects(Box(self.budget, self.low, self.high), np.ones(self.budget), self.total)

    @property
    def coercive(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def value(self, u: Array) -> float:
        return self._on(self.size).value(u) if np.count_nonzero(u) <= self.budget else math.inf

    def prox(self, v: Array, step: PerEntry) -> Array:
        order, budget, plane = np.argsort(v), self.budget, self._on(self.budget)

        def projection(smallest: int) -> Array:
            x, index = np.zeros_like(v), np.append(order[:smallest], order[self.size - budget + smallest :])
            x[index] = plane.prox(v[index], 1.0)
            return x

        splits = [0] if self.low == 0 else [budget] if self.high == 0 else range(budget + 1)
        return min(map(projection, splits), key=lambda x: norm(x - v)) if budget else np.zeros_like(v)

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        x = self.prox(v, step)
        return restricted(Diagonal(1.0 * ((x != 0) & (x > self.low) & (x < self.high))), np.ones(self.size))

    def stricter(self, factor: float) -> Penalty:
        fewest = math.ceil(self.total / (self.high if self.total > 0 else self.low)) if self.total else 0
        budget = min(self.budget, max(math.ceil(self.budget / factor), fewest))
        return SparseSimplex(self.size, budget, self.low, self.high, self.total)
