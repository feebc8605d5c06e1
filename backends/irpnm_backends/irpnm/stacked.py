"""The parts of G as one map A and one block-diagonal D."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, is_scalar
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.composite import Stack
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.symmetric import Diagonal, Symmetric, block_diagonal
from irpnm_backends.irpnm.subproblem import Curvature


class Stacked:
    """G = AᵀDA + diag(shift), where 1/shift is a valid step for the prox of g."""

    def __init__(self, curvature: Curvature, g: Penalty) -> None:
        self.shift = floor_on_groups(curvature.shift, g)
        self.parts: Sequence[tuple[Operator, Symmetric]] = list(curvature.parts)
        self.own_parts = len(self.parts)
        rest = curvature.shift - self.shift
        if np.any(rest):
            rows = np.flatnonzero(rest)
            self.parts = [*self.parts, (Selection(g.size, rows), Diagonal(rest[rows]))]

    @cached_property
    def _stack(self) -> Stack:
        return Stack([A for A, _ in self.parts])

    @cached_property
    def A(self) -> Operator:
        return self.parts[0][0] if len(self.parts) == 1 else self._stack

    @cached_property
    def D(self) -> Symmetric:
        if len(self.parts) == 1:
            return self.parts[0][1]
        blocks = [(rows, D) for (rows, _), (_, D) in zip(self._stack.blocks, self.parts, strict=True)]
        return block_diagonal(self.A.shape[0], blocks)

    def split(self, image: Array) -> list[Array]:
        """A vector in the range of A, as one piece for each part of the curvature."""
        return [image[rows] for rows, _ in self._stack.blocks[: self.own_parts]]


def floor_on_groups(values: PerEntry, g: Penalty) -> PerEntry:
    """The largest diagonal below `values` that is constant on the groups of g."""
    if is_scalar(values) or g.separable:
        return values
    labels = g.groups()
    if labels is None:
        return float(values.min())
    least = np.full(labels.max() + 1, np.inf)
    np.minimum.at(least, labels, values)
    return least[labels]
