"""A box cut by one hyperplane in each of many disjoint groups, such as a simplex in every row."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Index, PerEntry, collapse, is_scalar, per_entry, take
from irpnm_atoms.function import Formulas
from irpnm_atoms.grouping import AxisPartition, Partition, partition
from irpnm_atoms.penalties.base import SLACK, Penalty
from irpnm_atoms.penalties.box import Box
from irpnm_atoms.symmetric import LowRank, Symmetric

_LONGEST_NETWORK = 10  # up to this length, comparing whole slices beats sorting each group


class Simplices(Penalty):
    """The indicator of the box with Σ normalᵢ·xᵢ = level in each group. No normalᵢ is zero."""

    formulas = Formulas(
        "indicator of low ≤ u ≤ high and a_g·u_g = level_g",
        r"\iota_{[l, h]}(u) + \sum_g \iota_{a_g^\top u_g = t_g}(u)",
        prox="clip(v − ν_g·a, low, high), with the ν_g that puts each group on its hyperplane",
    )
    lower_bound = 0.0
    indicator = True

    def __init__(self, box: Box, parts: Partition, normal: PerEntry, levels: PerEntry) -> None:
        self.box, self.parts, self.size = box, parts, box.size
        self.normal, self.levels = collapse(normal), collapse(levels)
        ends = self.normal * box.low, self.normal * box.high
        self._least, self._most = collapse(np.minimum(*ends)), collapse(np.maximum(*ends))
        # Plain simplices: one normal and one floor for all entries, and no ceiling that could bind.
        self._room: PerEntry | None = None
        if isinstance(parts, AxisPartition) and is_scalar(self.normal) and is_scalar(box.low):
            room = self.levels / self.normal - parts.shape[1] * box.low
            if math.isfinite(box.low) and np.min(box.high) >= box.low + np.max(room):
                self._room = room

    def _sums(self, values: PerEntry) -> Array:
        return np.bincount(self.parts.labels, per_entry(values, self.size), self.parts.count)

    @property
    def empty(self) -> bool:
        least, most = (
            self._sums(ends + side * 1e-12 * np.abs(ends))
            for ends, side in ((self._least, -1), (self._most, 1))
        )
        return not np.all((least <= self.levels) & (self.levels <= most))

    def _moved(self, v: Array) -> Array:
        """v − ν_g·normal, as a new array."""
        if self._room is None:
            return (v - self._shifts(v)[self.parts.labels] * self.normal).astype(v.dtype, copy=False)
        before, _, after = shape = self.parts.shape  # type: ignore[attr-defined]
        room = self._room if is_scalar(self._room) else self._room.reshape(before, after)
        tops, shifts = _simplex_shifts(v.reshape(shape), np.asarray(room, v.dtype))
        moved = v.reshape(shape) - tops[:, None]
        moved -= (shifts - v.dtype.type(self.box.low))[:, None]
        return moved.ravel()

    def _shifts(self, v: Array) -> Array:
        """Each round fixes the entries on the side that is violated more (Bitran and Hax), so it ends."""
        labels, count = self.parts.labels, self.parts.count
        terms, squares = self.normal * v.astype(float), per_entry(self.normal**2, self.size)
        least, most = self._least, self._most
        shifts, left = np.zeros(count), self.levels + np.zeros(count)
        while labels.size:
            total = np.bincount(labels, squares, count)
            np.divide(np.bincount(labels, terms, count) - left, total, out=shifts, where=total > 0)
            trial = terms - shifts[labels] * squares
            clipped = trial.clip(least, most)
            excess = np.bincount(labels, clipped - trial, count)[labels]
            fixed = excess * (clipped - trial) > 0
            left -= np.bincount(labels[fixed], clipped[fixed], count)
            rest = np.flatnonzero(~fixed & (np.abs(excess) > 0))
            labels, terms, squares, least, most = (
                take(a, rest) for a in (labels, terms, squares, least, most)
            )
        return shifts

    def prox(self, v: Array, step: PerEntry) -> Array:
        moved = self._moved(v)
        return moved.clip(self.box.low, self.box.high, out=moved)

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        moved = self._moved(v)
        free = (moved > self.box.low) & (moved < self.box.high)
        rows, lengths = np.flatnonzero(free), self._sums(free * self.normal**2)
        columns = (np.cumsum(lengths > 0) - 1)[self.parts.labels[rows]]
        entries = per_entry(self.normal, self.size)[rows], (rows, columns)
        factor = sp.csc_array(entries, shape=(self.size, np.count_nonzero(lengths)))
        return LowRank(1.0 * free, factor, -1 / lengths[lengths > 0])

    def subgradients(self, v: Array, step: PerEntry) -> list[Array]:
        moved = self._moved(v)
        return [self.box.shrinkage(moved, step) / step, (v - moved) / step]

    def _on_planes(self, u: Array, levels: PerEntry) -> bool:
        terms = self.normal * u
        return bool(np.all(np.abs(self._sums(terms) - levels) <= SLACK * self._sums(np.abs(terms))))

    def value(self, u: Array) -> float:
        return self.box.value(u) if self._on_planes(u, self.levels) else math.inf

    def conjugate(self, y: Array) -> float:
        if self._room is None:
            return super().conjugate(y)
        largest = y.reshape(self.parts.shape).max(axis=1).ravel()  # type: ignore[attr-defined]
        return float(np.sum(self._room * largest) + self.box.low * y.sum())

    def recession(self, d: Array) -> float:
        return self.box.recession(d) if self._on_planes(d, 0.0) else math.inf

    @cached_property
    def coercive(self) -> bool:
        # A group escapes only if one entry can add without end what another takes away.
        falls, rises = np.isinf(self._least), np.isinf(self._most)
        either = self._sums(1.0 * (falls | rises))
        return bool(np.all((self._sums(1.0 * falls) == 0) | (self._sums(1.0 * rises) == 0) | (either == 1)))

    def groups(self) -> Array:
        return self.parts.labels

    def take(self, index: Index) -> Penalty:
        kept, labels = np.unique(self.parts.labels[index], return_inverse=True)
        return Simplices(
            self.box.take(index), partition(labels), take(self.normal, index), take(self.levels, kept)
        )


def _simplex_shifts(v: Array, room: Array) -> tuple[Array, Array]:
    """Along the middle axis: the largest entry, and the θ with Σ max(v − largest − θ, 0) = room.

    Measuring from the largest entry keeps the digits of a point that lies far from the simplex.
    """
    length = v.shape[1]
    if length > _LONGEST_NETWORK:
        ordered = np.sort(v, axis=1)[:, ::-1]
        sums = np.cumsum(ordered - ordered[:, :1], axis=1) - (room if is_scalar(room) else room[:, None])
        return ordered[:, 0], (sums / np.arange(1, length + 1, dtype=v.dtype)[:, None]).max(axis=1)
    slices = [v[:, k].copy() for k in range(length)]
    for last in range(1, length):
        for k in range(last, 0, -1):
            larger = np.maximum(slices[k - 1], slices[k])
            np.minimum(slices[k - 1], slices[k], out=slices[k])
            slices[k - 1] = larger
    total = np.zeros_like(slices[0]) - room
    shifts = total.copy()
    for count, values in enumerate(slices[1:], 2):
        total += values - slices[0]
        np.maximum(shifts, total / count, out=shifts)
    return slices[0], shifts
