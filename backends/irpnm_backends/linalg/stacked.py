"""The parts of G as one map A and one block-diagonal D, and the Gram matrices that they make."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, is_scalar, per_entry
from irpnm_atoms.factored import Factored
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.composite import Stack
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.memory import fits
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.symmetric import Diagonal, Stored, Symmetric, block_diagonal
from irpnm_backends.linalg.fill import CALL
from irpnm_backends.linalg.grams import BLAS_SPEEDUP, is_identity
from irpnm_backends.linalg.hessian import Hessian

_SMALL_MAP = 2**18  # a matrix-free map with this many entries may be written out
_COPIES = 4  # of a matrix that a factorisation holds at once
_PASSES = 10  # over a vector, in one iteration
_PRODUCTS = 200  # that a subproblem takes at least


class Stacked(Hessian):
    """G = AᵀDA + diag(shift), where 1/shift is a valid step for the prox of g."""

    def __init__(self, curvature: Hessian, g: Penalty) -> None:
        shift, parts = floor_on_groups(curvature.shift, g), curvature.parts
        if np.any(rest := per_entry(curvature.shift - shift, g.size)):
            rows = np.flatnonzero(rest)
            parts = [*parts, (Selection(g.size, rows), Diagonal(rest[rows]))]
        super().__init__(parts, shift)
        self.size = g.size
        self._active = self._gram = np.zeros(0)

    @cached_property
    def A(self) -> Operator:
        return self.parts[0][0] if len(self.parts) == 1 else Stack([A for A, _ in self.parts])

    @cached_property
    def D(self) -> Symmetric:
        if not isinstance(self.A, Stack) or len(self.parts) == 1:
            return self.parts[0][1]
        blocks = [(rows, D) for (rows, _), (_, D) in zip(self.A.blocks, self.parts, strict=True)]
        return block_diagonal(self.A.shape[0], blocks)

    @cached_property
    def readable(self) -> bool:
        """Whether the entries of A and D are at hand."""
        at_hand = all((A.explicit or A.entries <= _SMALL_MAP) and not A.remote for A, _ in self.parts)
        return at_hand and all(fits(_COPIES * _formed(D, self.size)) for _, D in self.parts)

    @cached_property
    def iteration_cost(self) -> float:
        """The operations in one product with G."""
        return sum(2 * A.entries + _stored_entries(D) for A, D in self.parts) + _PASSES * self.size + CALL

    def gram_cost(self, order: int, active: int) -> float:
        """The operations, at the speed of products with G, in a Gram matrix of this order."""
        if not self.readable or not fits(2.0 * order**2):
            return math.inf
        total = 0.0
        for A, D in self.parts:
            if isinstance(D, Factored):
                total += D.rank * active * (_PASSES + order / BLAS_SPEEDUP)
                continue
            if type(D).matrix is Symmetric.matrix:  # formed by one product for each column
                total += D.size * self.iteration_cost / 2
            if is_identity(A):
                total += D.entries
            else:
                filled = A.entries * active / self.size
                density = filled / max(A.shape[0] * active, 1)
                mixing = D.entries / D.size
                total += filled * order * mixing * min(density, 1 / BLAS_SPEEDUP)
        return total

    def gram(self, chosen: Array) -> Array:
        """The latest one is kept."""
        if not np.array_equal(chosen, self._active):
            self._gram, self._active = super().gram(chosen), chosen
        return self._gram

    def compressed(self, g: Penalty) -> Stacked:
        """The same G with A = I, where A is tall and the many products that follow repay forming AᵀDA."""
        tall = self.A.shape[0] >= 2 * self.size and self.size**2 <= 2 * self.iteration_cost
        if not tall or self.gram_cost(self.size, self.size) > _PRODUCTS * self.iteration_cost:
            return self
        whole = Stored(self.gram(np.arange(self.size)))
        return Stacked(Hessian([(Selection(self.size), whole)], self.shift), g)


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


def _stored_entries(D: Symmetric) -> float:
    return D.entries if isinstance(D, Stored) else D.size


def _formed(D: Symmetric, columns: int) -> float:
    """The numbers that are written out to apply D to this many columns."""
    return float(D.rank) * columns if isinstance(D, Factored) else D.entries
