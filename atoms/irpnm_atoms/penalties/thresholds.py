"""The pieces that projections on balls, hyperplanes and level sets are built from."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import EPS, Array, Explicit, PerEntry, dense, per_entry
from irpnm_atoms.symmetric import Diagonal, LowRank, Symmetric


def l1_threshold(sizes: Array, weights: PerEntry, radius: float) -> float:
    """The least θ ≥ 0 with Σ w·max(size − θ·w, 0) ≤ radius."""
    weights = per_entry(weights, sizes.size)
    sizes, weights = sizes[weights > 0], weights[weights > 0]
    if not sizes.size:
        return 0.0
    order = np.argsort(-sizes / weights)
    sizes, weights = sizes[order], weights[order]
    # Every set of entries gives a lower bound on θ, and the set that stays nonzero gives θ itself.
    return max(float(((np.cumsum(weights * sizes) - radius) / np.cumsum(weights**2)).max()), 0.0)


def falling_root(
    function: Callable[[float], tuple[float, float]], start: float, reach: float, low: float = -math.inf
) -> float:
    """A root above `low` of a nonincreasing function, by Newton's method within a shrinking bracket.

    `function` returns the value, as exactly zero where it is a rounding error, and the rate of descent.
    `reach` is the length of the first step taken blindly.
    """
    high, point, previous = math.inf, start, math.inf
    for _ in range(200):
        value, descent = function(point)
        if value == 0:
            break
        low, high = (point, high) if value > 0 else (low, point)
        trial = point + value / descent if descent > 0 else math.nan
        bracketed = math.isfinite(high - low)
        if trial == point or (bracketed and high - low <= 2 * EPS * abs(point)):
            break
        if not low < trial < high or (bracketed and abs(value) > 0.9 * previous):
            trial = (low + high) / 2 if bracketed else point + math.copysign(reach, value)
            reach *= 2
        point, previous = trial, abs(value)
    return point


def restricted(jacobian: Symmetric, normal: Array) -> Symmetric:
    """The Jacobian of a prox whose argument is moved along `normal` to keep normal·prox fixed."""
    image = jacobian.apply(normal)
    curvature = float(normal @ image)
    if not curvature > EPS**2 * float(normal @ normal):
        return jacobian
    unit = image / math.sqrt(curvature)
    column = sp.csc_array(unit[:, None])
    if isinstance(jacobian, Diagonal):
        return LowRank(jacobian.values, column, np.array([-1.0]))
    if isinstance(jacobian, LowRank):
        factor = sp.hstack([jacobian.factor, column], format="csc")
        return LowRank(jacobian.base, factor, np.append(jacobian.weights, -1.0))
    return _Updated(jacobian, unit, -1.0)


class _Updated(Symmetric):
    """inner + weight·vector·vectorᵀ."""

    def __init__(self, inner: Symmetric, vector: Array, weight: float) -> None:
        self.inner, self.vector, self.weight, self.size = inner, vector, weight, inner.size

    def apply(self, v: Array) -> Array:
        return self.inner.apply(v) + self.weight * (self.vector @ v) * self.vector

    def matrix(self) -> Explicit:
        return dense(self.inner.matrix()) + self.weight * np.outer(self.vector, self.vector)

    def affine(self, shift: float, factor: float) -> Symmetric:
        return _Updated(self.inner.affine(shift, factor), self.vector, factor * self.weight)


def averaging(base: Array, entries: Array, blocks: Array, signs: Array) -> LowRank:
    """diag(base) plus the projection that ties the signed `entries` together within each of `blocks`."""
    counts = np.bincount(blocks)
    factor = sp.csc_array((signs, (entries, blocks)), shape=(base.size, counts.size))
    return LowRank(base, factor, 1 / counts)
