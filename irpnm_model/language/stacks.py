"""A matrix product with one factor held fixed, as a sparse map of the other. Either may be a stack."""

from __future__ import annotations

import math

import numpy as np

from irpnm_atoms.arrays import Array, Shape
from irpnm_atoms.maps.explicit import Triplets
from irpnm_atoms.memory import require_memory


def as_matrices(left: Shape, right: Shape) -> tuple[Shape, Shape]:
    """The factors' shapes, with a vector made a row on the left and a column on the right."""
    return (1, *left) if len(left) == 1 else left, (*right, 1) if len(right) == 1 else right


def product_map(fixed: Array, shape: Shape, place: int) -> Triplets:
    """The map X ↦ X @ fixed if `place` is 0, and X ↦ fixed @ X if it is 1, for X of this shape."""
    size = math.prod(shape)
    factors = (fixed, np.arange(size).reshape(shape)) if place else (np.arange(size).reshape(shape), fixed)
    left, right = as_matrices(factors[0].shape, factors[1].shape)
    # The last three axes are the row, the column and the index that is summed over.
    spread = factors[0].reshape(left)[..., :, None, :], factors[1].reshape(right).mT[..., None, :, :]
    full = np.broadcast_shapes(spread[0].shape, spread[1].shape)
    require_memory(3.0 * math.prod(full), "A product of stacks of matrices")
    columns, values = (np.broadcast_to(spread[i], full).ravel() for i in (place, 1 - place))
    rows = math.prod(full[:-1])
    return Triplets((rows, size), np.repeat(np.arange(rows), full[-1]), columns, values)
