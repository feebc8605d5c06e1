"""The leading singular triplets of a matrix that changes little from one call to the next."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import EPS, Array, Shape, norm, probe

Rule = Callable[[Array], int]  # how many of these falling singular values are wanted

SMALL_ORDER = 48  # up to here a full SVD costs no more than the overhead of anything else
_SPARE = 8  # columns beyond the wanted ones, which set the rate of convergence
_FRESH = 3  # random columns, through which a new leading direction comes in
_FEWEST_SWEEPS = 3  # in which such a direction can grow
_ACCURACY = 64 * EPS  # of each triplet, relative to the largest value
_GRAM_RANGE = 1e3  # the Gram matrix costs a factor σ₁/σₖ of accuracy


class Leading(NamedTuple):
    """left·diag(values)·right is the truncated matrix."""

    left: Array
    values: Array
    right: Array

    def first(self, count: int) -> Leading:
        return Leading(self.left[:, :count], self.values[:count], self.right[:count])

    def matrix(self) -> Array:
        return (self.left * self.values) @ self.right


class PartialSVD:
    """Subspace iteration from the last result where that is predicted to win; else a dense method.

    Every route is exact to rounding, so the memory changes the cost and not the result.
    """

    def __init__(self, shape: Shape) -> None:
        self.shape, self.order = shape, min(shape)
        self._last: tuple[Leading, int] | None = None  # with spare triplets, and the number that was wanted
        self._formed: tuple[Array, Array] | None = None

    def __reduce__(self) -> Any:
        return PartialSVD, (self.shape,)

    def leading(self, v: Array, wanted: Rule) -> Leading:
        matrix = np.asarray(v, dtype=float).reshape(self.shape)
        if not np.isfinite(v).all():
            return Leading(matrix[:, :1], np.full(1, np.nan), matrix[:1])
        if not v.any():
            return Leading(matrix, np.zeros(0), matrix).first(0)
        found = None
        if self.order > SMALL_ORDER:
            found = self._iterated(matrix, wanted) or _from_gram(matrix, wanted)
        found = found or Leading(*np.linalg.svd(matrix, full_matrices=False))
        count = wanted(found.values)
        self._last = found.first(count + _SPARE), count
        return found.first(count)

    def _affordable_sweeps(self, width: int) -> float:
        """The flops of the Gram route over those of a sweep; factorisations count for their low speed."""
        rows, columns = self.shape
        dense = self.order**2 * (max(self.shape) + 8.0 * self.order)
        return dense / (4.0 * rows * columns * width + 40.0 * (rows + columns) * width**2)

    def _block(self, known: Array, width: int) -> Array:
        fresh = probe(self.shape[1] * (width - len(known)), len(known)).reshape(self.shape[1], -1)
        return np.hstack([known.T, fresh])

    def _iterated(self, matrix: Array, wanted: Rule) -> Leading | None:
        known, count = np.zeros((0, self.shape[1])), 0
        if (last := self._last) is not None:  # read once, as another thread may replace it
            known, count = last[0].right, last[1]
        width, sweeps = count + _SPARE + _FRESH, 0
        if self._affordable_sweeps(width) < 2 * _FEWEST_SWEEPS:
            return None
        image = matrix @ self._block(known, width)
        while True:
            basis = np.linalg.qr(image)[0]
            right, values, mixing = np.linalg.svd(matrix.T @ basis, full_matrices=False)
            found, sweeps = Leading(basis @ mixing.T, values, right.T), sweeps + 1
            count = wanted(values)
            if count + _SPARE > width:
                width = 2 * width if count == width else count + _SPARE + _FRESH
                if self._affordable_sweeps(width) < sweeps + 2 * _FEWEST_SWEEPS:
                    return None
                image = matrix @ self._block(found.right, width)
                continue
            image = matrix @ right
            errors = np.linalg.norm(image - found.left * values, axis=0)
            excess = errors[:count].max(initial=0.0) / (_ACCURACY * values[0] or 1.0)
            # A value that is left out may be too low by its error, and must not belong in even then.
            raised = np.append(values[:count], values[count] + 2 * errors[count])
            clear = wanted(raised) == count and (
                not count or raised[-1] <= raised[-2] + _ACCURACY * values[0]
            )
            if excess <= 1 and clear and sweeps >= _FEWEST_SWEEPS:
                return found
            rate = (values[-1] / values[count - 1]) ** 2 if count and values[count - 1] else 0.0
            to_come = math.log(max(excess, 1.0)) / -math.log(min(max(rate, EPS), 0.99))
            if sweeps + to_come > self._affordable_sweeps(width):
                return None

    def formed(self, triplets: Leading) -> Array:
        """Their matrix, flat and only to be read. `values` will know it again."""
        self._formed = formed = triplets.matrix().ravel(), np.append(triplets.values, 0.0)
        return formed[0]

    def values(self, u: Array) -> Array:
        """The singular values, but for some that are zero to rounding. A sketch finds those of a low rank."""
        if (formed := self._formed) is not None and np.array_equal(formed[0], u):
            return formed[1]
        matrix, last = u.reshape(self.shape), self._last
        width = 2 * (last[1] if last else 0) + _SPARE  # enough for a point between two results
        if self.order > max(SMALL_ORDER, 2 * width):
            basis = np.linalg.qr(matrix @ self._block(np.zeros((0, self.shape[1])), width))[0]
            core = basis.T @ matrix
            if norm((matrix - basis @ core).ravel()) <= _ACCURACY * norm(u):
                return np.linalg.svd(core, compute_uv=False)
        return np.linalg.svd(matrix, compute_uv=False)


def _from_gram(matrix: Array, wanted: Rule) -> Leading | None:
    """By the eigenvectors of the smaller Gram matrix, at a third of an SVD's cost."""
    wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if wide else matrix
    gram = tall.T @ tall
    if not 1e-250 < gram.trace() < 1e250:  # the squares left the range of floats
        return None
    squares, vectors = np.linalg.eigh(gram)
    values = np.sqrt(squares[::-1].clip(0.0))
    count = wanted(values)
    blurred = np.maximum(values, values[0] * (64 * EPS) ** 0.5)
    if wanted(blurred) != count or (count and values[0] > _GRAM_RANGE * values[count - 1]):
        return None
    short, values = vectors[:, ::-1][:, : count + _SPARE].copy(), values[: count + _SPARE]
    long = tall @ short / blurred[: values.size]
    return Leading(short, values, long.T) if wide else Leading(long, values, short.T)
