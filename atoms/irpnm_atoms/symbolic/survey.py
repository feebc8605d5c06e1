"""The traits of a curve: proved where its pieces are quadratics or SymPy sees the sign, else sampled."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from sympy import Expr

from irpnm_atoms.arrays import Array, PerEntry, collapse, is_scalar
from irpnm_atoms.function import Tails
from irpnm_atoms.symbolic.budget import attempt
from irpnm_atoms.symbolic.curve import Curve
from irpnm_atoms.symbolic.inverse import InverseFunction
from irpnm_atoms.symbolic.landscape import Landscape
from irpnm_atoms.symbolic.proofs import Prover
from irpnm_atoms.symbolic.sampling import grid

_SAMPLED_ENTRIES = 24
_UNEVEN = 1e4  # concavities this far apart: the largest would swamp the curvature of the other entries
_MOST_SURVEYED = 20_000  # entries that are sampled one by one, at some thousand evaluations each
_ENDLESS = 1e15  # a curvature that samples this far out reach has no bound


class Survey:
    def __init__(self, curve: Curve, whole: bool = False) -> None:
        """With `whole` every entry is sampled."""
        self.curve, self.formula, self._whole = curve, curve.formula, whole
        self._landscape: Landscape | None = None

    @cached_property
    def inverse(self) -> InverseFunction:
        """Kept here so that the scaled copies and the parts of one atom share it."""
        return InverseFunction(self.curve)

    @cached_property
    def sample(self) -> Curve:
        """The curve of a few entries, among them those with the extreme value of each constant."""
        curve = self.curve
        if curve.columns == 1 or self._whole:
            return curve
        kinds = curve.distinct(curve.constants)[0]
        arrays = [values for values in curve.constants.values() if not is_scalar(values)]
        extremes = [
            find(v) for values in arrays for v in (values, np.abs(values)) for find in (np.argmin, np.argmax)
        ]
        return curve.take(np.union1d(kinds[:: 1 + kinds.size // _SAMPLED_ENTRIES], extremes))

    @cached_property
    def grid(self) -> Array:
        return grid(self.sample)

    def least(self, e: Expr, sign: float = 1.0) -> tuple[Array, Array]:
        """The least value of sign·e that is found for each sampled entry, and where."""
        points, columns = self.grid, np.arange(self.sample.columns)
        best, place = np.full(columns.size, np.inf), points[0]
        for _ in range(4):
            values = sign * self.sample.table(e, points, denoise=True)
            values[np.isnan(values)] = np.inf
            row = values.argmin(axis=0)
            better = values[row, columns] < best
            best, place = (
                np.where(better, values[row, columns], best),
                np.where(better, points[row, columns], place),
            )
            below = np.where(points < place, points, points[0]).max(axis=0)
            above = np.where(points > place, points, points[-1]).min(axis=0)
            points = np.linspace(below, above, 65)
        return best, place

    def landscape(self, reach: float) -> Landscape:
        if self._landscape is None or self._landscape.reach < reach:
            self._landscape = Landscape(self.curve, 2 * reach)
        return self._landscape

    def _proves(self, e: Expr) -> bool:
        """Whether the value or the second derivative is shown to be nonnegative."""
        low, high = self.curve.domain
        prover = Prover(self.curve, np.maximum(low, 0.0) if self.formula.even else low, high)
        return attempt(lambda: prover.nonnegative(e), False, 0.6)

    @cached_property
    def _proved_convex(self) -> bool:
        formula = self.formula
        if formula.convex or (
            not self.curve.searched and (formula.quadratic_pieces or self._proves(formula.second))
        ):
            return True
        return attempt(lambda: Prover(self.curve, *self.curve.domain).convex(formula.value), False, 0.6)

    def _concavity(self, sign: float) -> PerEntry:
        """The largest value of −sign·φ″, or zero."""
        if self.formula.quadratic_pieces:
            return collapse(np.maximum(-sign * self.curve.curvatures.start, 0.0).max(axis=0))
        sampled = self._sampled_concavities(sign)
        largest, columns = float(sampled.max()), self.curve.columns
        if not _UNEVEN * sampled.min() < largest < math.inf or columns > _MOST_SURVEYED:
            return largest
        parts = np.array_split(np.arange(columns), 1 + columns // _SAMPLED_ENTRIES**2)
        surveys = (Survey(self.curve.take(part), whole=True) for part in parts)
        return collapse(np.concatenate([survey._sampled_concavities(sign) for survey in surveys]))

    def _sampled_concavities(self, sign: float) -> Array:
        ends = np.fmin.reduce(sign * np.array(self.sample.curvatures), axis=(0, 1), initial=0.0)
        return np.maximum(-np.minimum(self.least(self.formula.second, sign)[0] * (1 + 1e-9), ends), 0.0)

    @cached_property
    def weak_convexity(self) -> PerEntry:
        curve = self.curve
        if self.formula.convex:
            return 0.0
        if curve.broken.any() or curve.gaps.any() or np.any(curve.kinks < 0):
            return math.inf
        if np.any(np.equal(curve.curvatures, -np.inf)):
            return math.inf
        concavity = self._concavity(1.0)
        return math.inf if self.formula.oscillates and np.any(concavity > _ENDLESS) else concavity

    @cached_property
    def concave_pieces(self) -> bool:
        return not np.any(self._concavity(-1.0))

    @cached_property
    def convex(self) -> bool:
        return not np.any(self.weak_convexity)

    def bound(self, sign: float) -> float:
        """A lower bound on sign·φ for every entry."""
        ends = sign * np.array(self.curve.values)
        if self.formula.oscillates:
            ends = ends[np.isinf(ends)]
        if np.isnan(ends).any():
            return -math.inf
        ends = np.append(ends, sign * self.curve.knot_values[self.curve.broken])
        least = float(min(ends.min(initial=np.inf), self.least(self.formula.value, sign)[0].min()))
        return least if sign * least == 0 else least - 1e-9 * abs(least)

    @cached_property
    def nonnegative(self) -> bool:
        """Whether φ ≥ 0 is proved."""
        curve = self.curve
        if np.any(curve.knot_values[curve.broken] < 0):
            return False
        if not self.formula.quadratic_pieces:
            return self._proves(self.formula.value)
        with np.errstate(all="ignore"):
            vertices = curve.sides - curve.table(self.formula.first, curve.sides) / curve.curvatures.start
        vertices = np.where(np.isfinite(vertices), vertices, curve.sides).clip(
            curve.knots[:-1], curve.knots[1:]
        )
        return bool(
            np.min(
                [
                    *curve.values,
                    np.where(curve.gaps, 0.0, curve.table(self.formula.sided, vertices, curve.sides, True)),
                ]
            )
            >= 0
        )

    @cached_property
    def lower_bound(self) -> float:
        return 0.0 if self.nonnegative else self.bound(1.0)

    @cached_property
    def coercive(self) -> bool:
        values, knots = self.curve.values, self.curve.knots
        ends = np.array([values.start[0], values.end[-1]])
        return bool(np.all(np.isfinite(knots[[0, -1]]) | (ends == np.inf)))

    @cached_property
    def tails(self) -> Tails | None:
        curve = self.curve
        slopes = np.array([-curve.slopes.start[0], curve.slopes.end[-1]])
        slopes = np.where(np.isfinite(curve.knots[[0, -1]]), np.inf, slopes + 0.0)
        if np.isnan(slopes).any():
            return None
        # A convex piece that bends at all bends all along, so it comes down to its asymptote for ever.
        bends = curve.table(self.formula.second, curve.sides)[[0, -1]] > 0
        fades = bends & np.isfinite(slopes) & self.convex
        return Tails(
            collapse(slopes[0]), collapse(slopes[1]), *(f if f.size > 1 else bool(f[0]) for f in fades)
        )

    @cached_property
    def sampled(self) -> frozenset[str]:
        names = set() if self.nonnegative else {"lower_bound"}
        if self.curve.searched:
            names |= {"domain", "twice_differentiable"}
        if not self.formula.quadratic_pieces:
            names |= {"coercive", "tails"}
        exact = self.formula.quadratic_pieces and not self.curve.searched
        if not (exact or (self.convex and self._proved_convex)):
            names |= {"convex", "weak_convexity"}
        return frozenset(names)
