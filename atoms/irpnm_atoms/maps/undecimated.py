"""The stationary wavelet transform, with its exact adjoint."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy  # which loads scipy.fft on first use
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, Shape
from irpnm_atoms.maps.base import Operator, Spectrum
from irpnm_atoms.maps.dct import fourier_spectrum
from irpnm_atoms.maps.kronecker import PerAxis
from irpnm_atoms.maps.wavelet import Filters


class Undecimated(Operator):
    """`pywt.swtn` with `norm=True` and `trim_approx=True`, at any sizes.

    The bands lie along a new first axis: the approximation, then the details from the coarsest level on.
    """

    single_precision = True

    def __init__(self, shape: Shape, filters: Filters, levels: int) -> None:
        self.grid: Shape = shape
        self._steps = [PerAxis([_analysis(n, filters, 2**level) for n in shape]) for level in range(levels)]
        self._details = 2 ** len(shape) - 1
        self.output_shape = (1 + levels * self._details, *shape)
        self.shape = math.prod(self.output_shape), math.prod(shape)
        # A step gives the axes (band, entry, band, entry, …), and the result has those of the bands first.
        self._woven = tuple(size for length in shape for size in (2, length))
        self._bands_first = (*range(0, 2 * len(shape), 2), *range(1, 2 * len(shape), 2))

    def _bands(self, array: Array, level: int) -> Array:
        """A level's details, after the slot that holds its approximation until the next level."""
        end = len(array) - level * self._details
        return array[end - self._details - 1 : end].reshape(*[2] * len(self.grid), *self.grid)

    def apply(self, x: Array) -> Array:
        result = np.empty(self.output_shape, dtype=np.result_type(x, np.float32))
        for level, step in enumerate(self._steps):
            bands = self._bands(result, level)
            bands[...] = step.apply(x).reshape(self._woven).transpose(self._bands_first)
            x = bands[(0,) * len(self.grid)]
        return result.ravel()

    def adjoint(self, y: Array) -> Array:
        given = y.reshape(self.output_shape)
        coarse, woven = given[0], np.empty(self._woven, dtype=y.dtype)
        bands = woven.transpose(self._bands_first)
        for level, step in reversed(list(enumerate(self._steps))):
            bands[...] = self._bands(given, level)
            bands[(0,) * len(self.grid)] = coarse
            coarse = step.adjoint(woven)
        return coarse.ravel()

    @cached_property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        """AᵀA commutes with shifts, so its response to an impulse says everything."""
        response = self.adjoint(self.apply(np.eye(1, self.shape[1])[0])).reshape(self.grid)
        return fourier_spectrum(self.grid, scipy.fft.fftn(response).real)


def _analysis(size: int, filters: Filters, gap: int) -> Explicit:
    """One level along one axis, with the taps `gap` entries apart: low rows above high rows."""
    taps = len(filters[0])
    columns = (np.arange(size)[:, None] + gap * (taps // 2 - np.arange(taps))) % size
    values = np.repeat(np.array(filters) / math.sqrt(2), size, axis=0).ravel()
    rows = np.repeat(np.arange(2 * size), taps)
    return sp.csr_array((values, (rows, np.tile(columns.ravel(), 2))), shape=(2 * size, size))
