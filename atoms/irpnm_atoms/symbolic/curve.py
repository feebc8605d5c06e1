"""A formula with values for its constants, cut into the pieces on which it is smooth."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from irpnm_atoms.arrays import Array, Index, PerEntry, collapse, is_scalar, take
from irpnm_atoms.errors import AssumptionError, ModelError
from irpnm_atoms.symbolic.calculus import SIDE, U
from irpnm_atoms.symbolic.evaluate import evaluate
from irpnm_atoms.symbolic.formula import Formula, constant
from irpnm_atoms.symbolic.roots import sign_change

_MAX_JOINTS = 24
_SEARCHED_AT_ONCE = 2000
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

    def __init__(self, formula: Formula, constants: dict[str, PerEntry], domain: Any = None) -> None:
        self.formula, self.constants = formula, constants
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

    @cached_property
    def _joints(self) -> Array:
        rows = [np.broadcast_to(self.at(joint, 0.0), self.columns) for joint in self.formula.joints]
        rows += [row for switch in self.formula.searched for row in self._search(switch)]
        joints = np.array([np.zeros(self.columns), *rows])
        joints = np.sort(np.where(np.isfinite(joints), joints + 0.0, 0.0), axis=0)
        for below, above in pairwise(joints):
            np.copyto(above, below, where=above - below <= 1e-12 * np.abs(above))  # one joint, rounded twice
        return joints

    def _search(self, switch: Expr) -> Array:
        """The zeros at which a switch changes sign, as rows padded with zero."""
        kinds, which = self.distinct([name for name in self.constants if switch.has(constant(name))])
        sizes = np.geomspace(1e-20, 1e20, 321)
        grid, found = np.concatenate([-sizes[::-1], sizes]), np.zeros((_MAX_JOINTS, kinds.size))
        for first in range(0, kinds.size, _SEARCHED_AT_ONCE):
            part = kinds[first : first + _SEARCHED_AT_ONCE]
            signs = np.sign(
                np.broadcast_to(self.at(switch, grid[:, None], index=part), (grid.size, part.size))
            )
            # A grid point may be a zero itself, so each is compared with the last that was not.
            last = np.maximum.accumulate(np.where(signs != 0, np.arange(grid.size)[:, None], 0))
            column, cell = np.nonzero((np.take_along_axis(signs, last, 0)[:-1] * signs[1:] < 0).T)
            rank = np.arange(column.size) - np.searchsorted(column, column)
            if rank.max(initial=0) >= _MAX_JOINTS:
                raise ModelError(
                    f"the formula has more than {_MAX_JOINTS} pieces: {switch} keeps changing sign."
                )
            if column.size:
                zeros = sign_change(
                    lambda u, index=part[column]: self.at(switch, u, index=index),  # type: ignore[misc]
                    grid[last[cell, column]],
                    grid[cell + 1],
                )
                found[rank, first + column] = np.where(np.abs(zeros) < sizes[0], 0.0, zeros)
        return found[found.any(axis=1)][:, which]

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

    @cached_property
    def _pieces(self) -> tuple[Array, Array]:
        knots, sides = self._cut(*self.limits)
        # Overflow in the middle of a piece does not put it outside the domain.
        tried = [sides, *(_beside(ends, sides, 1e-9) for ends in (knots[:-1], knots[1:]))]
        defined = np.any([np.isfinite(self.table(self.formula.sided, u, sides)) for u in tried], axis=0)
        if defined.all():
            return knots, sides
        if not defined.any(axis=0).all():
            raise ModelError(
                f"the formula has no finite value{self.described(int(defined.any(axis=0).argmin()))}."
            )
        low = np.where(defined, knots[:-1], np.inf).min(axis=0)
        high = np.where(defined, knots[1:], -np.inf).max(axis=0)
        gaps = ~defined & (sides > low) & (sides < high)
        self.refuse(
            gaps, sides, "the formula is not finite at u = {}, but it is on both sides. Give a domain"
        )
        return self._cut(low, high)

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

    def _limits(self, e: Expr) -> Ends:
        return Ends(*(self._limit(e, ends) for ends in (self.knots[:-1], self.knots[1:])))

    def _limit(self, e: Expr, ends: Array) -> Array:
        """By substitution, and where that gives NaN or the end is infinite, from three points on the way."""
        limit = np.where(np.isinf(ends), np.nan, self.table(e, ends, self.sides))
        if np.isfinite(limit).all():
            return limit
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
        return self._limits(self.formula.sided)

    @cached_property
    def slopes(self) -> Ends:
        return self._limits(self.formula.first)

    @cached_property
    def curvatures(self) -> Ends:
        return self._limits(self.formula.second)

    def jumps(self, ends: Ends, e: Expr) -> Array:
        """By how much something jumps at each inner knot, with rounding errors set to zero."""
        before, after, inner = ends.end[:-1], ends.start[1:], self.knots[1:-1]
        # A knot is off by a rounding error, so the measure is how much changes over a slightly longer way.
        shift = 1e-9 * np.where(inner == 0, 0.0, np.abs(inner))
        with np.errstate(invalid="ignore"):
            drift = np.abs(self.table(e, inner + shift, self.sides[1:]) - after)
            drift += np.abs(self.table(e, inner - shift, self.sides[:-1]) - before)
            noise = np.nan_to_num(drift + 1e-9 * np.minimum(np.abs(before), np.abs(after)), posinf=0.0)
            cleaned = [
                self.table(e, inner, sides, denoise=True) for sides in (self.sides[:-1], self.sides[1:])
            ]
            level = (before == after) | (cleaned[0] == cleaned[1]) | (np.abs(after - before) <= noise)
            return np.where(level, 0.0, after - before)

    @cached_property
    def kinks(self) -> Array:
        return self.jumps(self.slopes, self.formula.first)

    def require_continuous(self) -> None:
        inner, after = self.knots[1:-1], self.values.start[1:]
        inside = (inner > self.knots[0]) & (inner < self.knots[-1])
        pole = inside & ~(np.isfinite(after) & np.isfinite(self.values.end[:-1]))
        self.refuse(
            pole, inner, "the formula is not finite at u = {}, but it is on both sides. Give a domain"
        )
        own = self.table(self.formula.value, inner)
        apart = np.abs(own - np.where(inside, after, own)) > 1e-6 * np.abs(
            self.table(self.formula.sided, self.sides, self.sides)
        )[1:] + 1e-9 * np.abs(own)
        jumps = self.jumps(self.values, self.formula.sided) != 0
        self.refuse(
            inside & (jumps | apart), inner, "the formula jumps at u = {}, and an atom must be continuous"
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
            for knots, limits in zip((self.knots[:-1], self.knots[1:]), self.values, strict=True):
                for knot, limit in zip(knots, limits, strict=True):
                    values = np.where(np.isnan(values) & (u == knot), limit, values)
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


def _beside(ends: Array, sides: Array, share: float) -> Array:
    """Points just inside the pieces. Floats are dense near zero, so there they are much closer."""
    with np.errstate(invalid="ignore"):
        step = np.where(ends == 0, share**6, share * np.abs(ends))
        return np.where(np.isinf(ends), sides, ends + np.sign(sides - ends) * step)
