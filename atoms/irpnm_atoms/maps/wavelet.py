"""The periodised discrete wavelet transform, with its exact adjoint."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, Shape
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.kronecker import PerAxis

Filters = tuple[Sequence[float], Sequence[float]]  # the low and the high analysis filter
Corner = tuple[slice, ...]


class Wavelet(Operator):
    """`pywt.wavedecn` in the mode "periodization".

    Where every size is a multiple of 2^levels, the coefficients are laid out as by `pywt.coeffs_to_array`.
    Elsewhere there are more of them than entries, and they form a vector as by `pywt.ravel_coeffs`.
    """

    single_precision = True

    def __init__(self, shape: Shape, filters: Filters, levels: int) -> None:
        self.grid = self.array_shape = shape
        self._nested = all(size % 2**levels == 0 for size in shape)
        haar = (
            np.allclose(filters, np.array([[1, 1], [-1, 1]]) / 2**0.5, 0, 1e-15)
            if len(filters[0]) == 2
            else 0
        )
        self._steps: list[PerAxis | _HaarStep] = []
        self._halves: list[Shape] = []
        for _ in range(levels):
            fast = haar and not any(size % 2 for size in shape)
            self._steps.append(
                _HaarStep(len(shape)) if fast else PerAxis([_analysis(n, filters) for n in shape])
            )
            shape = tuple((size + 1) // 2 for size in shape)
            self._halves.append(shape)
        count = math.prod(shape) + (2 ** len(shape) - 1) * sum(map(math.prod, self._halves))
        self.output_shape: Shape = self.array_shape if self._nested else (count,)
        self.shape = count, math.prod(self.array_shape)

    def apply(self, x: Array) -> Array:
        coarse, levels = x.reshape(self.array_shape), []
        for step, half in zip(self._steps, self._halves, strict=True):
            levels.append(step.apply(coarse))
            coarse = levels[-1][_corner(half)]
        if self._nested:
            for finer, level in reversed(list(itertools.pairwise(levels))):
                finer[_corner(level.shape)] = level
            return levels[0].ravel()
        pairs = zip(levels[::-1], self._halves[::-1], strict=True)
        return np.concatenate([coarse, *(level[at] for level, half in pairs for at in _details(half))], None)

    def adjoint(self, y: Array) -> Array:
        last = self._halves[-1]
        used = math.prod(last)
        nested = y.reshape(self.output_shape)
        coarse = nested[_corner(last)] if self._nested else y[:used].reshape(last)
        for step, half in zip(self._steps[::-1], self._halves[::-1], strict=True):
            whole = tuple(2 * size for size in half)
            if self._nested:
                level = nested[_corner(whole)].copy()
            else:
                level = np.empty(whole, dtype=y.dtype)
                for at in _details(half):
                    level[at] = y[used : (used := used + math.prod(half))].reshape(half)
            level[_corner(half)] = coarse
            coarse = step.adjoint(level)
        return coarse.ravel()


class _HaarStep:
    """One level of the Haar transform at even sizes: sums and differences of neighbours."""

    def __init__(self, dimensions: int) -> None:
        self.scale = 0.5 ** (dimensions / 2)

    def apply(self, array: Array) -> Array:
        return self._butterflies(array, forward=True)

    def adjoint(self, array: Array) -> Array:
        return self._butterflies(array, forward=False)

    def _butterflies(self, array: Array, forward: bool) -> Array:
        for axis, size in enumerate(array.shape):
            before = (slice(None),) * axis
            woven = (*before, slice(0, None, 2)), (*before, slice(1, None, 2))
            halves = (*before, slice(size // 2)), (*before, slice(size // 2, None))
            source, target = (woven, halves) if forward else (halves, woven)
            first, second = array[source[0]], array[source[1]]
            array = np.empty(array.shape, dtype=np.result_type(array, np.float32))
            np.add(first, second, out=array[target[0]])
            np.subtract(first, second, out=array[target[1]])
        array *= self.scale
        return array


def _analysis(size: int, filters: Filters) -> Explicit:
    """One level along one axis: low rows above high rows. An odd axis first repeats its last entry."""
    half, taps = (size + 1) // 2, len(filters[0])
    source = (2 * np.arange(half)[:, None] + taps // 2 - np.arange(taps)) % (2 * half)
    columns = np.tile(np.minimum(source, size - 1).ravel(), 2)
    values = np.repeat(np.array(filters), half, axis=0).ravel()
    return sp.csr_array((values, (np.repeat(np.arange(2 * half), taps), columns)), shape=(2 * half, size))


def _corner(shape: Shape) -> Corner:
    return tuple(slice(size) for size in shape)


def _details(half: Shape) -> list[Corner]:
    return list(itertools.product(*[(slice(size), slice(size, None)) for size in half]))[1:]
