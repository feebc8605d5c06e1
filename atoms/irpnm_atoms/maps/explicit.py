"""Maps whose numbers are stored: selections, lists of entries, and dense or sparse matrices."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from irpnm_atoms import loops
from irpnm_atoms.arrays import Array, Explicit, PerEntry, Shape, collapse, is_scalar, per_entry
from irpnm_atoms.maps.base import Operator, squared_column_norms
from irpnm_atoms.maps.precision import Numbers, is_single
from irpnm_atoms.memory import fits

_LARGE = 2**18  # entries, from which reading or copying them costs more than the calls around it
_LONG_ROWS = 12  # shorter ones gain nothing from vector instructions


class Matrix(Operator):
    """A float64 ndarray, or a CSR or CSC array. It is shared with its owner and never written into."""

    explicit = True

    def __init__(self, values: Explicit, grid: Shape | None = None) -> None:
        self.values, self.grid = values, grid
        self.shape = values.shape

    def apply(self, x: Array) -> Array:
        if (
            self.entries > _LARGE
            and (share := self._worth_picking)
            and np.count_nonzero(x != 0) < share * x.size
        ):
            used = (x != 0).nonzero()[0]
            return (self.values[:, used] @ x[used]).astype(self._result_type(x), copy=False)
        return self._times(self._numbers.like(x), x) if self._rounds(x) else self.values @ x

    def _times(self, single: Explicit, x: Array) -> Array:
        long_rows = self.sparse and single.nnz >= _LONG_ROWS * single.shape[0]
        if not (long_rows and x.ndim == 1 and (kernels := loops.kernels(x))):
            return single @ x
        columns, starts = (index.view(f"u{index.itemsize}") for index in (single.indices, single.indptr))
        result = np.empty(single.shape[0], x.dtype)
        kernels.by_rows(single.data, columns, starts, np.ascontiguousarray(x), result)
        return result

    @cached_property
    def _numbers(self) -> Numbers:
        return Numbers(self.values)

    @cached_property
    def single_precision(self) -> bool:  # type: ignore[override]
        return fits(self.entries / 2) and self._numbers.fit_single

    def _rounds(self, x: Array) -> bool:
        return is_single(x) and self.single_precision

    def _result_type(self, x: Array) -> np.dtype:
        return x.dtype if self._rounds(x) else np.result_type(x, self.values.dtype)

    @cached_property
    def _worth_picking(self) -> float:
        """Below this share of nonzeros, reading their columns beats a full product."""
        if self.sparse:
            return 0.2 if self.values.format == "csc" else 0.0
        return 0.15 if self.values.flags.f_contiguous else 0.02

    def adjoint(self, y: Array) -> Array:
        if self.entries > _LARGE and not y[0] and not y.any():  # as multipliers are at first
            return np.zeros(self.shape[1], self._result_type(y))
        if not self._rounds(y):
            return self._transposed @ y
        return self._times(self._transposed_numbers.like(y) if self.sparse else self._numbers.like(y).T, y)

    @cached_property
    def _transposed_numbers(self) -> Numbers:
        return Numbers(self._transposed)

    @cached_property
    def _transposed(self) -> Explicit:
        return self.values.T

    @property
    def T(self) -> Operator:
        return Matrix(self._transposed)

    @property
    def sparse(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def entries(self) -> float:
        return float(self.values.size)

    def columns(self, index: Array) -> Explicit:
        by_rows = not self.sparse and self.values.flags.c_contiguous
        return self.values.take(index, axis=1) if by_rows else self.values[:, index]

    def matrix(self) -> Explicit:
        return self.values

    @cached_property
    def _squared_norms(self) -> Array:
        A = self.values
        if not self.sparse:
            return np.vecdot(A.T, A.T) if A.flags.f_contiguous else squared_column_norms(A, 1.0)
        if self.squared is None:
            return np.ones(A.shape[0]) @ _squared_entries(A)
        return self.squared.adjoint(np.ones(A.shape[0]))

    @cached_property
    def squared(self) -> Matrix | None:  # type: ignore[override]
        return Matrix(_squared_entries(self.values)) if self.sparse and self.entries <= _LARGE else None

    def gram_diagonal(self, weights: PerEntry) -> Array:
        weights = collapse(weights)
        if is_scalar(weights):
            return weights * self._squared_norms
        return super().gram_diagonal(weights)

    def touched(self) -> Array:
        return self._squared_norms > 0


def _squared_entries(A: Explicit) -> Explicit:
    return type(A)((A.data * A.data, A.indices, A.indptr), A.shape) if A.has_canonical_format else A.power(2)


class Triplets(Operator):
    """A sparse map as (row, column, value) lists, which cost microseconds to build and to join."""

    explicit = True
    sparse = True

    def __init__(self, shape: tuple[int, int], rows: Array, cols: Array, values: Array) -> None:
        self.shape, self.rows, self.cols, self.values = shape, rows, cols, values

    def apply(self, x: Array) -> Array:
        if self.entries > 1000:
            return self._stored.apply(x)
        return _accumulate(self.rows, self._values_like(x) * x[self.cols], self.shape[0])

    def adjoint(self, y: Array) -> Array:
        if self.entries > 1000:
            return self._stored.adjoint(y)
        return _accumulate(self.cols, self._values_like(y) * y[self.rows], self.shape[1])

    @cached_property
    def _stored(self) -> Matrix:
        return Matrix(self._matrix)

    def _values_like(self, x: Array) -> Array:
        return Numbers(self.values).like(x) if is_single(x) else self.values

    @property
    def single_precision(self) -> bool:
        return self._stored.single_precision if self.entries > 1000 else Numbers(self.values).fit_single

    @property
    def T(self) -> Operator:
        return Triplets((self.shape[1], self.shape[0]), self.cols, self.rows, self.values)

    @property
    def entries(self) -> float:
        return self.values.size

    @cached_property
    def _matrix(self) -> Explicit:
        return sp.csr_array((self.values, (self.rows, self.cols)), shape=self.shape)

    def columns(self, index: Array) -> Explicit:
        return self._matrix[:, index]

    def touched(self) -> Array:
        return np.bincount(self.cols[self.values != 0], minlength=self.shape[1]) > 0


class Selection(Operator):
    """x ↦ scale·x[index]: one entry to a row. Without an index it is a diagonal matrix."""

    explicit = True
    sparse = True
    edges = None

    def __init__(self, size: int, index: Array | None = None, scale: PerEntry = 1.0) -> None:
        self._index, self.scale = index, scale
        self.shape = (size if index is None else index.size), size

    @property
    def index(self) -> Array:
        return np.arange(self.shape[1]) if self._index is None else self._index

    @property
    def diagonal(self) -> bool:
        return self._index is None

    @property
    def identity(self) -> bool:
        return self._index is None and is_scalar(self.scale) and self.scale == 1

    @cached_property
    def distinct(self) -> bool:
        """Whether no entry of x is taken twice."""
        index = self._index
        if index is None or (index[1:] > index[:-1]).all():
            return True
        return index.size <= self.shape[1] and bool(np.diff(np.sort(index)).all())

    @cached_property
    def _copies(self) -> int:
        """How many times the index runs through all of x, as under broadcasting; 0 for any other index."""
        copies, rest = divmod(self.shape[0], self.shape[1])
        tiled = copies and not rest and (self.index.reshape(copies, -1) == np.arange(self.shape[1])).all()
        return copies if tiled else 0

    @cached_property
    def _factors(self) -> Numbers:
        return Numbers(self.scale)

    @property
    def single_precision(self) -> bool:
        return self._factors.fit_single

    def _scaled(self, v: Array) -> Array:
        return v if is_scalar(self.scale) and self.scale == 1 else self._factors.like(v) * v

    def apply(self, x: Array) -> Array:
        return self._scaled(x if self._index is None else x.take(self._index))

    def adjoint(self, y: Array) -> Array:
        return self._scatter(self._scaled(y))

    def _scatter(self, y: Array) -> Array:
        if self._index is None:
            return y
        if self.distinct:
            result = np.zeros(self.shape[1], dtype=y.dtype)
            result[self._index] = y
            return result
        if self._copies:
            return y.reshape(self._copies, -1).sum(axis=0)
        return _accumulate(self._index, y, self.shape[1])

    @property
    def T(self) -> Operator:
        return self if self.diagonal else self.triplets().T

    @property
    def entries(self) -> float:
        return self.shape[0]

    def triplets(self) -> Triplets:
        rows = self.shape[0]
        return Triplets(self.shape, np.arange(rows), self.index, np.full(rows, self.scale))

    @cached_property
    def _matrix(self) -> Explicit:
        return self.triplets().matrix()

    def columns(self, index: Array) -> Explicit:
        return self._matrix[:, index]

    def gram_diagonal(self, weights: PerEntry) -> Array:
        return self._scatter(per_entry(weights * self.scale**2, self.shape[0]))

    def touched(self) -> Array:
        return self.gram_diagonal(1.0) > 0


def _accumulate(index: Array, values: Array, size: int) -> Array:
    return np.bincount(index, values, size).astype(values.dtype, copy=False)
