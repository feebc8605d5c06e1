"""Solving unit·x + step·φ′(x) ∋ v entry by entry: the prox for unit = 1, the conjugate's point for 0."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, Index, PerEntry, collapse, is_scalar, take
from irpnm_atoms.symbolic.curve import Curve
from irpnm_atoms.symbolic.evaluate import evaluate
from irpnm_atoms.symbolic.formula import STEP, TARGET, constant
from irpnm_atoms.symbolic.roots import rising_root


class Piece(NamedTuple):
    """Each field is a float, or has one value per entry."""

    start: PerEntry
    end: PerEntry
    side: PerEntry
    start_slope: PerEntry
    end_slope: PerEntry
    curvature: PerEntry


class Inverse:
    """An even curve is solved on its right half alone."""

    def __init__(self, curve: Curve) -> None:
        self.even = curve.formula.even and bool(np.all(curve.domain[1] > 0))
        if self.even:
            curve = Curve(curve.formula, curve.constants, (0.0, curve.limits[1]))
        self.curve, self.formula = curve, curve.formula
        tables = curve.knots[:-1], curve.knots[1:], curve.sides, *curve.slopes, curve.curvatures.start
        self.pieces = [
            Piece(*(collapse(field.squeeze()) for field in row)) for row in zip(*tables, strict=True)
        ]

    def solve(self, v: Array, step: PerEntry, unit: float = 1.0) -> Array:
        size = np.abs(v) if self.even else v
        with np.errstate(all="ignore"):
            closed = self.formula.quadratic_pieces and unit == 1
            x = self._solve_quadratics(size, step) if closed else self._solve_pieces(size, step, unit)
        if self.even:
            np.copysign(x, v, out=x)
            x += 0.0  # no negative zeros
        return x

    def _solve_quadratics(self, v: Array, step: PerEntry) -> Array:
        x = None
        for piece in self.pieces:
            anchor, slope = _anchor(piece)
            root = v - step * (slope - piece.curvature * anchor)
            if np.any(piece.curvature):
                root /= 1 + step * piece.curvature
            if x is None:
                x = root.clip(piece.start, piece.end, out=root)
            else:
                x = np.where(root > piece.start, np.minimum(root, piece.end), x)
        return np.asarray(x)

    def _solve_pieces(self, v: Array, step: PerEntry, unit: float) -> Array:
        first = self.pieces[0]
        x = np.full(v.shape, np.where(np.isinf(first.start), first.end, first.start))
        for piece in self.pieces:
            below, above = _window(piece, step, unit)
            passed = (v >= above) & np.isfinite(piece.end)
            if passed.any():
                x = np.where(passed, piece.end, x)
            index = np.flatnonzero((v > below) & (v < above))
            if index.size:
                part = Piece(*(take(field, index) for field in piece))
                x[index] = self._solve_within(part, index, v[index], take(step, index), unit)
        return x

    def _solve_within(self, piece: Piece, entries: Array, v: Array, step: PerEntry, unit: float) -> Array:
        curve = self.curve if self.curve.columns == 1 else self.curve.take(entries)

        def equation(x: Array, index: Index) -> tuple[Array, Array]:
            side, t = take(piece.side, index), take(step, index)
            first, second = (curve.at(e, x, side, index) for e in (self.formula.first, self.formula.second))
            return unit * x + t * first, np.broadcast_to(unit + t * second, x.shape)

        anchor, slope = _anchor(piece)
        base = unit * anchor + step * slope
        start = self._closed_form(curve, v, step) if unit else None
        if start is None:
            # The tangent at the anchor if that is of any use, else the step that ignores curvature.
            bent = unit + step * piece.curvature
            start = anchor + (v - base) / np.where(
                np.isfinite(bent) & (bent > 0) & (anchor == piece.start), bent, 1.0
            )
        inside = (start > piece.start) & (start < piece.end)
        start = start if inside.all() else np.where(inside, start, piece.side)
        return rising_root(equation, v, start, (piece.start, piece.end), anchor, base)

    def _closed_form(self, curve: Curve, v: Array, step: PerEntry) -> Array | None:
        """The root of the prox's quadratic equation, which then takes one Newton step to confirm."""
        if self.formula.prox_equation is None or np.any(self.pieces[0].start < 0):
            return None
        power, coefficients = self.formula.prox_equation
        values: dict[Any, Any] = {constant(name): c for name, c in curve.constants.items()}
        a, b, c = (evaluate(e, values | {TARGET: v, STEP: step}) for e in coefficients)
        half = -(b + np.copysign(np.sqrt(b * b - 4 * a * c), b)) / 2
        return np.maximum(half / a, c / half) ** power

    def derivative(self, v: Array, step: PerEntry, x: Array | None) -> Array:
        """The derivative of the prox, which is x; quadratic pieces do without it."""
        size, result = np.abs(v) if self.even else v, np.zeros(v.shape)
        with np.errstate(all="ignore"):
            for piece in self.pieces:
                below, above = _window(piece, step, 1.0)
                moving = (
                    size >= below
                    if is_scalar(above) and above == np.inf
                    else (size >= below) & (size < above)
                )
                if x is None:
                    result += moving / (1 + step * piece.curvature)
                elif (index := np.flatnonzero(moving)).size:
                    point = np.abs(x[index]) if self.even else x[index]
                    curvature = self.curve.at(self.formula.second, point, take(piece.side, index), index)
                    result[index] = np.fmax(1 / (1 + take(step, index) * curvature), 0.0)
        return result


def _anchor(piece: Piece) -> tuple[PerEntry, PerEntry]:
    """The end nearer to zero, and the slope there."""
    at_start = np.abs(piece.start) <= np.abs(piece.end)
    return np.where(at_start, piece.start, piece.end), np.where(at_start, piece.start_slope, piece.end_slope)


def _window(piece: Piece, step: PerEntry, unit: float) -> tuple[PerEntry, PerEntry]:
    """The values of v for which the solution lies inside the piece."""
    if not unit:
        return step * piece.start_slope, step * piece.end_slope
    ends = (piece.start, piece.start_slope), (piece.end, piece.end_slope)
    below, above = (np.where(np.isinf(end), end, end + step * slope) for end, slope in ends)
    return below, above
