"""The natural units of a model with coupled terms. They depend on the point alone, never on the start."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, norm, per_entry, probe
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.canonical import Canonical, Point, Term
from irpnm_backends.certificate import smooth_scales, valid_metric


class Scales(NamedTuple):
    """`diagonal` is a curvature for each unknown, and `penalties` one for each row of each coupled term.

    `energy` is the size of the parts of the objective, and `magnitude` that of x and of the data, in the
    norm of `diagonal`.
    """

    diagonal: Array
    penalties: list[PerEntry]
    energy: float
    magnitude: float


def squared_rows(operator: Operator, weights: Array) -> PerEntry:
    """The diagonal of W·diag(weights)·Wᵀ; its mean for a matrix-free map."""
    if isinstance(operator, Selection):
        return operator.scale * operator.apply(weights)
    if operator.explicit and not operator.remote:
        matrix = operator.matrix()
        if isinstance(matrix, np.ndarray):
            return np.einsum("ij,ij,j->i", matrix, matrix, weights)
        return matrix.power(2) @ weights
    return float(operator.gram_diagonal(1.0) @ weights) / operator.shape[0]


class Scaler:
    """Keeps what is the same at every point."""

    def __init__(self, problem: Canonical) -> None:
        self.problem = problem
        penalties = problem.g_terms + problem.coupled
        self._graded = [(t, t.operator.gram_diagonal(1.0)) for t in penalties if not t.function.indicator]
        sets = [term for term in problem.coupled if term.function.indicator]
        self._sets = [(term.operator.gram_diagonal(1.0), _distance_from_origin(term)) for term in sets]
        self._directions = [np.sign(probe(term.function.size)) for term, _ in self._graded]
        self._data_lengths = []
        for term, columns in self._graded:
            kinks = term.function.piecewise_linear()
            data = norm(per_entry(term.offset + (kinks[0] if kinks else 0.0), term.function.size))
            self._data_lengths += [_spread(data**2, columns)] if data else []

    def __call__(self, point: Point) -> Scales:
        problem, x = self.problem, point.x
        diagonal, energy, data = smooth_scales(point)
        # Squared lengths: those of x, and those that would move the losses by their own size.
        natural = _agreed([*self._data_lengths, _spread(energy + 1e-6 * data, diagonal)])
        lengths = self._completed(x * x + natural, natural > 0)
        for (term, columns), direction in zip(self._graded, self._directions, strict=True):
            reach = (float(columns @ lengths) / direction.size) ** 0.5
            if reach > 0:
                diagonal = diagonal + columns * _secant(term.function, reach * direction)
        if problem.linear is not None:
            energy += float(np.abs(problem.linear) @ np.abs(x))
            slope = float(np.abs(problem.linear) @ np.sqrt(lengths))
            diagonal = diagonal + slope / problem.size / lengths * (diagonal * lengths * problem.size < slope)
        diagonal = self._through_constraints(diagonal, lengths)
        if problem.linear is not None:
            energy = max(energy, float(problem.linear @ (problem.linear / diagonal)) / problem.size)
        penalties = [self._row_penalty(term, diagonal) for term in problem.coupled]
        energy += abs(point.g) + abs(point.fun - point.f - point.g)
        for term, sigma in zip(problem.coupled, penalties, strict=True):
            data += float(np.sum(per_entry(sigma * term.offset**2, term.function.size)))
        return Scales(diagonal, penalties, energy, (float(x @ (diagonal * x)) + data) ** 0.5)

    def _completed(self, lengths: Array, anchored: Array) -> Array:
        """Lengths that are neither zero nor tiny, taken from the constraints where the rest is silent."""
        if anchored.all():
            return lengths
        spreads = [
            _spread(float(columns @ lengths) + distance**2, columns) for columns, distance in self._sets
        ]
        floor = _agreed([np.zeros(lengths.size), *spreads])
        typical = float(np.mean(np.maximum(lengths, floor))) or 1.0
        return np.where(anchored, lengths, np.maximum(lengths, np.where(floor > 0, floor, typical)))

    def _through_constraints(self, diagonal: Array, lengths: Array) -> Array:
        """An unknown that the objective leaves out is as stiff as the others are at their lengths."""
        known = diagonal > 0
        if known.all():
            return diagonal
        return np.where(
            known, diagonal, (np.mean((diagonal * lengths)[known]) if known.any() else 1.0) / lengths
        )

    @staticmethod
    def _row_penalty(term: Term[Penalty], diagonal: Array) -> PerEntry:
        """σ that gives W·diagonal⁻¹·Wᵀ·σ a unit diagonal, as far as the prox allows one step per row."""
        rows = per_entry(squared_rows(term.operator, 1 / diagonal), term.function.size)
        return 1 / valid_metric(rows, term.function)


def _spread(total: float, columns: Array) -> Array:
    """Squared lengths at which each column would contribute an equal share of `total`."""
    used = columns > 1e-27 * columns.max()  # the rest is the rounding dust of a transform
    return np.divide(total, np.count_nonzero(used) * columns, out=np.zeros(columns.size), where=used)


def _agreed(lengths: list[Array]) -> Array:
    """The longest that any term suggests, but not far beyond the shortest: weak columns mislead."""
    stacked = np.array(lengths)
    return np.minimum(stacked.max(axis=0), 1e4 * np.where(stacked > 0, stacked, np.inf).min(axis=0))


def _distance_from_origin(term: Term[Penalty]) -> float:
    origin = -np.array(per_entry(term.offset, term.function.size))
    return norm(term.function.project(origin) - origin)


def _secant(penalty: Penalty, z: Array) -> float:
    """The curvature of the parabola through the penalty's values at ±z and 0, or at ±z alone."""
    values = [penalty.value(penalty.project(side * z)) for side in (1.0, -1.0, 0.0)]
    return max(values[0] + values[1] - 2 * values[2], 0.5 * abs(values[0] + values[1])) / float(z @ z)
