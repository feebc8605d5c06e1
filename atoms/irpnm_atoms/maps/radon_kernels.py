"""The compiled loops of `radon`. Both only gather, from rows with two zeros at each end."""

import math

import numba
import numpy as np

from irpnm_atoms.arrays import Array

_compiled = numba.njit(cache=True, fastmath=True, nogil=True, error_model="numpy")


@_compiled
def _reach(start: float, step: float, length: int, count: int) -> tuple[int, int]:
    """The range of k < count for which start + step·k lies within half an entry of [1, length − 2]."""
    first, last = (0.5 - start) / step, (length - 1.5 - start) / step
    return max(0, math.ceil(min(first, last))), min(count, math.floor(max(first, last)) + 1)


@_compiled
def project(image: Array, views: Array, starts: Array, slopes: Array, steps: Array) -> None:
    real = image.dtype.type
    for k in range(len(views)):
        step = real(steps[k])
        for i in range(len(image)):
            line, start = image[i], starts[k] + slopes[k] * i + 2
            low, high = _reach(start, steps[k], line.size, views.shape[1])
            view, first = views[k, low : max(low, high)], real(start + steps[k] * low)
            for t in range(view.size):
                place = first + step * real(np.int32(t))
                left = np.int32(place)
                below, above = line[np.uint32(left)], line[np.uint32(left + 1)]
                view[t] += below + (place - real(left)) * (above - below)
        views[k] *= abs(step)


@_compiled
def project_back(views: Array, image: Array, starts: Array, slopes: Array, steps: Array) -> None:
    real = image.dtype.type
    for i in range(len(image)):
        for k in range(len(views)):
            view, start = views[k], 2 - (starts[k] + slopes[k] * i) / steps[k]
            low, high = _reach(start, 1 / steps[k], view.size, image.shape[1])
            line, first = image[i, low : max(low, high)], real(start + low / steps[k])
            step, length = real(1 / steps[k]), real(abs(steps[k]))
            square = length * length
            for j in range(line.size):
                # Rays are at least a pixel apart along a row, so only the two nearest reach a pixel.
                place = first + step * real(np.int32(j))
                left = np.int32(place)
                gap = square * (place - real(left))
                below, above = view[np.uint32(left)], view[np.uint32(left + 1)]
                line[j] += below * max(length - gap, real(0)) + above * max(length - square + gap, real(0))
