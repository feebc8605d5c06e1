"""Moves a solution that lies on the edge of a domain to where the user's own expressions have a value.

A solver holds y ≥ 0 to its tolerance, and x**2/y has a limit at the origin, but NumPy knows neither.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, Explicit, dense, norm, per_entry
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.base import Operator
from irpnm_model.compiler.lowering import Layout, Lowering, Values
from irpnm_model.compiler.model import Model
from irpnm_model.language.expression import Expression, evaluate

# How far inside, relative to an expression's terms: from above their rounding to the solver's tolerance.
_MARGINS = 1e-14, 1e-12, 1e-10, 1e-9
_OUTSIDE = 1e-7  # the error of a point past an edge, where a formula may still have a value
_PASSES = 3  # a move may bring further rows to their edge


def value_at(e: Expression, layout: Layout, values: Values, x: Array) -> Array:
    def look_up(leaf: Any) -> Explicit:
        return x[layout.slices[leaf.id]].reshape(leaf.shape) if leaf._varies else values[leaf.id]

    return dense(evaluate(e, look_up))


def written_error(model: Model, layout: Layout, values: Values, fun: float, x: Array) -> float:
    """How far, relative, the model as written is at x from `fun` and from its nonlinear constraints."""
    value, (objective, constraints) = partial(value_at, layout=layout, values=values, x=x), model.written
    with np.errstate(all="ignore"):
        errors = [abs(value(objective).item() - fun) / (abs(fun) or 1.0)]
        for constraint in (c for c in constraints if c.lhs._nonaffine or c.rhs._nonaffine):
            left, right = map(value, constraint._args[:: -1 if constraint.sense == ">=" else 1])
            excess = np.abs(left - right) if constraint.sense == "==" else np.maximum(left - right, 0.0)
            errors.append(excess.max() and excess.max() / (np.abs(left).max() + np.abs(right).max()))
    return float(np.nan_to_num(np.max(errors), nan=math.inf, posinf=math.inf))


def inside_domains(model: Model, values: Values, x: Array, fun: float) -> Array:
    """x, or a point beside it at which the model as written is nearer to its constraints and to `fun`."""
    if not (model.edges or model.inverted):
        return x
    layout = Layout(model.variables)
    edges = [*model.edges, *(edge for P in model.inverted for edge in _null_curvatures(P, layout, values, x))]
    if not edges:
        return x

    def error(point: Array) -> float:
        outside = any(np.any(value_at(edge, layout, values, point) < 0) for edge in edges)
        return max(written_error(model, layout, values, fun, point), _OUTSIDE * outside)

    with np.errstate(all="ignore"):
        best, least, lowering = x, error(x), Lowering(layout)
        lowering.values = values
        points = _points_inside(edges, lowering, x)
        while least > _MARGINS[-1] and (point := next(points, None)) is not None:
            if (found := error(point)) < least / 2:
                best, least = point, found
    return best


def _null_curvatures(P: Expression, layout: Layout, values: Values, x: Array) -> Iterator[Expression]:
    """vᵀPv for the eigenvectors v along which P is singular at x, if there are any."""
    if np.isfinite(matrix := value_at(P, layout, values, x)).all():
        eigenvalues, V = np.linalg.eigh((matrix + matrix.T) / 2)
        if (V := V[:, eigenvalues < _MARGINS[-1] * eigenvalues[-1]]).size:
            yield (V * (P @ V)).sum(axis=0)


def _points_inside(limited: Sequence[Expression], lowering: Lowering, x: Array) -> Iterator[Array]:
    """Points beside x at which these expressions are positive, by ever wider margins."""
    forms = [lowering.form(u) for u in limited]
    shifts = [per_entry(form.shift, form.operator.shape[0]) for form in forms]
    rows, shift = algebra.stack([form.operator for form in forms]), np.concatenate(shifts)
    terms = [np.abs(f.operator.apply(np.abs(x))) + np.abs(c) for f, c in zip(forms, shifts, strict=True)]
    sizes = np.concatenate([np.full(own.size, own.max() or np.abs(x).max() or 1.0) for own in terms])
    for margin in _MARGINS:
        moved = x
        # Changes in proportion to the entries come first, since they keep exact zeros.
        for freedom in [np.abs(x)] * _PASSES + [np.ones(x.size)] * _PASSES:
            room = rows.apply(moved) + shift
            if (short := room < margin * sizes).any():
                step = _shortest_step(rows, short, 2 * margin * sizes - room, freedom)
                moved = moved + step if norm(step) <= _MARGINS[-1] ** 0.5 * (norm(x) or 1.0) else moved
        yield moved


def _shortest_step(rows: Operator, chosen: Array, change: Array, freedom: Array) -> Array:
    """The least step, in units of `freedom`, that changes the chosen rows as asked."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    scaled = LinearOperator(
        rows.shape,
        lambda d: chosen * rows.apply(freedom * d),
        lambda y: freedom * rows.adjoint(chosen * y),
        dtype=float,
    )
    size = norm(chosen * change)
    return size * freedom * lsqr(scaled, chosen * change / size, conlim=1e4)[0]
