"""Constraints as indicator functions, and their multipliers with CVXPY's signs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from irpnm_atoms.arrays import Array, concatenate, dense
from irpnm_atoms.epigraphs.norms import NormCones
from irpnm_atoms.epigraphs.whole import Epigraph
from irpnm_atoms.errors import ModelError
from irpnm_atoms.function import Function
from irpnm_atoms.maps import algebra
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.box import Box
from irpnm_atoms.penalties.group_norm import Norm2
from irpnm_atoms.smooth.base import ScaledSmooth, Smooth
from irpnm_atoms.smooth.sum_squares import SumSquares
from irpnm_model.compiler.lowering import Lowering
from irpnm_model.compiler.model import Requirement
from irpnm_model.compiler.pieces import Piece
from irpnm_model.compiler.reading.data import gathered
from irpnm_model.compiler.reading.derived import Derived
from irpnm_model.compiler.reading.refusals import not_convex_set
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.expression import as_value
from irpnm_model.language.node import brief
from irpnm_model.language.operations import Form, flat
from irpnm_model.language.terms import Atom

# Relative to an argument's offset: above a solve's usual error, and below the tolerance of a row.
_MARGIN, _LEAST_MARGIN = 5e-10, 1e-13  # the second is for an argument without one
DualRule: TypeAlias = Callable[[Array, Array], Any]  # (multiplier, argument) ↦ the user's dual value


class BoundSet(NamedTuple):
    """No piece means that the constraint holds everywhere, or if `empty`, nowhere."""

    piece: Piece | None
    dual: DualRule
    empty: bool = False


def bind_set(requirement: Requirement, lowering: Lowering, build: Callable[[Atom], Function]) -> BoundSet:
    constraint = requirement.constraint
    if requirement.level_sum is not None:
        bound = _bounded_atom(requirement, lowering, build)
    elif isinstance(constraint, Derived) and requirement.sense == "in":
        bound = _membership(
            constraint, constraint.member(build), lowering.form(constraint.lhs), constraint.rows
        )
    else:
        bound = _relation(requirement, lowering)
    if not isinstance(constraint, Derived) or (owner := constraint.origin.owner) is None:
        return bound
    divisor, kept = dense(lowering.data(constraint.origin.divisor)), constraint.kept

    def share(y: Array, z: Array) -> Any:
        dual = np.asarray(bound.dual(y, z))
        dual = dual.reshape(kept) if dual.size == math.prod(kept) else gathered(dual, dual.shape, kept)
        return np.broadcast_to(dual, kept).reshape(owner.shape) / divisor

    return bound._replace(dual=share)


def by_owner(duals: Sequence[tuple[Constraint, Any]]) -> list[tuple[Constraint, Any]]:
    """The dual values of the user's constraints, from those of the parts into which they were read."""
    totals: dict[int, tuple[Constraint, Any]] = {}
    for constraint, dual in duals:
        owner = constraint.origin.owner if isinstance(constraint, Derived) else constraint
        if owner is not None:
            totals[id(owner)] = owner, as_value(totals[id(owner)][1] + dual) if id(owner) in totals else dual
    return list(totals.values())


def _membership(
    constraint: Constraint,
    function: Penalty,
    form: Form,
    rows: slice | Callable[[Array], Array],
    divisor: float = 1.0,
) -> BoundSet:
    """An epigraph, whose bounds are `rows` of its argument. For bounds of data, `rows` gives the duals."""
    if not np.isfinite(form.shift).all():
        raise ModelError(
            f"The bound in {brief(constraint)} must be finite. Leave out the entries that have none."
        )
    # A solution on the edge of a domain must not be rounded to where the user's own formula gives NaN.
    way = getattr(function, "inward", 1.0) * getattr(constraint, "inward", hasattr(function, "inward"))
    margin = way * (_MARGIN * np.abs(form.shift) + _LEAST_MARGIN)
    piece = Piece(function, form.operator, margin - form.shift, [(constraint, function.size)])
    duals = rows if callable(rows) else lambda y: 0.0 - y[rows]
    return BoundSet(piece, lambda y, z: as_value(np.squeeze(duals(y) / divisor)))


def _relation(requirement: Requirement, lowering: Lowering) -> BoundSet:
    constraint, body, sense = requirement.constraint, requirement.body, requirement.sense
    shape, size = constraint.shape, math.prod(constraint.shape)
    if body._varies:
        form = lowering.form(body).spread(body.shape, shape)
    else:
        form = Form(algebra.zero(size, lowering.layout.size), flat(lowering.data(body, infinite=True), shape))
    function: Penalty
    if sense == ">>":
        from irpnm_atoms.penalties.psd import PSDCone

        function, sign = PSDCone(shape[0]), -1.0
    else:
        bound = (
            0.0 if requirement.bound is None else flat(lowering.data(requirement.bound, sense != "=="), shape)
        )
        function = Box(size, -math.inf if sense == "<=" else bound, math.inf if sense == ">=" else bound)
        sign = -1.0 if sense == ">=" or (sense == "==" and requirement.flipped) else 1.0

    def dual(y: Array, z: Array) -> Any:
        return as_value((sign * y + 0.0).reshape(shape))

    if isinstance(function, Box) and (np.any(function.low == math.inf) or np.any(function.high == -math.inf)):
        return BoundSet(None, dual, empty=True)
    if not body._varies:
        return BoundSet(None, dual, empty=function.value(form.shift + np.zeros(size)) > 0)
    return BoundSet(Piece(function, form.operator, -form.shift, [(constraint, size)]), dual)


def _bounded_atom(
    requirement: Requirement, lowering: Lowering, build: Callable[[Atom], Function]
) -> BoundSet:
    """weight·atom ≤ room + Σ factor·(affine term)."""
    constraint, level_sum = requirement.constraint, requirement.level_sum
    assert level_sum is not None
    room, moving = 0.0, []
    for summand, factor in zip(level_sum.summands, level_sum.weights(lowering.data), strict=True):
        if isinstance(summand, Atom) and summand._varies:
            function, form, weight = build(summand), lowering.form(summand.argument), factor
        elif summand._varies:
            moving.append(lowering.form(summand).times(-factor))
        else:
            room -= factor * float(lowering.data(summand, infinite=True).flat[0])
    if weight < 0 and isinstance(function, Smooth):
        function, weight = ScaledSmooth(function, -1.0), -weight
        function = function.inner if function.factor == 1 else function
    if not moving and (
        isinstance(function, Penalty) or _is_square(function) or math.isinf(room) or not weight
    ):
        return _sublevel(constraint, function, form, weight, room)
    if weight < 0 or not function.convex:
        raise not_convex_set(constraint)
    moving.append(Form(algebra.zero(1, form.operator.shape[1]), room))
    bound = Form(algebra.add([part.operator for part in moving]), sum(part.shift for part in moving))
    if weight == 0:
        return _membership(constraint, Box(1, 0.0, math.inf), bound, slice(None))
    return _epigraph(constraint, function, form, bound, weight)


def _epigraph(constraint: Constraint, function: Any, form: Form, bound: Form, weight: float) -> BoundSet:
    if isinstance(function, Smooth) and _is_square(function) and not function.diagonal_hessian:
        form = _as_norm(function, form)[1]
        function = SumSquares(function.size)
    elif isinstance(function, Penalty) and not function.has_prox:
        piece = Piece(function, form.operator, -form.shift, ()).unfolded()
        function, form = piece.function, Form(piece.operator, -piece.offset)
    norms = function.group_weights() if isinstance(function, Penalty) else None
    epigraph: Penalty
    if norms is not None and norms.size == 1 and norms[0] > 0:
        epigraph, weight = NormCones.after(np.zeros(function.size, dtype=np.intp)), weight * float(norms[0])
    else:
        epigraph = Epigraph(function)
    bound = bound.times(1 / weight)
    shift = concatenate([form.shift, bound.shift], [function.size, 1])
    both = Form(algebra.stack([form.operator, bound.operator]), shift)
    return _membership(constraint, epigraph, both, slice(-1, None), weight)


def _sublevel(constraint: Constraint, function: Any, form: Form, weight: float, room: float) -> BoundSet:
    from irpnm_atoms.penalties.sublevel import level_multiplier, sublevel

    counts = isinstance(function, Penalty) and not function.weakly_convex and function.ball(0.0) is not None
    if weight < 0 or not (function.convex or counts):
        raise not_convex_set(constraint)
    if weight == 0 or room == math.inf or room == -math.inf or room < weight * function.lower_bound:
        return BoundSet(
            None,
            lambda y, z: as_value(0.0),
            empty=room == -math.inf or room < (weight and weight * function.lower_bound),
        )
    level, power = room / weight, 1
    if counts:  # a count has no slope, so its bound has no multiplier
        budget = Piece(function.ball(level), form.operator, -form.shift, [(constraint, function.size)])  # type: ignore[attr-defined]
        return BoundSet(budget, lambda y, z: as_value(np.nan))
    if isinstance(function, Smooth):
        function, form = _as_norm(function, form)
        level, power = math.sqrt(level), 2
    piece = Piece(function, form.operator, -form.shift, ())
    piece = piece if piece.function.has_prox else piece.unfolded()
    penalty = piece.function

    def dual(y: Array, z: Array) -> Any:
        if not level > penalty.lower_bound:  # without a strictly feasible point there may be no multiplier
            return as_value(np.nan if y.any() else 0.0)
        return as_value(level_multiplier(penalty, level, z, y) / (weight * power * level ** (power - 1)))

    return BoundSet(
        Piece(sublevel(penalty, level), piece.operator, piece.offset, [(constraint, penalty.size)]), dual
    )


def _is_square(function: Any) -> bool:
    """Whether a smooth function is ½uᵀHu."""
    origin = np.zeros(function.size)
    return function.quadratic and function.value(origin) == 0 and not function.gradient(origin).any()


def _as_norm(function: Smooth, form: Form) -> tuple[Penalty, Form]:
    """A convex quadratic ½uᵀHu as ‖Ru‖², so that its sublevel set is a ball."""
    origin = np.zeros(function.size)
    root = function.hessian(origin).map_eigenvalues(lambda values: np.sqrt(values.clip(0.0) / 2))
    return Norm2.build((function.size,)), form.mapped(algebra.from_matrix(root.matrix()))
