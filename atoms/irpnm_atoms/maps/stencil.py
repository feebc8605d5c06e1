"""Differences on a grid: applied by slicing, and written out as a sparse matrix only on demand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, Shape
from irpnm_atoms.maps.base import Operator, Spectrum
from irpnm_atoms.maps.dct import DCT, cosine_spectrum, fourier_spectrum
from irpnm_atoms.maps.explicit import Triplets

Window = tuple[Any, ...]  # an index that gives a view
BOUNDARIES = ("reflect", "wrap")


class Patch(NamedTuple):
    """result[at] = Σ weight·x[window], where the last weight is one. Without taps it is zero."""

    at: Window
    taps: Sequence[tuple[float, Window]]


class Stencil(Operator):
    """The patches tile the result. They read the argument with its axes in the given `order`."""

    explicit = True
    sparse = True
    single_precision = True

    def __init__(
        self, shape: Shape, output_shape: Shape, patches: Sequence[Patch], order: Shape | None = None
    ) -> None:
        self.grid: Shape = shape
        self.output_shape, self.patches = output_shape, patches
        self._order = order or tuple(range(len(shape)))
        self._restore = tuple(np.argsort(self._order))
        self.shape = math.prod(output_shape), math.prod(shape)

    def _arranged(self, x: Array) -> Array:
        return np.ascontiguousarray(x.reshape(self.grid).transpose(self._order))

    def apply(self, x: Array) -> Array:
        array = self._arranged(x)
        result = np.empty(self.output_shape, dtype=np.result_type(x, np.float32))
        for at, taps in self.patches:
            if len(taps) == 2 and taps[0][0] == -1:
                np.subtract(array[taps[1][1]], array[taps[0][1]], out=result[at])
            else:
                result[at] = sum(weight * array[window] for weight, window in taps)
        return result.ravel()

    def adjoint(self, y: Array) -> Array:
        given = y.reshape(self.output_shape)
        result = np.zeros([self.grid[axis] for axis in self._order], dtype=np.result_type(y, np.float32))
        for at, taps in self.patches:
            for weight, window in taps:
                view = result[window]
                if weight == -1:
                    view -= given[at]
                else:
                    view += given[at] if weight == 1 else weight * given[at]
        if not self._order or self._order[0] == 0:
            return result.transpose(self._restore).ravel()
        # One channel at a time, since NumPy would copy along the short last axis of the result.
        restored = np.empty(self.grid, dtype=result.dtype)
        for target, channel in zip(restored.transpose(self._order), result, strict=True):
            target[...] = channel
        return restored.ravel()

    def with_channels(self, count: int) -> Stencil:
        """The same differences of each entry along a new last axis."""
        patches = [
            Patch((*at, slice(None)), [(weight, (*window, slice(None))) for weight, window in taps])
            for at, taps in self.patches
        ]
        return Stencil(
            (*self.grid, count), (*self.output_shape, count), patches, (*self._order, len(self.grid))
        )

    @cached_property
    def squared(self) -> Stencil | None:  # type: ignore[override]
        if 1 in self.grid:  # two taps may then read the same entry
            return None
        patches = [Patch(at, [(weight**2, window) for weight, window in taps]) for at, taps in self.patches]
        return Stencil(self.grid, self.output_shape, patches, self._order)

    @cached_property
    def entries(self) -> float:  # type: ignore[override]
        result = np.broadcast_to(0, self.output_shape)
        return float(sum(result[at].size * len(taps) for at, taps in self.patches))

    def triplets(self) -> Triplets:
        outputs = np.arange(self.shape[0]).reshape(self.output_shape)
        inputs = self._arranged(np.arange(self.shape[1]))
        taps = [(outputs[at], inputs[window], weight) for at, taps in self.patches for weight, window in taps]
        rows, columns, weights = zip(*taps, strict=True)
        values = np.repeat(weights, [part.size for part in rows])
        return Triplets(self.shape, np.concatenate(rows, None), np.concatenate(columns, None), values)

    @cached_property
    def _matrix(self) -> Explicit:
        return sp.csr_array(self.triplets().matrix())

    def columns(self, index: Array) -> Explicit:
        return self._matrix[:, index]

    @property
    def near_basis(self) -> Operator:
        return DCT(self.grid)


class Laplacian(Stencil):
    """All first differences along some axes, so that AᵀA is a Laplacian, with a known spectrum."""

    def __init__(
        self, shape: Shape, output_shape: Shape, patches: Sequence[Patch], axes: Shape, periodic: bool = False
    ) -> None:
        super().__init__(shape, output_shape, patches)
        self._axes, self._periodic = axes, periodic

    @cached_property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        values = np.zeros(self.grid)
        for axis in self._axes:
            size = self.grid[axis]
            line = 4 * np.sin(np.pi * np.arange(size) / (size if self._periodic else 2 * size)) ** 2
            values += line.reshape(-1, *[1] * (values.ndim - 1 - axis))
        return (fourier_spectrum if self._periodic else cosine_spectrum)(self.grid, values)


class InnerGradient(Stencil):
    """All but a few of the rows of the gradient along some axes."""

    @cached_property
    def spectrum_above(self) -> Spectrum | None:  # type: ignore[override]
        return gradient(self.grid, self._order[-len(self.patches) :], "reflect").spectrum


def _along(axis: int, start: int | None, stop: int | None) -> Window:
    return (*[slice(None)] * axis, slice(start, stop))


def _forward(axis: int) -> list[tuple[float, Window]]:
    return [(-1.0, _along(axis, None, -1)), (1.0, _along(axis, 1, None))]


def axis_differences(shape: Shape, axis: int, order: int) -> Stencil:
    """`numpy.diff`."""
    length = shape[axis] - order
    weights = [(-1.0) ** (order - j) * math.comb(order, j) for j in range(order + 1)]
    patch = Patch((...,), [(weight, _along(axis, j, j + length)) for j, weight in enumerate(weights)])
    output_shape = (*shape[:axis], length, *shape[axis + 1 :])
    if order == 1:
        return Laplacian(shape, output_shape, [patch], (axis,))
    return Stencil(shape, output_shape, [patch])


def gradient(shape: Shape, axes: Shape, boundary: str) -> Stencil:
    """Forward differences along each of the axes, at every entry."""
    patches, periodic = [], boundary == "wrap"
    for number, axis in enumerate(axes):
        first, last = _along(axis, None, 1), _along(axis, -1, None)
        patches.append(Patch((number, *_along(axis, None, -1)), _forward(axis)))
        patches.append(Patch((number, *last), [(-1.0, last), (1.0, first)] if periodic else []))
    return Laplacian(shape, (len(axes), *shape), patches, axes, periodic)


def inner_gradient(shape: Shape, axes: Shape) -> Stencil:
    """Forward differences at the entries that have a next one along all the axes.

    The result has the shape (direction, *other axes, *axes), so that what belongs to one point lies far
    apart, and sums over it run along whole arrays.
    """
    channels = tuple(axis for axis in range(len(shape)) if axis not in axes)
    here = (..., *[slice(-1)] * len(axes))
    patches = [
        Patch((number,), [(-1.0, here), (1.0, (*here[: number + 1], slice(1, None), *here[number + 2 :]))])
        for number in range(len(axes))
    ]
    output_shape = (len(axes), *(shape[axis] for axis in channels), *(shape[axis] - 1 for axis in axes))
    return InnerGradient(shape, output_shape, patches, channels + axes)
