"""Least distances to the sets of a model, which give a feasible point or the makings of a Farkas proof."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, norm, per_entry
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.calculus import Zero
from irpnm_atoms.smooth.base import Smooth
from irpnm_atoms.symmetric import Diagonal, Symmetric, sandwich
from irpnm_backends.form.canonical import Canonical, Term
from irpnm_backends.form.scales import squared_rows, valid_metric


class DistanceInside(Smooth):
    """Half the squared distance to the points that lie a margin inside a function's domain."""

    convex = True
    twice_differentiable = False
    lower_bound = 0.0

    def __init__(self, function: Smooth, margin: float) -> None:
        self.function, self.margin, self.size = function, margin, function.size

    def gradient(self, u: Array) -> Array:
        return u - self.function.interior(u, self.margin)

    def value(self, u: Array) -> float:
        return norm(self.gradient(u)) ** 2 / 2

    def hessian(self, u: Array) -> Symmetric:
        moved = self.gradient(u) != 0
        return Diagonal((moved if self.function.separable else np.full(self.size, moved.any())).astype(float))

    def typical_curvature(self, u: Array) -> PerEntry:
        return 1.0


class _Distance(Smooth):
    """Half the weighted squared distance to a set."""

    convex = True
    twice_differentiable = False
    lower_bound = 0.0

    def __init__(self, penalty: Penalty, weights: PerEntry) -> None:
        self.penalty, self.size = penalty, penalty.size
        self.weights = per_entry(weights, self.size)

    def gradient(self, u: Array) -> Array:
        return self.weights * (u - self.penalty.project(u))

    def value(self, u: Array) -> float:
        return float(self.weights @ (u - self.penalty.project(u)) ** 2) / 2

    def hessian(self, u: Array) -> Symmetric:
        return sandwich(self.penalty.jacobian(u, 1.0).affine(1.0, -1.0), np.sqrt(self.weights))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weights


def distances(size: int, sets: Sequence[Term[Penalty]]) -> Canonical:
    """The sum of the squared distances. Its slopes at a minimiser are Farkas multipliers, unless zero."""
    columns = valid_metric(np.sum([term.operator.gram_diagonal(1.0) for term in sets], axis=0), Zero(size))
    inverse = per_entry(1 / columns, size)
    terms: list[Term[Smooth]] = []
    for term in sets:
        rows = valid_metric(
            per_entry(squared_rows(term.operator, inverse), term.function.size), term.function
        )
        terms.append(Term(_Distance(term.function, 1 / rows), term.operator, term.offset, term.label))
    return Canonical(size, tuple(terms), Zero(size), convex=True)
