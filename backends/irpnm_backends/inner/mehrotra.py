"""Mehrotra's predictor-corrector step (1992), for a quadratic plus kinked rows.

The KKT conditions of a row are z − kink = above − below, above·(high − y) = 0 and below·(y − low) = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_backends.inner.kinked_rows import KinkedRows

_CENTRING = 3  # Mehrotra's power of the predicted fall of the gap
_TO_BOUNDARY = 0.995  # the share of the way to the nearest limit that a step goes

# From the residuals `dual` and `primal` to dx and dy, with H·dx + Wᵀdy = −dual and W·dx − C·dy = −primal.
PathSolve = Callable[[Array, Array], tuple[Array, Array]]


class PathPoint(NamedTuple):
    """`gaps` holds the parts above and below, and `rooms` the distances of y from its finite limits."""

    x: Array
    y: Array
    gaps: Array
    rooms: Array


class Sides:
    """The finite limits of the multipliers: the entry that owns each, +1 for an upper one, and its value."""

    def __init__(self, kinks: KinkedRows) -> None:
        upper, lower = np.flatnonzero(kinks.high < np.inf), np.flatnonzero(kinks.low > -np.inf)
        self.owner, self.sign = np.append(upper, lower), np.repeat([1.0, -1.0], [upper.size, lower.size])
        self.limit, self._count = np.append(kinks.high[upper], kinks.low[lower]), kinks.rows.size

    def _total(self, values: Array) -> Array:
        return np.bincount(self.owner, values, self._count)

    def compliance(self, at: PathPoint) -> Array:
        """The diagonal C of the Newton system."""
        return self._total(at.gaps / at.rooms)

    def advanced(self, at: PathPoint, dual: Array, miss: Array, solve: PathSolve) -> tuple[PathPoint, float]:
        """The next point and the step's length, given the Lagrangian's gradient and z − kink."""
        gaps, rooms, sign = at.gaps, at.rooms, self.sign
        primal, products = miss - self._total(sign * gaps), gaps * rooms

        def direction(targets: Array) -> tuple[PathPoint, float]:
            """With one over the longest step along it."""
            dx, dy = solve(dual, primal - self._total(sign * targets / rooms))
            change = -sign * dy[self.owner]
            step = PathPoint(dx, dy, (targets - gaps * change) / rooms, change)
            return step, -float(np.minimum(step.gaps / gaps, change / rooms).min(initial=0.0))

        step, fall = direction(-products)
        if gaps.size:
            length = 1 / max(fall, 1.0)
            left = float((gaps + length * step.gaps) @ (rooms + length * step.rooms)) / products.sum()
            step, fall = direction(left**_CENTRING * products.mean() - products - step.gaps * step.rooms)
        length = _TO_BOUNDARY / max(fall, _TO_BOUNDARY)
        return PathPoint(*(old + length * change for old, change in zip(at, step, strict=True))), length
