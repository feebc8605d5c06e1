"""Constraints as indicator functions, and their multipliers with CVXPY's signs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import AssumptionError
from irpnm_atoms.function import Function
from irpnm_atoms.maps import algebra
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.box import Box
from irpnm_atoms.smooth.base import Smooth
from irpnm_model.compiler.lowering import Lowering
from irpnm_model.compiler.model import Requirement, not_convex_set
from irpnm_model.compiler.pieces import Piece
from irpnm_model.language.expression import as_value
from irpnm_model.language.node import brief
from irpnm_model.language.operations import Form, flat
from irpnm_model.language.terms import Atom

DualRule: TypeAlias = Callable[[Array, Array], Any]  # (multiplier, argument) ↦ the user's dual value


class BoundSet(NamedTuple):
    """No piece means that the constraint holds everywhere, or if `empty`, nowhere."""

    piece: Piece | None
    dual: DualRule
    empty: bool = False


def bind_set(requirement: Requirement, lowering: Lowering, build: Callable[[Atom], Function]) -> BoundSet:
    if requirement.level_sum is not None:
        return _sublevel(requirement, lowering, build)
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


def _sublevel(requirement: Requirement, lowering: Lowering, build: Callable[[Atom], Function]) -> BoundSet:
    from irpnm_atoms.penalties.sublevel import sublevel

    constraint, atom, level_sum = requirement.constraint, requirement.body, requirement.level_sum
    assert level_sum is not None and isinstance(atom, Atom)
    weight = room = 0.0
    for summand, factor in zip(level_sum.summands, level_sum.weights(lowering.data), strict=True):
        if summand is atom:
            weight = factor
        else:
            room -= factor * float(lowering.data(summand, infinite=True).flat[0])
    function, form = build(atom), lowering.form(atom.argument)
    counts = isinstance(function, Penalty) and not function.weakly_convex and function.ball(0.0) is not None
    if weight < 0 or not (function.convex or counts):
        raise not_convex_set(constraint)
    if weight == 0 or room == math.inf or room < weight * function.lower_bound:
        return BoundSet(
            None, lambda y, z: as_value(0.0), empty=room < (weight and weight * function.lower_bound)
        )
    level, power = room / weight, 1
    if counts:  # a count has no slope, so its bound has no multiplier
        budget = Piece(function.ball(level), form.operator, -form.shift, [(constraint, function.size)])  # type: ignore[attr-defined]
        return BoundSet(budget, lambda y, z: as_value(np.nan))
    if isinstance(function, Smooth):
        function, form = _as_norm(requirement, function, form)
        level, power = math.sqrt(level), 2
    piece = Piece(function, form.operator, -form.shift, ())
    piece = piece if piece.function.has_prox else piece.unfolded()
    penalty = piece.function

    def dual(y: Array, z: Array) -> Any:
        # y is the multiplier times a subgradient, whose product with z is the growth along z.
        growth = (penalty.value((1 + 1e-6) * z) ** power - penalty.value((1 - 1e-6) * z) ** power) / 2e-6
        return as_value(
            max(0.0, float(y @ z)) / (weight * growth) if growth > 0 else np.nan if y.any() else 0.0
        )

    return BoundSet(
        Piece(sublevel(penalty, level), piece.operator, piece.offset, [(constraint, penalty.size)]), dual
    )


def _as_norm(requirement: Requirement, function: Smooth, form: Form) -> tuple[Penalty, Form]:
    """A convex quadratic ½uᵀHu as ‖Ru‖², so that its sublevel set is a ball."""
    from irpnm_atoms.penalties.group_norm import Norm2

    origin = np.zeros(function.size)
    if not function.quadratic or function.value(origin) != 0 or function.gradient(origin).any():
        raise AssumptionError(
            f"The constraint {brief(requirement.constraint)} bounds a smooth atom, and its set has no cheap "
            "projection. Norms, other convex penalties and convex quadratics can be bounded. Move this atom "
            "into the objective with a weight, and vary the weight with Problem.path."
        )
    root = function.hessian(origin).map_eigenvalues(lambda values: np.sqrt(values.clip(0.0) / 2))
    return Norm2.build((function.size,)), form.mapped(algebra.from_matrix(root.matrix()))
