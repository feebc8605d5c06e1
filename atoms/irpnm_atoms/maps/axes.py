"""Differences and running sums along an axis of an array."""

import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from irpnm_atoms.arrays import Array, Shape
from irpnm_atoms.errors import ModelError
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.stencil import axis_differences

_LISTED = 1024  # the differences of fewer entries are cheapest to join with other maps as lists


def read_axes(shape: Shape, axes: Any, name: str = "axes") -> tuple[int, ...]:
    """A user's axis or axes as nonnegative numbers, in the given order. None stands for all."""
    try:
        found = tuple(range(len(shape))) if axes is None else normalize_axis_tuple(axes, len(shape))
    except (TypeError, ValueError):
        found = ()
    if not found:
        raise ModelError(f"{name} must be one or more of the axes of the shape {shape}, but it is {axes!r}.")
    return found


def differences(shape: Shape, axis: int, order: int) -> Operator:
    """A vector's differences are stored too: they make a band, which is factorised."""
    stencil = axis_differences(shape, axis, order)
    return stencil.triplets() if math.prod(shape) <= max(_LISTED, shape[axis]) else stencil


class CumulativeSum(Operator):
    def __init__(self, shape: Shape, axis: int) -> None:
        self.array_shape, self.axis = shape, axis
        self.shape = math.prod(shape), math.prod(shape)

    def apply(self, x: Array) -> Array:
        return x.reshape(self.array_shape).cumsum(self.axis).ravel()

    def adjoint(self, y: Array) -> Array:
        backwards = np.flip(y.reshape(self.array_shape), self.axis)
        return np.flip(backwards.cumsum(self.axis), self.axis).ravel()
