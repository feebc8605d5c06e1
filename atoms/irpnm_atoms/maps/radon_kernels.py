"""The compiled loops of `radon`. Both only gather, from rows as `radon._paired` makes them."""

import math
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.compiled import compiled


@compiled
def _reach(start: float, step: float, length: int, count: int) -> tuple[int, int]:
    """The range of k < count for which start + step·k lies within half an entry of [1, length − 2]."""
    first, last = (0.5 - start) / step, (length - 1.5 - start) / step
    return max(0, math.ceil(min(first, last))), min(count, math.floor(max(first, last)) + 1)


@compiled
def _fetch(line: Array, first: Any, step: Any, count: int, scratch: tuple[Array, Array, Array]) -> None:
    """For the places first + step·k: how far each lies past an entry, and that entry with the next one.

    Loads from computed places do not vectorise, so they get a loop of their own, with one load for a pair.
    """
    lefts, shares, pairs = scratch
    for k in range(count):
        place = first + step * shares.dtype.type(np.int32(k))
        lefts[k] = np.int32(place)
        shares[k] = place - shares.dtype.type(np.int32(place))
    for k in range(count):
        pairs[k] = line[lefts[k]]


@compiled
def project(image: Array, views: Array, starts: Array, slopes: Array, steps: Array, scratch: Any) -> None:
    real, shares, pairs = views.dtype.type, scratch[1], scratch[2].view(views.dtype)
    for k in range(len(views)):
        for i in range(len(image)):
            start = starts[k] + slopes[k] * i + 2
            low, high = _reach(start, steps[k], image.shape[1], views.shape[1])
            view = views[k, low : max(low, high)]
            _fetch(image[i], real(start + steps[k] * low), real(steps[k]), view.size, scratch)
            for t in range(view.size):
                view[t] += pairs[2 * t] + shares[t] * (pairs[2 * t + 1] - pairs[2 * t])
        views[k] *= abs(steps[k])


@compiled
def project_back(
    views: Array, image: Array, starts: Array, slopes: Array, steps: Array, scratch: Any
) -> None:
    real, shares, pairs = image.dtype.type, scratch[1], scratch[2].view(image.dtype)
    for i in range(len(image)):
        for k in range(len(views)):
            start = 2 - (starts[k] + slopes[k] * i) / steps[k]
            low, high = _reach(start, 1 / steps[k], views.shape[1], image.shape[1])
            line, length = image[i, low : max(low, high)], real(abs(steps[k]))
            _fetch(views[k], real(start + low / steps[k]), real(1 / steps[k]), line.size, scratch)
            square, zero = length * length, real(0)
            for j in range(line.size):
                # Rays are at least a pixel apart along a row, so only the two nearest reach a pixel.
                below = length - square * shares[j]
                above = length - square + square * shares[j]
                line[j] += pairs[2 * j] * max(below, zero) + pairs[2 * j + 1] * max(above, zero)
