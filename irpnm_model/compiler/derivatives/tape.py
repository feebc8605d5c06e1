"""A smooth expression as a list of steps on the flat vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, dense
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.explicit import Selection
from irpnm_model.compiler.derivatives.differences import OpaqueStep
from irpnm_model.compiler.derivatives.evaluation import ALWAYS_STORED, MOST_DENSE, Evaluation, Line
from irpnm_model.compiler.derivatives.steps import (
    Bilinear,
    EntrywiseStep,
    JoinedStep,
    Linear,
    Rowwise,
    TapeStep,
    Whole,
)
from irpnm_model.compiler.lowering import Lowering
from irpnm_model.language import primitives
from irpnm_model.language.expression import Expression
from irpnm_model.language.node import brief, postorder
from irpnm_model.language.opaque import Opaque
from irpnm_model.language.operations import Concatenation, Form, MatMul
from irpnm_model.language.primitives import COSH, EXP, EXPM1, SINH
from irpnm_model.language.reductions import Reduction
from irpnm_model.language.terms import Atom

_SPARSE_COST, _SPARSE_OVERHEAD = 25, 5e4  # of an entry and of a step of a sparse Jacobian, in dense entries
_GROWTH = 8  # a larger Jacobian is stored if it holds at most so many times the model's own numbers
_SINGULAR = primitives.DIVIDE, primitives.HYPOT, primitives.ARCTAN2
_POLES = primitives.DIVIDE, primitives.POWER  # smooth wherever they are finite

BRANCHING = primitives.MAXIMUM, primitives.MINIMUM
_EXPONENTIALS = EXP, EXPM1, COSH, SINH


class Tape:
    """The `Recording` of an expression, and the `InnerMap` that the solvers see."""

    def __init__(self, root: Expression, lowering: Lowering, build: Callable[[Atom], Any]) -> None:
        self.size, self.unknowns = root.size, lowering.layout.size
        self.data: list[Any] = [None]
        self.lines: list[Line] = []
        self.domains: list[tuple[int, float, Expression]] = []
        self.exponentials: set[int] = set()
        self._singular: list[Expression] = []
        self.may_have_ridges = False
        self.kinks: list[tuple[int, list[int], Any]] = []
        slots: dict[int, int] = {}
        for node in postorder([root], _operands):
            slots[id(node)] = slot = len(self.data)
            self.data.append(None if node._varies else dense(lowering.data(node)))
            if not node._varies:
                continue
            operands = [slots[id(arg)] for arg in _operands(node)] or [0]
            made = partial(_step, node, lowering, build)
            step = made() if node._nonaffine else lowering.kept(("leaf", id(node)), made)
            self.lines.append((slot, step, operands, [operands[place] for place in step.moving]))
            if (edge := _edge(node, self.data[operands[-1]])) > -math.inf:
                self.domains.append((operands[0], edge, node))
            if edge > -math.inf or _singular(node, step, self.data[operands[-1]]):
                self._singular.append(node)
                self.may_have_ridges |= edge > -math.inf or getattr(step, "primitive", None) not in _POLES
            if getattr(step, "primitive", None) in BRANCHING:
                self.kinks.append((slot, operands, node))
            if getattr(step, "primitive", None) in _EXPONENTIALS:
                self.exponentials.add(slot)
        self.opaque = any(isinstance(step, OpaqueStep) for _, step, _, _ in self.lines)
        self.storage = self._storage()
        self.products = [line for line in self.lines if isinstance(line[1], Bilinear)]
        self.factors: Sequence[Array] = self._factors()

    @property
    def singular(self) -> list[str]:
        return [brief(node) for node in self._singular]

    def _factors(self) -> list[Array]:
        if len(self.products) != 1:
            return []
        steps, places = {slot: step for slot, step, operands, _ in self.lines if operands == [0]}, []
        for leaf in map(steps.get, self.products[0][2]):
            if not (isinstance(leaf, Linear) and leaf.shift is None and len(leaf.shape) == 2):
                return []
            if not (isinstance(leaf.operator, Selection) and np.all(leaf.operator.scale == 1)):
                return []
            places.append(leaf.operator.index.reshape(leaf.shape))
        apart = np.bincount(np.concatenate(places, axis=None)).max() == 1
        return [np.ascontiguousarray(places[0].T), places[1]] if apart else []

    def _storage(self) -> str:
        """How the Jacobian is cheapest to hold: "dense", "sparse" or "matrix-free"."""
        widths, n = {0: 1.0}, self.unknowns
        sparse = stored = 0.0
        for slot, step, _, moving in self.lines:
            width = step.width([widths[operand] for operand in moving])
            widths[slot] = width if math.isinf(width) else min(width, n)
            sparse += widths[slot] * step.size
            stored += step.operator.entries if isinstance(step, Linear) and width < math.inf else step.size
        full = float(n) * sum(step.size for _, step, _, _ in self.lines)
        room = max(ALWAYS_STORED, _GROWTH * stored)
        cheap = full <= min(room, _SPARSE_COST * sparse + _SPARSE_OVERHEAD * len(self.lines))
        if cheap and (n <= MOST_DENSE or (sparse < math.inf and n * n <= full)):
            return "dense"
        return "sparse" if sparse <= room else "matrix-free"

    @cached_property
    def leaf_tangents(self) -> dict[int, Any]:
        """The Jacobians of the affine subexpressions, which are the same at every point."""
        leaves = [
            (slot, step) for slot, step, args, _ in self.lines if args == [0] and isinstance(step, Linear)
        ]
        if self.storage == "sparse":
            return {slot: step.matrices([])[0] for slot, step in leaves}
        return {slot: step.tangents for slot, step in leaves}

    def at(self, x: Array) -> Evaluation:
        return Evaluation(self, x)


def _operands(node: Expression) -> Sequence[Expression]:
    if not node._nonaffine:
        return ()
    if isinstance(node, Concatenation | Opaque) or hasattr(node, "primitive"):
        return node._args
    return [arg for arg in node._args if arg._varies]


def _edge(node: Any, last: Array | None) -> float:
    """What the node's first operand must exceed."""
    primitive = getattr(node, "primitive", None) if node._nonaffine and node._args[0]._varies else None
    if primitive is primitives.POWER and (last is None or np.any(last % 1)):
        return 0.0
    return -math.inf if primitive is None else primitive.above


def _singular(node: Any, step: TapeStep, last: Array | None) -> bool:
    """Whether it has a pole, a kink or a tip."""
    if isinstance(step, OpaqueStep):
        return True  # nothing is known of it
    if isinstance(step, Whole):
        return not (step.function.full_domain and step.function.twice_differentiable)
    if not isinstance(step, EntrywiseStep):
        return isinstance(step, Rowwise) and node.kind == "norm"
    if step.primitive is primitives.POWER:
        return last is not None and bool(np.any(last < 0))
    return step.primitive.kinked or (
        step.primitive in _SINGULAR and (last is None or node.primitive is not primitives.DIVIDE)
    )


def _step(node: Any, lowering: Lowering, build: Callable[[Atom], Any]) -> TapeStep:
    if not node._nonaffine:
        form = lowering.form(node)
        return Linear(algebra.settle(form.operator), form.shift, [(lowering.layout.size,)], [0], node.shape)
    operands = _operands(node)
    layout = [arg.shape for arg in operands], [i for i, arg in enumerate(operands) if arg._varies], node.shape
    if hasattr(node, "primitive"):
        return EntrywiseStep(node.primitive, *layout)
    if isinstance(node, Concatenation):
        return JoinedStep(*layout)
    if isinstance(node, Opaque):
        return OpaqueStep(node.map, *layout)
    if isinstance(node, Atom):
        return Whole(build(node), *layout)
    if isinstance(node, Reduction):
        return Rowwise(node, *layout)
    if isinstance(node, MatMul) and len(operands) == 2:
        return Bilinear(*layout)
    form = node._lower(*(Form(Selection(a.size), 0.0) if a._varies else lowering.data(a) for a in node._args))
    return Linear(form.operator, form.shift, *layout)
