"""The orthogonal bases in which convolutions are diagonal: cosine and Hartley."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy  # which loads scipy.fft on first use: that is a tenth of our import time

from irpnm_atoms.arrays import Array, Shape
from irpnm_atoms.maps.base import Operator, Spectrum
from irpnm_atoms.maps.kronecker import PerAxis

_LONGEST_PRODUCT = 64


def scattered(y: Array, rows: Array | None, shape: Shape, distinct: bool) -> Array:
    """The adjoint of keeping the flat entries `rows`; where all are kept, a view."""
    if rows is None:
        return y.reshape(shape)
    full = np.zeros(math.prod(shape), dtype=np.result_type(y, np.float32))
    if distinct:
        full[rows] = y
    else:
        np.add.at(full, rows, y)
    return full.reshape(shape)


class DCT(Operator):
    """The orthonormal DCT-II of an array, of which the flat entries `rows` are kept. Rows may repeat.

    With `channels`, the last axis is left as it is.
    """

    single_precision = True

    def __init__(self, shape: Shape, rows: Array | None = None, channels: bool = False) -> None:
        self.grid = self.array_shape = shape
        self.rows, self.channels = rows, channels
        size = math.prod(shape)
        self.shape = (size if rows is None else rows.size), size

    @cached_property
    def _distinct(self) -> bool:
        return self.rows is None or np.bincount(self.rows).max() == 1

    def apply(self, x: Array) -> Array:
        full = self._transform(x.reshape(self.array_shape), transposed=False)
        return full if self.rows is None else full.take(self.rows)

    def adjoint(self, y: Array) -> Array:
        full = scattered(y, self.rows, self.array_shape, self._distinct)
        return self._transform(full, transposed=True)

    @cached_property
    def _short(self) -> PerAxis | None:
        """The transform of the axes that a product with its matrix serves faster than an FFT does."""
        shape = self.array_shape
        if len(shape) < 3 or shape[-1] > _LONGEST_PRODUCT:
            return None
        sizes = shape if max(shape) <= _LONGEST_PRODUCT else shape[-1:]
        return PerAxis([scipy.fft.dct(np.eye(size), axis=0, norm="ortho") for size in sizes])

    def _transform(self, array: Array, transposed: bool) -> Array:
        short, fft = self._short, scipy.fft.idctn if transposed else scipy.fft.dctn
        if self.channels:
            return fft(array, axes=range(array.ndim - 1), norm="ortho").ravel()
        if short is None:
            return fft(array, norm="ortho", overwrite_x=transposed and self.rows is not None).ravel()
        if len(short.matrices) == array.ndim:
            return (short.adjoint if transposed else short.apply)(array).ravel()
        matrix = short.matrices[0].astype(array.dtype)
        mixed = (array.reshape(-1, len(matrix)) @ (matrix if transposed else matrix.T)).reshape(array.shape)
        return fft(mixed, axes=range(array.ndim - 1), norm="ortho", overwrite_x=True).ravel()

    @property
    def spectrum(self) -> Spectrum:
        size = self.shape[1]
        counts = np.ones(size) if self.rows is None else np.bincount(self.rows, minlength=size).astype(float)
        if self.channels:
            return Spectrum(
                DCT(self.array_shape, channels=True), counts, ("dct by channel", self.array_shape)
            )
        return cosine_spectrum(self.array_shape, counts)


class Hartley(Operator):
    """The real form of the unitary Fourier transform. It is its own inverse."""

    single_precision = True

    def __init__(self, shape: Shape, axes: Shape | None = None) -> None:
        self.array_shape, self.axes, self.shape = shape, axes, (math.prod(shape), math.prod(shape))

    def apply(self, x: Array) -> Array:
        transform = scipy.fft.fftn(x.reshape(self.array_shape), axes=self.axes, norm="ortho")
        return (transform.real - transform.imag).ravel()

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


def cosine_spectrum(shape: Shape, values: Array) -> Spectrum:
    return Spectrum(DCT(shape), values.ravel(), ("dct", shape))


def fourier_spectrum(shape: Shape, values: Array, axes: Shape | None = None) -> Spectrum:
    """For values that are the same at each frequency and its negative."""
    axes = tuple(range(len(shape))) if axes is None else axes
    return Spectrum(Hartley(shape, axes), values.ravel(), ("fourier", shape, axes))
