"""Convolutions with the conventions of `scipy.ndimage.convolve`, and their exact adjoints."""

from __future__ import annotations

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp

from irpnm_atoms.arrays import EPS, Array, Explicit, Shape
from irpnm_atoms.maps.base import Operator, Spectrum
from irpnm_atoms.maps.dct import DCT, cosine_spectrum, fourier_spectrum
from irpnm_atoms.maps.kronecker import PerAxis

BOUNDARIES = ("reflect", "wrap", "constant")
_LONGEST_DIRECT = 64  # longer kernels are faster by FFT


def convolution(shape: Shape, kernel: Array, boundary: str) -> Convolution:
    """The fastest form of out[i] = Σⱼ kernel[j]·x[i + kernel.shape//2 − j]."""
    factors = _outer_factors(kernel) if max(kernel.shape) <= _LONGEST_DIRECT else None
    if factors is None:
        return FourierConvolution(shape, kernel, boundary)
    return SeparableConvolution(shape, kernel, boundary, factors)


class Convolution(Operator):
    single_precision = True

    def __init__(self, shape: Shape, kernel: Array, boundary: str) -> None:
        self.array_shape, self.kernel, self.boundary = shape, kernel, boundary
        self.shape = math.prod(shape), math.prod(shape)

    def _extensions(self) -> list[Explicit]:
        sizes = zip(self.array_shape, self.kernel.shape, strict=True)
        return [_extension(size, taps, self.boundary) for size, taps in sizes]

    @cached_property
    def spectrum(self) -> Spectrum | None:  # type: ignore[override]
        shape = self.array_shape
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

    def __init__(self, shape: Shape, kernel: Array, boundary: str, factors: list[Array]) -> None:
        super().__init__(shape, kernel, boundary)
        bands = [
            sp.diags_array(list(taps[::-1]), offsets=range(taps.size), shape=(size, size + taps.size - 1))
            for taps, size in zip(factors, shape, strict=True)
        ]
        self._axes = PerAxis([band @ pad for band, pad in zip(bands, self._extensions(), strict=True)])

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


class FourierConvolution(Convolution):
    """Extends the array past its edges, and convolves that by FFT."""

    def __init__(self, shape: Shape, kernel: Array, boundary: str) -> None:
        super().__init__(shape, kernel, boundary)
        self._extend = PerAxis(self._extensions())
        extended = [matrix.shape[0] for matrix in self._extend.matrices]
        self._grid = [scipy.fft.next_fast_len(size, real=True) for size in extended]
        self._extended = tuple(slice(size) for size in extended)
        self._valid = tuple(slice(taps - 1, size) for taps, size in zip(kernel.shape, extended, strict=True))
        self._transfer = scipy.fft.rfftn(kernel, self._grid)

    def _filter(self, array: Array, transfer: Array) -> Array:
        transform = scipy.fft.rfftn(array, self._grid)
        transform *= transfer
        return scipy.fft.irfftn(transform, self._grid, overwrite_x=True)

    def apply(self, x: Array) -> Array:
        return self._filter(self._extend.apply(x), self._transfer)[self._valid].ravel()

    def adjoint(self, y: Array) -> Array:
        placed = np.zeros(self._grid, dtype=y.dtype)
        placed[self._valid] = y.reshape(self.array_shape)
        return self._extend.adjoint(self._filter(placed, self._transfer.conj())[self._extended]).ravel()


def _extension(size: int, taps: int, boundary: str) -> Explicit:
    """The matrix that continues an axis as far past its ends as the kernel reaches."""
    source = np.arange(size + taps - 1) - (taps - 1) // 2
    if boundary == "wrap":
        source %= size
    elif boundary == "reflect":
        source %= 2 * size
        source = np.minimum(source, 2 * size - 1 - source)
    rows = np.flatnonzero((source >= 0) & (source < size))
    return sp.csr_array((np.ones(rows.size), (rows, source[rows])), shape=(source.size, size))


def _outer_factors(kernel: Array) -> list[Array] | None:
    """Vectors whose outer product is the kernel: the lines through its largest entry, if any will do."""
    peak: tuple[Any, ...] = np.unravel_index(np.argmax(np.abs(kernel)), kernel.shape)
    lines = [kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(kernel.ndim)]
    factors = lines[:1] + [line / (kernel[peak] or 1.0) for line in lines[1:]]
    return factors if _close(reduce(np.multiply.outer, factors), kernel) else None


def _close(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= 8 * EPS * np.abs(second).max())
