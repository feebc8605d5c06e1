"""The Hessians and prox Jacobians of functions of the norms of groups."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit
from irpnm_atoms.grouping import Partition
from irpnm_atoms.symmetric import LowRank, Symmetric


class GroupJacobian(LowRank):
    """On each group, scale·I + pull·ddᵀ for a unit vector d. The sparse factor is formed only on demand."""

    def __init__(self, parts: Partition, scales: Array, directions: Array, pulls: Array) -> None:
        self.parts, self.scales, self.directions, self.pulls = parts, scales, directions, pulls
        self.size = parts.size

    @cached_property
    def base(self) -> Array:  # type: ignore[override]
        return self.scales[self.parts.labels]

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return self.pulls[self.pulls != 0]

    @cached_property
    def factor(self) -> Explicit:  # type: ignore[override]
        active, labels = self.pulls != 0, self.parts.labels
        rows = np.flatnonzero(active[labels])
        columns = (np.cumsum(active) - 1)[labels[rows]]
        return sp.csc_array((self.directions[rows], (rows, columns)), shape=(self.size, self.weights.size))

    def factor_rows(self, index: Array) -> Array:
        return self.directions[index, None] * (self.parts.labels[index, None] == np.flatnonzero(self.pulls))

    def apply(self, v: Array) -> Array:
        image = self.parts.times(self.pulls * self.parts.dots(self.directions, v), self.directions)
        return image + self.parts.times(self.scales, v)

    def diagonal(self) -> Array:
        return self.base + self.parts.times(self.pulls, self.directions**2)

    def support(self) -> Array:
        return ((self.scales != 0) | (self.pulls != 0))[self.parts.labels]

    def affine(self, shift: float, factor: float) -> Symmetric:
        return GroupJacobian(self.parts, shift + factor * self.scales, self.directions, factor * self.pulls)

    def smallest_eigenvalue(self) -> float:
        several = np.bincount(self.parts.labels) > 1
        return float(np.min(self.scales + np.where(several, np.minimum(self.pulls, 0), self.pulls)))

    def map_eigenvalues(self, function: Callable[[Array], Array]) -> Symmetric:
        across, along = function(self.scales), function(self.scales + self.pulls)
        return GroupJacobian(self.parts, across, self.directions, along - across)
