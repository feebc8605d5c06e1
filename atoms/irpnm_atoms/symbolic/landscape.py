"""The global prox of a curve with jumps, cusps or any curvature.

The pieces are cut further, into cells on which φ′ and φ″ are monotone. There x + t·φ′(x) is convex or concave
for every step t, so it rises through v at most once: a cell holds at most one local minimiser.
"""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import EPS, Array, PerEntry, take
from irpnm_atoms.penalties.global_prox import OutOfReach
from irpnm_atoms.roots import halfway
from irpnm_atoms.symbolic.curve import Curve, stacked_columns
from irpnm_atoms.symbolic.sampling import grid

_MOST_CELLS = 1000
_SAMPLED_AT_ONCE = 200  # distinct sets of constants; more than these get a coarser grid
_WAVE_POINTS = 40 * _MOST_CELLS


class Landscape:
    """A curve that oscillates is mapped up to `reach` from zero, and any other everywhere."""

    def __init__(self, curve: Curve, reach: float = np.inf) -> None:
        self.reach, self.curve = reach, curve
        cells = self.cells = curve if curve.formula.quadratic_pieces else curve.cut_at(self._cuts(), reach)
        slopes, bends = cells.slopes, cells.curvatures
        self._least = np.nan_to_num(np.minimum(*slopes), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        self._most = np.nan_to_num(np.maximum(*slopes), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        middle = cells.table(curve.formula.second, cells.sides)
        with np.errstate(invalid="ignore"):
            rise = np.nan_to_num(middle - bends.start) + np.nan_to_num(bends.end - middle)
        self._direction = np.where(rise >= 0, 1.0, -1.0)
        self._open = (cells.knots[:-1] < cells.knots[1:]) & ~cells.gaps

    def _cuts(self) -> Array:
        curve, formula = self.curve, self.curve.formula
        kinds, which = curve.distinct(curve.constants)
        found = []
        for first in range(0, kinds.size, _SAMPLED_AT_ONCE):
            part = curve.take(kinds[first : first + _SAMPLED_AT_ONCE])
            points = grid(part, *((12, 15) if kinds.size <= _SAMPLED_AT_ONCE else (5, 8)))
            if self.reach < np.inf:
                even = np.linspace(-self.reach, self.reach, _WAVE_POINTS)[:, None] + np.zeros(part.columns)
                points = np.sort(np.vstack([points, even]).clip(-self.reach, self.reach), axis=0)
            found.append(
                np.vstack([part.sign_changes(e, points, True) for e in (formula.second, formula.third)])
            )
        cuts = stacked_columns(found)
        if len(cuts) > _MOST_CELLS:
            raise OutOfReach(
                f"The formula {formula.written} bends over {_MOST_CELLS} times within reach of its prox. "
                "Give it a domain."
            )
        return cuts[:, which]

    def prox(self, v: Array, step: PerEntry, low: PerEntry, high: PerEntry) -> Array:
        """The least of step·φ(x) + (x − v)²/2 between the bounds, for a positive step."""
        curve = self.curve
        best, least = v.clip(low, high), np.full(v.shape, np.inf)
        bounds = [bound for bound in (low, high) if np.isfinite(bound).any()]
        points = [*curve.knots, *bounds]
        values = [*curve.knot_values, *(curve.value(bound + np.zeros(curve.columns)) for bound in bounds)]
        with np.errstate(all="ignore"):
            for x, value in zip(points, values, strict=True):
                cost = np.where((x >= low) & (x <= high), step * value + (x - v) ** 2 / 2, np.inf)
                best, least = np.where(cost < least, x, best), np.fmin(cost, least)
            entries, x, heights = self._local_minimisers(v, step, low, high)
            costs = take(step, entries) * heights + (x - v[entries]) ** 2 / 2
        order = np.flatnonzero(costs < least[entries])
        order = order[np.argsort(-costs[order])]  # of several for one entry, the last is kept
        best[entries[order]] = x[order]
        return best

    def _local_minimisers(self, v: Array, step: PerEntry, low: PerEntry, high: PerEntry) -> tuple[Array, ...]:
        """The entries, points and values of candidates, among which are all local minimisers inside cells."""
        cells = self.cells
        slack = 4 * EPS * np.abs(v)
        lows = np.maximum(
            np.maximum(cells.knots[:-1], low),
            v - step * self._most * (1 + 1e-9 * np.sign(self._most)) - slack,
        )
        highs = np.minimum(
            np.minimum(cells.knots[1:], high),
            v - step * self._least * (1 - 1e-9 * np.sign(self._least)) + slack,
        )
        rows, entries = np.nonzero((lows <= highs) & self._open)
        columns = entries if cells.columns > 1 else np.zeros_like(entries)
        sides, ends = cells.sides[rows, columns], (lows[rows, entries], highs[rows, entries])
        x = self._roots(v[entries], take(step, entries), ends, self._direction[rows, columns], sides, entries)
        return entries, x, np.broadcast_to(cells.at(cells.formula.sided, x, sides, entries), x.shape)

    def _roots(
        self, v: Array, step: PerEntry, ends: tuple[Array, Array], sign: Array, sides: Array, entries: Array
    ) -> Array:
        """In terms of y = sign·x, the excess x + t·φ′(x) − v is convex, and its larger root is wanted.

        Newton's method descends to that root from the right, and shows on its way if there is none: then any
        point of the cell is returned.
        """
        cells, formula = self.cells, self.cells.formula
        low, high = np.minimum(sign * ends[0], sign * ends[1]), np.maximum(sign * ends[0], sign * ends[1])
        y = np.where(np.isfinite(high), high, np.maximum(sign * sides, low))
        result, index, bounding = np.empty(v.size), np.arange(v.size), y == high
        for count in range(150):
            x = sign * y
            excess = sign * (x + step * cells.at(formula.first, x, sides, entries) - v)
            slope = 1 + step * cells.at(formula.second, x, sides, entries)
            newton = y - excess / slope
            usable = (slope > 0) & (slope < np.inf) & np.isfinite(excess)
            beyond = ~((slope <= 0) | (excess <= 0)) | ((y == high) & ~usable & ~np.isfinite(excess + slope))
            close = (
                usable
                & (np.abs(newton - y) <= 1e-9 * np.abs(y))
                & (np.abs(excess) <= 1e-7 * (np.abs(v) + np.abs(y)))
            )
            rootless = (bounding & ~beyond) | (beyond & usable & (newton + 1e-13 * np.abs(y) < low))
            result[index] = np.where(close & (newton >= low) & (newton <= high), sign * newton, x)
            low, high = np.where(beyond, low, y), np.where(beyond, y, high)
            rest = np.flatnonzero(~(close | rootless | (np.nextafter(low, np.inf) >= high)))
            if not rest.size:
                break
            # From far away an exponential yields to Newton's method very slowly, so bisection takes turns.
            trusted = usable & (newton > low) & (newton < high) & (count < 12 or count % 2 == 1)
            bounding = trusted & beyond & (np.abs(newton) > 1e-6 * np.abs(y))
            y = np.where(trusted, newton, halfway(low, high))
            v, step, sign, sides, entries, index, low, high, y, bounding = (
                take(part, rest) for part in (v, step, sign, sides, entries, index, low, high, y, bounding)
            )
        return result
