"""The parallel-beam Radon transform, by Joseph's method.

A ray crosses each row of the image, or each column if it runs closer to the rows, and there takes the
linear interpolation of the two nearest pixels, times its length between two crossings.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, Shape
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.dct import DCT
from irpnm_atoms.maps.explicit import Matrix
from irpnm_atoms.memory import require_memory

_STORED_CROSSINGS = 2**20  # up to here, storing the matrix costs less than loading compiled code


class Views(NamedTuple):
    """Angles whose rays cross the rows of the image, or if `turned` those of its transpose.

    At the k-th of them, the ray of detector t crosses row i at starts[k] + slopes[k]·i + steps[k]·t.
    """

    turned: bool
    numbers: Array
    starts: Array
    slopes: Array
    steps: Array


class Radon(Operator):
    """The result has a row for each detector, a pixel apart, and a column for each angle in degrees."""

    single_precision = True

    def __init__(self, shape: Shape, angles: Array) -> None:
        self.grid: Shape = shape
        detectors = math.ceil(math.sqrt(2) * max(shape))
        self.output_shape = detectors, angles.size
        self.shape = detectors * angles.size, math.prod(shape)
        # Measured from the centres, the pixel (row, column) falls on the detector cos·column − sin·row.
        weights = np.array([-np.sin(np.deg2rad(angles)), np.cos(np.deg2rad(angles))])
        self._views = []
        for turned in False, True:
            numbers = np.flatnonzero((np.abs(weights[0]) > np.abs(weights[1])) == turned)
            across, along = weights[:: -1 if turned else 1, numbers]
            rows, columns = shape[:: -1 if turned else 1]
            starts = columns // 2 + (across * (rows // 2) - detectors // 2) / along
            self._views.append(Views(turned, numbers, starts, -across / along, 1 / along))

    @property
    def explicit(self) -> bool:
        return self.entries <= 2 * _STORED_CROSSINGS

    sparse = True

    @property
    def entries(self) -> float:
        return 2.0 * self.shape[1] * self.output_shape[1]

    @cached_property
    def _stored(self) -> Matrix:
        return Matrix(self._matrix)

    def apply(self, x: Array) -> Array:
        if self.explicit:
            return self._stored.apply(x)
        from irpnm_atoms.maps.radon_kernels import project

        image = x.reshape(self.grid)
        result = np.empty(self.output_shape, dtype=x.dtype)
        for turned, numbers, *geometry in self._views:
            views = np.zeros((numbers.size, len(result)), dtype=x.dtype)
            lines = _paired(image.T if turned else image)
            project(lines, views, *geometry, self._scratch(x, lines))
            result[:, numbers] = views.T
        return result.ravel()

    def adjoint(self, y: Array) -> Array:
        if self.explicit:
            return self._stored.adjoint(y)
        from irpnm_atoms.maps.radon_kernels import project_back

        sinogram, result = y.reshape(self.output_shape), np.zeros(self.grid, dtype=y.dtype)
        for turned, numbers, *geometry in self._views:
            image = np.zeros(result.T.shape if turned else result.shape, dtype=y.dtype)
            views = _paired(sinogram.T[numbers])
            project_back(views, image, *geometry, self._scratch(y, views))
            result += image.T if turned else image
        return result.ravel()

    def _scratch(self, given: Array, paired: Array) -> tuple[Array, ...]:
        return tuple(np.empty(self.output_shape[0], kind) for kind in (np.uint32, given.dtype, paired.dtype))

    @cached_property
    def _matrix(self) -> Explicit:
        require_memory(4 * self.entries, "The matrix of a Radon transform")
        pixels, (detectors, angles) = np.arange(self.shape[1]).reshape(self.grid), self.output_shape
        blocks = {}
        for turned, *views in self._views:
            lines = pixels.T if turned else pixels
            for number, start, slope, step in zip(*views, strict=True):
                crossings = start + slope * np.arange(len(lines)) + step * np.arange(detectors)[:, None]
                nearest = np.floor(crossings)[..., None] + np.arange(2)
                weights = abs(step) * (1 - np.abs(nearest - crossings[..., None]))
                inside = (nearest >= 0) & (nearest < lines.shape[1]) & (weights > 0)
                columns = lines[inside.nonzero()[1], nearest[inside].astype(np.intp)]
                ends = np.append(0, inside.sum(axis=(1, 2)).cumsum())
                blocks[number] = sp.csr_array((weights[inside], columns, ends), (detectors, pixels.size))
        by_angle = sp.vstack([blocks[number] for number in range(angles)], format="csr")
        return by_angle[np.arange(self.shape[0]).reshape(angles, detectors).T.ravel()].sorted_indices()

    def columns(self, index: Array) -> Explicit:
        return self._matrix[:, index]

    @property
    def near_basis(self) -> Operator:
        return DCT(self.grid)


def _paired(lines: Array) -> Array:
    """Each entry and the next as one item, with two zeros at each end of a row to spare tests there."""
    pairs = np.zeros((lines.shape[0], lines.shape[1] + 4, 2), dtype=lines.dtype)
    pairs[:, 2:-2, 0] = pairs[:, 1:-3, 1] = lines
    return pairs.view(np.uint64 if lines.dtype == np.float32 else np.complex128)[..., 0]
