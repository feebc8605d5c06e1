"""The minimiser of ½‖x − v‖² + weight·Σ|xᵢ₊₁ − xᵢ|, exactly and in linear time."""

import math
from collections import deque

import numpy as np

from irpnm_atoms.arrays import EPS, Array

_SHORT = 200  # below this, a Python loop beats several passes of NumPy
_MAX_ROUNDS = 40


class Denoiser:
    """Corrects a guess of where x jumps in a few vectorised rounds, and failing that runs a Python loop.

    The guess is the last answer, since a solver asks at one nearby point after another.
    """

    def __init__(self) -> None:
        self._signs: Array | None = None

    def __call__(self, v: Array, weight: float) -> Array:
        mean = v.mean(dtype=float)
        centred = v - mean
        if np.abs(np.cumsum(centred)).max() <= weight:
            return np.full_like(v, mean)
        x, guess = None, self._signs
        if v.size >= _SHORT:
            x = _by_active_set(centred, weight, np.zeros(v.size) if guess is None else guess.copy())
        if x is None:
            x = _by_dynamic_programming(centred, float(weight))
        self._signs = np.sign(np.diff(x, append=x[-1]))
        return (x + mean).astype(v.dtype, copy=False)


def _by_active_set(v: Array, weight: float, signs: Array) -> Array | None:
    """x is optimal if cumsum(x − v) stays within ±weight, and is weight·sign at each jump."""
    limit = weight + 4 * EPS * (weight + math.sqrt(v.size) * np.abs(v).max())
    for _ in range(_MAX_ROUNDS):
        jumps = np.flatnonzero(signs != 0)
        edges = np.concatenate([[0], jumps + 1, [v.size]])
        starts, lengths = edges[:-1], edges[1:] - edges[:-1]
        pulls = weight * signs[edges - 1]  # the last sign is always zero, and serves both ends
        levels = (np.add.reduceat(v, starts) + (pulls[1:] - pulls[:-1])) / lengths
        reversed_jumps = jumps[(levels[1:] - levels[:-1]) * pulls[1:-1] < 0]
        if reversed_jumps.size:
            signs[reversed_jumps] = 0.0
            continue
        x = np.repeat(levels, lengths)
        dual = np.cumsum(x - v)
        dual[edges[1:] - 1] = 0.0
        sizes = np.abs(dual)
        worst = np.maximum.reduceat(sizes, starts)
        if worst.max() <= limit:
            return x
        breaks = sizes >= np.repeat(np.maximum(worst, limit), lengths)
        signs[breaks] = np.sign(dual[breaks])
    return None


def _by_dynamic_programming(v: Array, weight: float) -> Array:
    """N. Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation", 2013."""
    lows, highs = _windows(v.tolist(), weight)
    x, level = [], lows[-1]
    for low, high in zip(reversed(lows), reversed(highs), strict=True):
        level = low if level < low else high if level > high else level
        x.append(level)
    return np.array(x[::-1])


def _windows(values: list[float], weight: float) -> tuple[list[float], list[float]]:
    """For each entry, the interval to which its successor is clipped to give it; the last is a point.

    The derivative of the least cost so far is piecewise linear and increasing. It is kept as its knots
    (position, change of slope), and each entry cuts it off at ±weight.
    """
    knots: deque[tuple[float, float]] = deque()
    lows, highs, incoming = [], [], 0.0
    for value, bound in zip(values, [weight] * (len(values) - 1) + [0.0], strict=True):
        slope, offset = 1.0, value + incoming - bound
        while knots and slope * knots[0][0] < offset:
            position, change = knots.popleft()
            slope += change
            offset += change * position
        low, low_slope = offset / slope, slope
        slope, offset = 1.0, value - incoming + bound
        while knots and slope * knots[-1][0] > offset:
            position, change = knots.pop()
            slope -= change
            offset -= change * position
        high = offset / slope
        knots.appendleft((low, low_slope))
        knots.append((high, -slope))
        lows.append(low)
        highs.append(high)
        incoming = weight
    highs[-1] = lows[-1]
    return lows, highs
