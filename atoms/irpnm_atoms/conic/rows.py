"""Affine functions of the unknowns of a conic programme, with NumPy's arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, Index, PerEntry, per_entry, take

_NONE = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Rows:
    """Entry i is shift[i] plus values·x[columns] over the places where `rows` is i. One entry broadcasts."""

    rows: Array
    columns: Array
    values: Array
    shift: Array

    __array_ufunc__ = None  # an array on the left defers to the methods below

    @classmethod
    def unknowns(cls, first: int, count: int) -> Rows:
        rows = np.arange(count)
        return cls(rows, first + rows, np.ones(count), np.zeros(count))

    @classmethod
    def of(cls, entries: Rows | PerEntry, size: int) -> Rows:
        """Rows or numbers, broadcast to this size."""
        if not isinstance(entries, Rows):
            return cls(_NONE, _NONE, np.zeros(0), per_entry(entries, size).astype(float))
        return entries if entries.size == size else entries[np.zeros(size, dtype=np.intp)]

    @classmethod
    def stack(cls, parts: Sequence[Rows]) -> Rows:
        sizes = [part.size for part in parts]
        return cls(
            np.concatenate([p.rows + end - p.size for p, end in zip(parts, np.cumsum(sizes), strict=True)]),
            np.concatenate([p.columns for p in parts]),
            np.concatenate([p.values for p in parts]),
            np.concatenate([p.shift for p in parts]),
        )

    @property
    def size(self) -> int:
        return self.shift.size

    def __getitem__(self, index: Index) -> Rows:
        chosen = np.arange(self.size)[index].ravel()
        counts = np.bincount(self.rows, minlength=self.size)
        lengths = counts[chosen]
        jumps = (np.cumsum(counts) - counts)[chosen] - (np.cumsum(lengths) - lengths)
        places = np.argsort(self.rows, kind="stable")[np.repeat(jumps, lengths) + np.arange(lengths.sum())]
        rows = np.repeat(np.arange(chosen.size), lengths)
        return Rows(rows, self.columns[places], self.values[places], self.shift[chosen])

    def __add__(self, other: Rows | PerEntry) -> Rows:
        size = other.size if self.size == 1 and getattr(other, "size", 1) != 1 else self.size
        left = Rows.of(self, size)
        if not isinstance(other, Rows):
            return Rows(left.rows, left.columns, left.values, left.shift + other)
        right = Rows.of(other, size)
        return Rows(
            np.concatenate([left.rows, right.rows]),
            np.concatenate([left.columns, right.columns]),
            np.concatenate([left.values, right.values]),
            left.shift + right.shift,
        )

    def __mul__(self, factors: PerEntry) -> Rows:
        whole = Rows.of(self, np.size(factors)) if self.size == 1 else self
        return Rows(
            whole.rows, whole.columns, whole.values * take(factors, whole.rows), whole.shift * factors
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, divisors: PerEntry) -> Rows:
        return self * (1 / divisors)

    def __neg__(self) -> Rows:
        return self * -1.0

    def __sub__(self, other: Rows | PerEntry) -> Rows:
        return self + -other

    def __rsub__(self, other: PerEntry) -> Rows:
        return -self + other

    def sum(self, labels: Array | None = None, count: int = 0) -> Rows:
        """The total, or one total for each of the labels 0, 1, …, of which there are at least `count`."""
        labels = np.zeros(self.size, dtype=np.intp) if labels is None else labels
        shift = np.bincount(labels, self.shift, max(count, 1)).astype(float)
        return Rows(labels[self.rows], self.columns, self.values, shift)

    def mapped(self, matrix: Explicit) -> Rows:
        """matrix @ self."""
        entries = sp.coo_array(matrix)
        return (self[entries.col] * entries.data).sum(entries.row.astype(np.intp), entries.shape[0])
