"""The unitary discrete Fourier transform, in real coordinates."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy  # which loads scipy.fft on first use

from irpnm_atoms.arrays import Array, Shape
from irpnm_atoms.maps.base import Operator, Spectrum
from irpnm_atoms.maps.dct import Hartley, fourier_spectrum, scattered
from irpnm_atoms.maps.parts import ComplexLinear


class Fourier(ComplexLinear):
    """`numpy.fft.fftn` with `norm="ortho"`, of which the flat entries `rows` are kept. Rows may repeat."""

    single_precision = True

    def __init__(
        self, shape: Shape, axes: Shape, rows: Array | None = None, real_argument: bool = False
    ) -> None:
        super().__init__(shape, math.prod(shape) if rows is None else rows.size, real_argument)
        self.axes, self.rows = tuple(sorted(axes)), rows
        self._distinct = rows is None or np.bincount(rows).max() == 1

    def forward(self, z: Array) -> Array:
        full = scipy.fft.fftn(z, axes=self.axes, norm="ortho")
        return full if self.rows is None else full.take(self.rows)

    def backward(self, w: Array) -> Array:
        full = scattered(w, self.rows, self.array_shape, self._distinct)
        return scipy.fft.ifftn(full, axes=self.axes, norm="ortho", overwrite_x=self.rows is not None)

    def on_real(self) -> Operator:
        return Fourier(self.array_shape, self.axes, self.rows, real_argument=True)

    @cached_property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        shape, axes = self.array_shape, self.axes
        counts = scattered(np.ones(self.shape[0] // 2), self.rows, shape, self._distinct)
        if not self.real_argument:
            return Spectrum(Fourier(shape, axes), np.repeat(counts, 2), ("complex fourier", shape, axes))
        # For a real array, the coefficient at a frequency also gives that at its negative.
        return fourier_spectrum(shape, (counts + np.roll(np.flip(counts, axes), 1, axes)) / 2, axes)

    def basis_on(self, grid: Shape) -> Operator | None:
        lengths = tuple(self.array_shape[axis] for axis in self.axes)
        if grid == (*lengths, 2):
            return Fourier(lengths, tuple(range(len(lengths))))
        return Hartley(grid) if grid == lengths else None
