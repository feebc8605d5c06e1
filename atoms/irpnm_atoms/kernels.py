"""Compiled float32 loops for the steps of first-order methods. Get the module from `loops.kernels`.

Indices arrive unsigned, which spares each access the test for a negative one.
"""

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.compiled import compiled

Numbers = tuple[np.float32, np.float32, np.floating]
TAPS = 4  # rows that `rotated` adds in one pass
TILE = 16, 256  # stays in the first cache, and fills whole lines of it when transposed
_HEIGHT = TILE[0]


@compiled
def by_rows(values: Array, columns: Array, starts: Array, x: Array, result: Array) -> None:
    """A CSR product. SciPy's adds up each row in order, which cannot be vectorised."""
    for row in range(result.size):
        total = np.float32(0)
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[columns[entry]]
        result[row] = total


@compiled
def rotated(columns: Array, values: Array, x: Array, result: Array, tile: Array) -> None:
    """result = (M @ x).T, for the columns and values of each row of M, padded to a multiple of `TAPS`."""
    for left in range(0, x.shape[1], tile.shape[1]):
        width = min(tile.shape[1], x.shape[1] - left)
        for top in range(0, len(columns), _HEIGHT):
            height = min(_HEIGHT, len(columns) - top)
            for row in range(height):
                at, by, total = columns[top + row], values[top + row], tile[row]
                for k in range(0, at.size, TAPS):
                    a, b, c, d = (
                        x[at[k], left:],
                        x[at[k + 1], left:],
                        x[at[k + 2], left:],
                        x[at[k + 3], left:],
                    )
                    p, q, r, s = by[k], by[k + 1], by[k + 2], by[k + 3]
                    if k:
                        for j in range(width):
                            total[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
                    else:
                        for j in range(width):
                            total[j] = p * a[j] + q * b[j] + r * c[j] + s * d[j]
            for j in range(width):
                line = result[left + j, top:]
                if height == _HEIGHT:  # a constant length is unrolled
                    for row in range(_HEIGHT):
                        line[row] = tile[row, j]
                else:
                    for row in range(height):
                        line[row] = tile[row, j]


# The next three do turn ← P(point + image + ahead·turn) − base + kept·turn, for the projection P onto
# balls round zero. They keep the precision of the point, which the radius has too.


@compiled
def step_by_entries(point: Array, base: Array, image: Array, turn: Array, numbers: Numbers) -> None:
    ahead, kept, radius = numbers
    for j in range(turn.size):
        v = point[j] + (image[j] + ahead * turn[j])
        turn[j] = np.float32(min(max(v, -radius), radius) - base[j]) + kept * turn[j]


@compiled
def step_by_pairs(point: Array, base: Array, image: Array, turn: Array, numbers: Numbers) -> None:
    ahead, kept, radius = numbers
    for pair in range(turn.size // 2):
        j, k = 2 * pair, 2 * pair + 1
        first, second = turn[j], turn[k]
        u, v = point[j] + (image[j] + ahead * first), point[k] + (image[k] + ahead * second)
        share = radius / max(np.sqrt(u * u + v * v), radius)
        first = np.float32(share * u - base[j]) + kept * first
        second = np.float32(share * v - base[k]) + kept * second
        turn[j], turn[k] = first, second


@compiled
def step_by_columns(
    point: Array, base: Array, image: Array, turn: Array, numbers: Numbers, stride: int, shares: Array
) -> None:
    """The balls hold the columns of an array with rows of length `stride`. `shares` is scratch space."""
    ahead, kept, radius = numbers
    for left in range(0, stride, shares.size):
        count = np.uint64(min(shares.size, stride - left))
        for j in range(count):
            shares[j] = 0
        for start in range(left, turn.size, stride):
            for j in range(count):
                k = np.uint64(start) + j
                v = point[k] + (image[k] + ahead * turn[k])
                shares[j] += v * v
        for j in range(count):
            shares[j] = radius / max(np.sqrt(shares[j]), radius)
        for start in range(left, turn.size, stride):
            for j in range(count):
                k = np.uint64(start) + j
                v = point[k] + (image[k] + ahead * turn[k])
                turn[k] = np.float32(shares[j] * v - base[k]) + kept * turn[k]
