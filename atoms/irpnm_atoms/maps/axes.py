"""Differences and running sums along an axis of an array."""

import math

import numpy as np

from irpnm_atoms.arrays import Array, Shape
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Triplets


def differences(shape: Shape, axis: int, order: int) -> Triplets:
    positions = np.arange(math.prod(shape)).reshape(shape)
    length = shape[axis] - order
    taps = [positions.take(np.arange(j, j + length), axis).ravel() for j in range(order + 1)]
    weights = [(-1.0) ** (order - j) * math.comb(order, j) for j in range(order + 1)]
    rows = taps[0].size
    return Triplets(
        (rows, positions.size),
        np.tile(np.arange(rows), order + 1),
        np.concatenate(taps),
        np.repeat(weights, rows),
    )


class CumulativeSum(Operator):
    def __init__(self, shape: Shape, axis: int) -> None:
        self.array_shape, self.axis = shape, axis
        self.shape = math.prod(shape), math.prod(shape)

    def apply(self, x: Array) -> Array:
        return x.reshape(self.array_shape).cumsum(self.axis).ravel()

    def adjoint(self, y: Array) -> Array:
        backwards = np.flip(y.reshape(self.array_shape), self.axis)
        return np.flip(backwards.cumsum(self.axis), self.axis).ravel()
