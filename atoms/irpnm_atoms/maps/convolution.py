"""Convolutions with the conventions of `scipy.ndimage.convolve`, and their exact adjoints."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy  # which loads scipy.fft on first use
import scipy.linalg
import scipy.sparse as sp

from irpnm_atoms.arrays import EPS, Array, Explicit, Shape
from irpnm_atoms.maps.base import Operator, Spectrum
from irpnm_atoms.maps.dct import DCT, cosine_spectrum, fourier_spectrum
from irpnm_atoms.maps.kronecker import PerAxis
from irpnm_atoms.maps.padding import Padding
from irpnm_atoms.maps.precision import Numbers

MODES = ("same", "full", "valid")
_LONGEST_BAND = 64  # longer kernels are faster by FFT
_MOST_TAPS = 64  # and so are those that do not separate and have more nonzeros
_CHUNK = 8192  # entries to which all taps are added before the next, so that they stay in the cache


def convolution(shape: Shape, kernel: Array, boundary: str, mode: str = "same") -> Convolution:
    """The fastest form of out[i] = Σⱼ kernel[j]·x[i + shift − j]; for "same", shift = kernel.shape//2."""
    factors = _outer_factors(kernel) if max(kernel.shape) <= _LONGEST_BAND else None
    if factors is not None:
        return SeparableConvolution(shape, kernel, boundary, mode, factors)
    kind = DirectConvolution if np.count_nonzero(kernel) <= _MOST_TAPS else FourierConvolution
    return kind(shape, kernel, boundary, mode)


class Convolution(Operator):
    """Pads the array, and keeps the sums for which the kernel lies wholly inside."""

    def __init__(self, shape: Shape, kernel: Array, boundary: str, mode: str) -> None:
        self.grid = self.array_shape = shape
        self.kernel, self.boundary, self.mode = kernel, boundary, mode
        widths = [_widths(size, taps, mode) for size, taps in zip(shape, kernel.shape, strict=True)]
        self._padding = Padding(shape, widths, boundary)
        self.output_shape = tuple(
            n - taps + 1 for n, taps in zip(self._padding.shape, kernel.shape, strict=True)
        )
        self.shape = math.prod(self.output_shape), math.prod(shape)

    @cached_property
    def single_precision(self) -> bool:  # type: ignore[override]
        return Numbers(self.kernel).fit_single

    @cached_property
    def spectrum(self) -> Spectrum | None:  # type: ignore[override]
        shape = self.array_shape
        if self.mode != "same":
            return None
        if self.boundary == "wrap":
            return fourier_spectrum(shape, np.abs(self._response(1)) ** 2)
        centred = np.pad(self.kernel, [(0, 1 - taps % 2) for taps in self.kernel.shape])
        mirrored = all(_close(np.flip(centred, axis), centred) for axis in range(centred.ndim))
        if self.boundary == "reflect" and mirrored:
            return cosine_spectrum(shape, np.abs(self._response(2)) ** 2)
        return None

    @property
    def near_basis(self) -> Operator:
        return DCT(self.array_shape)

    def _response(self, periods: int) -> Array:
        """The kernel's Fourier transform on a circle of this many array lengths, at the first frequencies."""
        response = self.kernel
        for axis, size in enumerate(self.array_shape):
            response = np.moveaxis(response, axis, 0)
            wrapped = np.zeros((periods * size, *response.shape[1:]), dtype=response.dtype)
            np.add.at(wrapped, np.arange(len(response)) % len(wrapped), response)
            response = np.moveaxis(scipy.fft.fft(wrapped, axis=0)[:size], 0, axis)
        return response


class SeparableConvolution(Convolution):
    """The kernel is an outer product, so that a banded matrix acts along each axis."""

    def __init__(self, shape: Shape, kernel: Array, boundary: str, mode: str, factors: list[Array]) -> None:
        super().__init__(shape, kernel, boundary, mode)
        bands = [
            sp.diags_array(list(taps[::-1]), offsets=range(taps.size), shape=(size, size + taps.size - 1))
            for taps, size in zip(factors, self.output_shape, strict=True)
        ]
        self._axes = PerAxis([band @ pad for band, pad in zip(bands, self._padding.matrices(), strict=True)])

    def apply(self, x: Array) -> Array:
        return self._axes.apply(x).ravel()

    def adjoint(self, y: Array) -> Array:
        return self._axes.adjoint(y).ravel()

    @property
    def explicit(self) -> bool:
        """Along one axis the banded matrix is the whole map."""
        return len(self.array_shape) == 1

    @property
    def sparse(self) -> bool:
        return self.explicit

    @property
    def entries(self) -> float:
        return float(self._axes.matrices[0].size) if self.explicit else super().entries

    def columns(self, index: Array) -> Explicit:
        return sp.csr_array(self._axes.matrices[0])[:, index] if self.explicit else super().columns(index)


class PaddedConvolution(Convolution):
    """Filters in a work array that has the padded array in its first corner."""

    _work_shape: Shape
    _valid: tuple[slice, ...]  # where the result lies in the work array

    @abstractmethod
    def _filter(self, array: Array, transposed: bool) -> Array: ...

    def apply(self, x: Array) -> Array:
        padded = np.zeros(self._work_shape, dtype=np.result_type(x, np.float32))
        self._padding.fill(padded, x.reshape(self.array_shape))
        return self._filter(padded, False)[self._valid].ravel()

    def adjoint(self, y: Array) -> Array:
        placed = np.zeros(self._work_shape, dtype=np.result_type(y, np.float32))
        placed[self._valid] = y.reshape(self.output_shape)
        return self._padding.fold(self._filter(placed, True)).ravel()


class DirectConvolution(PaddedConvolution):
    """Adds a shifted multiple of the flat array for each nonzero of the kernel."""

    def __init__(self, shape: Shape, kernel: Array, boundary: str, mode: str) -> None:
        super().__init__(shape, kernel, boundary, mode)
        self._work_shape = self._padding.shape
        self._valid = tuple(slice(size) for size in self.output_shape)
        flipped = np.flip(kernel)
        shifts = np.ravel_multi_index(flipped.nonzero(), self._work_shape)
        self._taps = list(zip(shifts.tolist(), flipped[flipped != 0].tolist(), strict=True))
        self._span = int(np.ravel_multi_index([size - 1 for size in self.output_shape], self._work_shape)) + 1

    def _filter(self, array: Array, transposed: bool) -> Array:
        source, result = array.ravel(), np.zeros(array.size, dtype=array.dtype)
        add = scipy.linalg.get_blas_funcs("axpy", dtype=array.dtype)
        for start in range(0, self._span, _CHUNK):
            count = min(_CHUNK, self._span - start)
            for shift, weight in self._taps:
                read, write = (start, start + shift) if transposed else (start + shift, start)
                result = add(source, result, count, weight, read, 1, write, 1)
        return result.reshape(array.shape)


class FourierConvolution(PaddedConvolution):
    """By FFT, along the axes on which the kernel has more than one entry."""

    def __init__(self, shape: Shape, kernel: Array, boundary: str, mode: str) -> None:
        super().__init__(shape, kernel, boundary, mode)
        sizes = list(zip(self._padding.shape, kernel.shape, strict=True))
        self._work_shape = tuple(
            scipy.fft.next_fast_len(n, real=True) if taps > 1 else n for n, taps in sizes
        )
        self._valid = tuple(slice(taps - 1, size) for size, taps in sizes)
        self._axes = [axis for axis, taps in enumerate(kernel.shape) if taps > 1]
        self._lengths = [self._work_shape[axis] for axis in self._axes]
        transfer = scipy.fft.rfftn(kernel, self._lengths, self._axes)
        self._transfers = Numbers(transfer), Numbers(transfer.conj())

    def _filter(self, array: Array, transposed: bool) -> Array:
        transform = scipy.fft.rfftn(array, axes=self._axes)
        transform *= self._transfers[transposed].like(array)
        return scipy.fft.irfftn(transform, self._lengths, self._axes, overwrite_x=True)


def _widths(size: int, taps: int, mode: str) -> tuple[int, int]:
    if mode == "same":
        return (taps - 1) // 2, taps // 2
    # Under a longer kernel, the valid sums are those that cover the whole array.
    width = taps - 1 if mode == "full" else max(taps - size, 0)
    return width, width


def _outer_factors(kernel: Array) -> list[Array] | None:
    """Vectors whose outer product is the kernel: the lines through its largest entry, if any will do."""
    peak: tuple[Any, ...] = np.unravel_index(np.argmax(np.abs(kernel)), kernel.shape)
    lines = [kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(kernel.ndim)]
    factors = lines[:1] + [line / (kernel[peak] or 1.0) for line in lines[1:]]
    return factors if _close(reduce(np.multiply.outer, factors), kernel) else None


def _close(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= 8 * EPS * np.abs(second).max())
