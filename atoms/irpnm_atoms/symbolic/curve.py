"""A formula with values for its constants, cut into the pieces on which it is smooth."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from sympy import Dummy, Expr, Heaviside, Piecewise, count_ops, sign

from irpnm_atoms.arrays import EPS, Array, Index, PerEntry, collapse, is_scalar, take
from irpnm_atoms.errors import AssumptionError, ModelError
from irpnm_atoms.roots import sign_change
from irpnm_atoms.symbolic.calculus import SIDE, Quadratic, U
from irpnm_atoms.symbolic.evaluate import evaluate
from irpnm_atoms.symbolic.formula import Formula, constant

_MAX_JOINTS = 24
_SEARCHED_AT_ONCE = 1000
_ODD = 0.618  # no round number, at which a negative base could have a real power
_FAR = 1e20, 1e40, 1e60


class Ends(NamedTuple):
    """The limits of something at the start and at the end of each piece, from within it."""

    start: Array
    end: Array


class Curve:
    """Tables have one row per piece, and one column per entry, or a single one for scalar constants.

    Zero is always a joint, if it is in the domain. Where an entry has fewer joints than others, some of its
    pieces are empty.
    """

    def __init__(
        self, formula: Formula, constants: dict[str, PerEntry], domain: Any = None, cuts: Sequence[Array] = ()
    ) -> None:
        self.formula, self.constants, self._cuts = formula, constants, cuts
        self.limits = domain or formula.domain
        self.columns = max((np.size(values) for values in constants.values()), default=1)
        self._symbols = {constant(name): values for name, values in constants.items()}

    def at(self, e: Expr, u: Any, side: Any = None, index: Index = slice(None), denoise: bool = False) -> Any:
        """An expression at u, in the piece that holds `side`, for the entries in `index`."""
        values = {symbol: take(values, index) for symbol, values in self._symbols.items()}
        return evaluate(e, values | {U: u, SIDE: u if side is None else side}, denoise=denoise)

    def table(self, e: Expr, u: Array, side: Array | None = None, denoise: bool = False) -> Array:
        return np.array(np.broadcast_to(self.at(e, u, side, denoise=denoise), u.shape), dtype=float)

    def take(self, index: Index) -> Curve:
        return Curve(self.formula, {name: take(c, index) for name, c in self.constants.items()}, self.limits)

    def cut_at(self, cuts: Array, reach: float) -> Curve:
        """With these further joints, and no further than `reach` from zero."""
        limits = np.maximum(self.domain[0], -reach), np.minimum(self.domain[1], reach)
        return Curve(self.formula, self.constants, limits, [*self._joints, *cuts])

    def roots(self, quadratics: Iterable[Quadratic]) -> list[Array]:
        """Rows, not finite where there is no root. This form holds when a constant makes a vanish."""
        rows = []
        for each in quadratics:
            a, b, c, discriminant = (np.broadcast_to(self.at(part, 0.0), self.columns) for part in each)
            with np.errstate(all="ignore"):
                touching = np.abs(discriminant) <= 4 * EPS * b * b * (each.discriminant.is_Add or 0)
                larger = -(b + np.copysign(np.sqrt(np.where(touching, 0.0, discriminant)), b)) / 2
                rows += [-c / b] if each.a == 0 else [larger / a, c / larger]
        return rows

    @cached_property
    def searched(self) -> list[Expr]:
        """The switches whose zeros can only be searched for, unless the constants' signs rule them out."""
        signed = {s: Dummy(positive=True) for s, values in self._symbols.items() if np.all(values > 0)}
        return [e for e in self.formula.searched if not e.xreplace(signed).is_positive]

    @cached_property
    def _joints(self) -> Array:
        rows = [*self.roots(self.formula.joints), *self._cuts]
        if self.searched and not len(self._cuts):
            kinds, which = self.distinct(self.constants)
            parts = (
                self.take(kinds[k : k + _SEARCHED_AT_ONCE]) for k in range(0, kinds.size, _SEARCHED_AT_ONCE)
            )
            rows += list(stacked_columns([part._search() for part in parts])[:, which])
        joints = np.array([np.zeros(self.columns), *rows])
        joints = np.sort(np.where(np.isfinite(joints), joints + 0.0, 0.0), axis=0)
        for below, above in pairwise(joints):
            np.copyto(above, below, where=above - below <= 1e-12 * np.abs(above))  # one joint, rounded twice
        return joints

    def _search(self) -> Array:
        """The zeros at which the searched switches change sign, as rows padded with zero."""
        sizes, near = np.geomspace(1e-20, 1e20, 321), np.geomspace(1e-9, 0.3, 18)
        spread = np.concatenate([-sizes, sizes, np.linspace(-10, 10, 161)])[:, None] + np.zeros(self.columns)
        marks, found = self.roots(self.formula.joints), []
        for switch in sorted(self.searched, key=count_ops):  # an inner switch's zeros are marks for the outer
            beside = [
                np.outer(np.append(1 - near, 1 + near), mark) for mark in marks if np.isfinite(mark).any()
            ]
            points = np.sort(
                np.nan_to_num(np.vstack([spread, *beside]), posinf=0, neginf=0).clip(*self.limits), axis=0
            )
            points = np.sort(np.vstack([points, self._dips(switch, points)]), axis=0)
            zeros = self.sign_changes(switch, points)
            if len(zeros) > _MAX_JOINTS:
                raise ModelError(
                    f"the formula has more than {_MAX_JOINTS} pieces: {switch} changes sign too often. "
                    "Give it a domain."
                )
            marks += list(zeros)
            found.append(np.where(np.abs(zeros) < sizes[0], 0.0, zeros))
        return np.vstack(found)

    def _dips(self, e: Expr, points: Array) -> Array:
        """Where e comes nearest to zero between points, since it may cross and return unseen."""
        values = self.table(e, points)
        with np.errstate(all="ignore"):
            before, after = values[:-2] / values[1:-1], values[2:] / values[1:-1]
            cell, column = np.nonzero((before >= 1) & (after >= 1) & (before + after > 3))
        low, high, side = points[cell, column], points[cell + 2, column], np.sign(values[cell + 1, column])
        for _ in range(8 if cell.size else 0):
            trials = np.linspace(low, high, 17)
            best = (side * self.at(e, trials, index=column)).argmin(axis=0).clip(1, 15)
            low, high = (trials[best + shift, np.arange(cell.size)] for shift in (-1, 1))
        return _as_rows((low + high) / 2, column, self.columns).clip(*self.limits)

    def sign_changes(self, e: Expr, points: Array, denoise: bool = False) -> Array:
        """Where e changes sign between these increasing points, as rows padded with zero."""
        signs = np.nan_to_num(np.sign(self.table(e, points, denoise=denoise)))
        # A point may be a zero itself, so each is compared with the last that was not.
        last = np.maximum.accumulate(np.where(signs != 0, np.arange(len(points))[:, None], 0))
        column, cell = np.nonzero((np.take_along_axis(signs, last, 0)[:-1] * signs[1:] < 0).T)
        ends = points[last[cell, column], column], points[cell + 1, column]
        zeros = sign_change(lambda u: self.at(e, u, index=column), *ends) if column.size else ends[0]
        return _as_rows(zeros, column, self.columns)

    def distinct(self, names: Iterable[str]) -> tuple[Array, Array]:
        """One entry for each distinct set of these constants, and which of those each entry is like."""
        which = np.zeros(self.columns, dtype=np.intp)
        for values in (self.constants[name] for name in names):
            if not is_scalar(values):
                codes = np.unique(values, return_inverse=True)[1]
                which = np.unique(which * (codes.max() + 1) + codes, return_inverse=True)[1]
        return np.unique(which, return_index=True)[1], which

    def _cut(self, low: PerEntry, high: PerEntry) -> tuple[Array, Array]:
        """The ends of the pieces between two limits, and a point inside each piece."""
        outer = np.full((1, self.columns), np.inf)
        knots = np.vstack([-outer, self._joints, outer]).clip(low, high)
        knots = knots[np.append(True, (knots[1:] != knots[:-1]).any(axis=1))]
        start, end = knots[:-1], knots[1:]
        with np.errstate(invalid="ignore"):
            sides = np.where(
                np.isinf(end), start + _ODD * np.maximum(np.abs(start), 1), start + _ODD * (end - start)
            )
            sides = np.where(np.isinf(start), end - _ODD * np.maximum(np.abs(end), 1), sides)
        # An empty piece goes with the next real one, or else with the last.
        sides[start == end] = np.nan
        for order in sides[::-1], sides:
            for neighbour, row in pairwise(order):
                np.copyto(row, neighbour, where=np.isnan(row))
        return knots, sides

    def _defined(self, knots: Array, sides: Array) -> Array:
        # Overflow in the middle of a piece does not put it outside the domain.
        tried = [sides, *(_beside(ends, sides, 1e-9) for ends in (knots[:-1], knots[1:]))]
        sided, own = self.formula.sided, self.formula.value  # only the second is NaN if a branch of Max is
        finite = [np.isfinite(self.table(sided, u, sides)) & ~np.isnan(self.table(own, u)) for u in tried]
        return np.any(finite, axis=0)

    @cached_property
    def _pieces(self) -> tuple[Array, Array]:
        knots, sides = self._cut(*self.limits)
        defined = self._defined(knots, sides)
        if defined.all():
            return knots, sides
        inside = np.isfinite(knots) & np.isfinite(self.table(self.formula.value, knots, denoise=True))
        inside &= bool(self.formula.value.has(Piecewise))  # only a condition means a single point
        inside[:-1] |= defined
        inside[1:] |= defined
        low, high = np.where(inside, knots, np.inf).min(axis=0), np.where(inside, knots, -np.inf).max(axis=0)
        if not np.all(low < high):
            raise ModelError(
                f"the formula has no finite value, or only one{self.described(int(np.argmin(low < high)))}."
            )
        return self._cut(low, high)

    @cached_property
    def gaps(self) -> Array:
        """The pieces on which the formula is not finite, though it is on both sides."""
        return ~self._defined(*self._pieces)

    @property
    def knots(self) -> Array:
        return self._pieces[0]

    @property
    def sides(self) -> Array:
        return self._pieces[1]

    @cached_property
    def domain(self) -> tuple[PerEntry, PerEntry]:
        return collapse(self.knots[0]), collapse(self.knots[-1])

    @cached_property
    def bounded(self) -> bool:
        """Whether the domain has an end."""
        return bool(np.isfinite(self.knots[[0, -1]]).any())

    def _limits(self, e: Expr, in_gaps: float = 0.0) -> Ends:
        limits = (self._limit(e, ends) for ends in (self.knots[:-1], self.knots[1:]))
        return Ends(*(np.where(self.gaps, in_gaps, limit) for limit in limits))

    def _limit(self, e: Expr, ends: Array) -> Array:
        """By substitution, and where that gives NaN or the end is infinite, from three points on the way."""
        limit = np.where(np.isinf(ends), np.nan, self.table(e, ends, self.sides))
        path = [
            np.where(np.isinf(ends), np.sign(ends) * far * self.scale, _beside(ends, self.sides, near))
            for far, near in zip(_FAR, (1e-5, 1e-10, 1e-15), strict=True)
        ]
        a, b, c = (
            np.where(np.isinf(ends), *(self.table(e, u, self.sides, clean) for clean in (True, False)))
            for u in path
        )
        with np.errstate(all="ignore"):
            diverges = (np.abs(c - b) > 0.5 * np.abs(b - a)) & (np.abs(c) > 1.01 * np.abs(b))
            guess = np.where(diverges, c * np.inf, np.where(np.abs(c) < 1e-2 * np.abs(b), 0.0, c))
            # At a cut, as of atan(1/u), substitution gives the value of one side to both.
            misled = (np.abs(c - b) < 1e-6 * np.abs(c - limit)) & (np.abs(c - limit) > 1e-3 * np.abs(c))
            limit = np.where(misled & np.isfinite(limit), c, limit)
            if self.formula.oscillates:
                steep = (np.abs(c) > 1e6 * np.abs(b)) & (np.abs(b) > 1e6 * np.abs(a))
                guess = np.where(np.isinf(ends) & ~steep & ~((a == b) & (b == c)), np.nan, guess)
        # A division by zero takes its sign from that of the zero, which means nothing.
        signed = np.where(np.isinf(limit) & ~np.isnan(c) & (c != 0), np.copysign(limit, c), limit)
        return np.where(np.isnan(limit), guess, signed)

    @cached_property
    def scale(self) -> Array:
        """A length beyond which nothing more is expected to happen."""
        sizes = [np.abs(self._joints).max(axis=0), *map(np.abs, self.constants.values()), 1.0]
        return np.max(np.broadcast_arrays(*sizes), axis=0)

    @cached_property
    def values(self) -> Ends:
        return self._limits(self.formula.sided, np.inf)

    @cached_property
    def slopes(self) -> Ends:
        return self._limits(self.formula.first)

    @cached_property
    def curvatures(self) -> Ends:
        return self._limits(self.formula.second)

    def _rounding(self, e: Expr, knots: Array, sides: Array, limits: Array) -> Array:
        """A knot is off by a rounding error, so this is how much e changes over a slightly longer way."""
        with np.errstate(invalid="ignore"):
            near = self.table(e, knots + 1e-9 * np.abs(knots) * np.sign(sides - knots), sides)
            return np.nan_to_num(np.abs(near - limits) + 1e-9 * np.abs(limits), posinf=0.0)

    def jumps(self, ends: Ends, e: Expr) -> Array:
        """By how much something jumps at each inner knot, with rounding errors set to zero."""
        before, after, inner = ends.end[:-1], ends.start[1:], self.knots[1:-1]
        pairs = (self.sides[:-1], before), (self.sides[1:], after)
        noise = sum(self._rounding(e, inner, sides, limits) for sides, limits in pairs)
        cleaned = [self.table(e, inner, sides, denoise=True) for sides, _ in pairs]
        with np.errstate(invalid="ignore"):
            level = (before == after) | (cleaned[0] == cleaned[1]) | (np.abs(after - before) <= noise)
            return np.where(level, 0.0, after - before)

    @cached_property
    def kinks(self) -> Array:
        return self.jumps(self.slopes, self.formula.first)

    @cached_property
    def _at_knots(self) -> tuple[Array, Array]:
        """The lesser limit at each knot, and by how much the formula's own value there lies above it."""
        knots, values, sided = self.knots, self.values, self.formula.sided
        least, noise = np.full(knots.shape, np.inf), np.zeros(knots.shape)
        for rows, limits in (slice(None, -1), values.start), (slice(1, None), values.end):
            least[rows] = np.fmin(least[rows], limits)
            noise[rows] += self._rounding(sided, knots[rows], self.sides, limits)
        for rows in slice(None), slice(None, None, -1):  # a knot may stand in several rows
            for (knot, twin), (first, second) in zip(
                pairwise(knots[rows]), pairwise(least[rows]), strict=True
            ):
                np.minimum(first, second, out=second, where=knot == twin)
        own, cleaned = (self.table(self.formula.value, knots, denoise=clean) for clean in (False, True))
        noise = np.max(
            [np.where(knots == knot, row, 0.0) for knot, row in zip(knots, noise, strict=True)], axis=0
        )
        with np.errstate(invalid="ignore"):
            level = (
                np.isinf(knots) | np.isnan(cleaned) | (cleaned == least) | (np.abs(cleaned - least) <= noise)
            )
            # Without conditions only rounding can set the value apart, as when the formula nearly cancels.
            level |= (own == least) & ~np.bool_(self.formula.value.has(Piecewise, sign, Heaviside))
            return np.where(level | (cleaned > least), least, cleaned), np.where(level, 0.0, cleaned - least)

    @cached_property
    def knot_values(self) -> Array:
        """φ at the knots: the least of its own value and its limits, and infinity at an infinite one."""
        return np.where(np.isinf(self.knots), np.inf, self._at_knots[0])

    @cached_property
    def inner(self) -> Array:
        return (self.knots > self.knots[0]) & (self.knots < self.knots[-1])

    @cached_property
    def above_limits(self) -> Array:
        """The inner knots at which φ is not lower semicontinuous."""
        return self.inner & (self._at_knots[1] > 0)

    @cached_property
    def broken(self) -> Array:
        """The knots at which φ jumps or has a pole."""
        broken = self._at_knots[1] < 0
        broken[1:-1] |= self.jumps(self.values, self.formula.sided) != 0
        return broken | self.above_limits | (self.inner & np.isinf(self.knot_values))

    @cached_property
    def corners(self) -> Array:
        """The knots at which φ has no derivative, the ends of the domain among them; NaN elsewhere."""
        corners = self.broken | ~self.inner
        corners[1:-1] |= (self.kinks != 0) | ~np.isfinite(self.slopes.start[1:])
        return np.where(corners & np.isfinite(self.knots), self.knots, np.nan)

    def require_continuous(self) -> None:
        message = "the formula is not finite at u = {}, but it is on both sides. Give a domain"
        self.refuse(self.gaps, self.sides, message)
        self.refuse(self.inner & np.isinf(self.knot_values), self.knots, message)
        self.refuse(
            self.broken, self.knots, "the formula jumps at u = {}, and a smooth atom must be continuous"
        )

    def refuse(self, wrong: Array, points: Array, message: str) -> None:
        """Raise for the first of the points that is marked as wrong."""
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            where = f"{points[row, column] + 0.0:g}{self.described(column)}"
            raise AssumptionError(message.format(where) + ".")

    def described(self, column: int) -> str:
        given = ", ".join(f"{name} = {take(values, column):g}" for name, values in self.constants.items())
        return f" (with {given})" if given else ""

    def value(self, u: Array) -> Array:
        """φ on the closed domain, and infinity outside."""
        values = np.broadcast_to(self.at(self.formula.value, u), u.shape)
        if np.isnan(values.sum()):  # 0·log 0 and its like
            for knot, own in zip(self.knots, self.knot_values, strict=True):
                values = np.where(np.isnan(values) & (u == knot), own, values)
            values = np.where(np.isnan(values), np.inf, values)
        return (
            np.where((u < self.domain[0]) | (u > self.domain[1]), np.inf, values) if self.bounded else values
        )

    def derivative(self, order: int, u: Array) -> Array:
        """φ′ or φ″; at a joint, from the right."""
        e = self.formula.first if order == 1 else self.formula.second
        values = np.broadcast_to(self.at(e, u), u.shape)
        if self.formula.in_pieces or np.isnan(values).any():
            limits = self.slopes if order == 1 else self.curvatures
            for knot, limit in zip(self.knots[1:-1], limits.start[1:], strict=True):
                if (hit := u == knot).any():
                    values = np.where(hit, limit, values)
        return values


def _as_rows(values: Array, columns: Array, width: int) -> Array:
    """A table with each value in its column, padded with zero."""
    order = np.argsort(columns, kind="stable")
    values, columns = values[order], columns[order]
    rank = np.arange(columns.size) - np.searchsorted(columns, columns)
    table = np.zeros((rank.max(initial=-1) + 1, width))
    table[rank, columns] = values
    return table


def stacked_columns(tables: list[Array]) -> Array:
    """Side by side, with the shorter ones padded with zero."""
    rows = max(map(len, tables))
    return np.hstack([np.pad(table, ((0, rows - len(table)), (0, 0))) for table in tables])


def _beside(ends: Array, sides: Array, share: float) -> Array:
    """Points just inside the pieces. Floats are dense near zero, so there they are much closer."""
    with np.errstate(invalid="ignore"):
        step = np.where(ends == 0, share**6, share * np.abs(ends))
        return np.where(np.isinf(ends), sides, ends + np.sign(sides - ends) * step)
