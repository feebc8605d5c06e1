"""One sparse matrix for each axis of an array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from irpnm_atoms import loops
from irpnm_atoms.arrays import Array, Explicit, Index
from irpnm_atoms.maps.precision import Numbers

_FEWEST_FIBRES = 16  # with fewer, the calls to BLAS cost more than they save
_CHANNELS = 4
_WHOLE = 96  # up to this order one dense product is fastest
_BLOCK_ROWS = 32  # fewer rows starve BLAS, and more multiply mostly zeros
_MOST_TAPS = 24  # longer rows are faster by BLAS than by the compiled loop
_WIDEST_BLOCK = 64  # blocks that read more columns are halved


class Banded:
    """A sparse matrix whose neighbouring rows read few columns, multiplied as a chain of dense blocks."""

    def __init__(self, matrix: Explicit) -> None:
        self.matrix = sp.csr_array(matrix)
        self._numbers, self._longest = Numbers(self.matrix), int(np.diff(self.matrix.indptr).max())
        self._rows: tuple[Array, Array] | None = None

    @cached_property
    def _blocks(self) -> list[tuple[slice, Index, Numbers]]:
        count = self.matrix.shape[0]
        height = count if max(self.matrix.shape) <= _WHOLE else _BLOCK_ROWS
        if height < count and np.unique(self.matrix[:height].indices).size > _WIDEST_BLOCK:
            height //= 2
        blocks = []
        for start in range(0, count, height):
            ends = self.matrix.indptr[start : start + height + 1]
            stored = slice(ends[0], ends[-1])
            read, local = np.unique(self.matrix.indices[stored], return_inverse=True)
            block = np.zeros((read.size, ends.size - 1))
            rows = np.repeat(np.arange(ends.size - 1), np.diff(ends))
            np.add.at(block, (local, rows), self.matrix.data[stored])
            consecutive = read.size and read[-1] - read[0] < read.size
            columns = slice(read[0], read[-1] + 1) if consecutive else read
            blocks.append((slice(start, start + height), columns, Numbers(block)))
        return blocks

    def _padded(self, multiple: int) -> tuple[Array, Array]:
        """The columns and float32 values of each row, with zeros up to a multiple of this length."""
        lengths = np.diff(self.matrix.indptr)
        stored = np.arange(multiple * max(math.ceil(self._longest / multiple), 1)) < lengths[:, None]
        columns, values = np.zeros(stored.shape, np.uint32), np.zeros(stored.shape, np.float32)
        columns[stored], values[stored] = self.matrix.indices, self.matrix.data
        return columns, values

    def rotated(self, array: Array) -> Array:
        """(matrix @ array).T. BLAS transposes as it packs its operands, at no cost."""
        if array.shape[1] < _FEWEST_FIBRES:
            return (self._numbers.like(array) @ array).T
        result = np.empty((array.shape[1], self.matrix.shape[0]), dtype=np.result_type(array, np.float32))
        if self._longest <= _MOST_TAPS and self._numbers.fit_single and (kernels := loops.kernels(array)):
            self._rows = self._rows or self._padded(kernels.TAPS)
            kernels.rotated(
                *self._rows, np.ascontiguousarray(array), result, np.empty(kernels.TILE, np.float32)
            )
            return result
        for rows, columns, block in self._blocks:
            np.matmul(array[columns].T, block.like(array), out=result[:, rows])
        return result


class PerAxis:
    """The Kronecker product of the matrices, acting on shaped arrays in their own precision."""

    def __init__(self, matrices: Sequence[Explicit]) -> None:
        self.matrices = matrices
        matrices = list(matrices)
        self._shapes = tuple(zip(*(matrix.shape for matrix in matrices), strict=True))
        if len(matrices) > 1 and max(matrices[-1].shape) <= _CHANNELS and _diagonal(matrices[-1]):
            # Channels cost less as part of the axis before them than in a pass of their own.
            matrices[-2:] = [sp.kron(*matrices[-2:], format="csr")]
        self._forward = [Banded(matrix) for matrix in matrices]
        self._backward = [Banded(matrix.T) for matrix in matrices]

    def apply(self, array: Array) -> Array:
        return _through(self._forward, array).reshape(self._shapes[0])

    def adjoint(self, array: Array) -> Array:
        return _through(self._backward, array).reshape(self._shapes[1])


def _diagonal(matrix: Explicit) -> bool:
    return np.array_equal(*sp.coo_array(matrix).coords)


def _through(factors: Sequence[Banded], array: Array) -> Array:
    # Each product runs along the first axis and moves it to the end, so all return to their places.
    for factor in factors:
        array = factor.rotated(array.reshape(factor.matrix.shape[1], -1))
    return np.ascontiguousarray(array)
