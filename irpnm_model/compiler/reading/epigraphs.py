"""Replaces convex and concave subexpressions by new variables, and the sets that tie the two together."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Shape
from irpnm_atoms.epigraphs.entrywise import EntrywiseEpigraph
from irpnm_atoms.epigraphs.norms import NormCones
from irpnm_atoms.grouping import partition
from irpnm_atoms.penalties.balls import Balls
from irpnm_atoms.penalties.box import Box
from irpnm_atoms.smooth.log_sum_exp import LogSumExp
from irpnm_model.catalogue.smooth import poisson
from irpnm_model.compiler.lowering import Auxiliary
from irpnm_model.compiler.reading.curvature import Composition
from irpnm_model.compiler.reading.data import Data, addends, datum, over, spread, times
from irpnm_model.compiler.reading.derived import ONE, Bound, Derived, Origin
from irpnm_model.compiler.reading.expansion import is_linear
from irpnm_model.compiler.reading.facts import Memo, nonaffine
from irpnm_model.compiler.reading.families import CONES, HALF_LINE
from irpnm_model.compiler.reading.spellings import Reading
from irpnm_model.compiler.reading.substitution import is_smooth, rebuilt, substituted
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.entrywise import Applied, square, where
from irpnm_model.language.expression import Expression, as_expression
from irpnm_model.language.leaves import Variable
from irpnm_model.language.matrix_functions import MatrixFunction
from irpnm_model.language.perspectives import REL_ENTR
from irpnm_model.language.reductions import Reduction
from irpnm_model.language.shaping import concatenate, picked, stack
from irpnm_model.language.terms import Atom, atom

_FEW_TERMS = 32  # of a logsumexp: up to here a variable for each costs less than a set that cannot be stacked


def rows_of(node: Reduction, argument: Expression) -> Expression:
    """An argument of the reduction, with one row for each entry of the result."""
    return picked(argument, node.rows(), ("rows(", ")"))


def log_sum_exp_atom(node: Reduction, argument: Expression, weights: Data = None) -> Atom:
    last = node.axes == (argument.ndim - 1,) and argument.ndim <= 2
    if weights is not None:
        weights = np.ravel(weights)
    return atom("logsumexp", LogSumExp, argument if last else rows_of(node, argument), weights=weights)


class Epigraphs:
    """`stand_in(node)` is affine. It can equal the node, and cannot lie below it if the node is convex, nor
    above it if it is concave. `variables` and `constraints` collect what that takes."""

    def __init__(self, composition: Composition) -> None:
        self.composition, self.facts = composition, composition.facts
        self.variables: list[Variable] = []
        self.constraints: list[Constraint] = []
        self._known: dict[int, Expression] = {}
        self._stand_ins: Memo[Expression] = Memo(
            self._stand_in, lambda n: nonaffine(n) if is_linear(n) else ()
        )
        self._untied: deque[Callable[[], Any]] = deque()  # for each new variable, what states its set
        self._tying = False
        # In a nonlinear model, a smooth function's graph is a row to linearise. A projection costs far more.
        self.as_rows = self.projected = False

    def stand_in(self, node: Expression) -> Expression:
        """The sets are stated from a queue, since recursion would not reach the end of a long chain."""
        outermost, self._tying = not self._tying, True
        try:
            found = self._stand_ins(node)
            while outermost and self._untied:
                self._untied.popleft()()
        finally:
            self._tying = not outermost
        return found

    def fresh(self, shape: Shape) -> Variable:
        self.variables.append(Auxiliary(shape, name=f"τ{len(self.variables) + 1}"))
        return self.variables[-1]

    def _stand_in(self, node: Expression) -> Expression:
        if not node._nonaffine:
            return node
        if is_linear(node):
            return rebuilt(node, [self.stand_in(arg) for arg in node._args])
        sense, through = self.composition.curvature(node)
        if through is not None:
            return self.stand_in(through)
        key = self.facts.key(node)
        if key not in self._known:
            self._known[key] = self._bound(node, sense)
        return self._known[key]

    def _bound(self, node: Expression, sense: int) -> Expression:
        if isinstance(node, MatrixFunction):
            t, constraints = node.graph(self.fresh)
            for part in constraints:
                self._add(part.lhs, part.rhs, part.sense, Origin(node <= t, False), part.shape)
            return t
        t = self.fresh(node.shape)
        self._untied.append(lambda: self._tie(node, sense, t))
        return t

    def _tie(self, node: Expression, sense: int, t: Expression) -> None:
        source = Origin(node <= t if sense > 0 else node >= t, False)
        if isinstance(node, Applied) and node.primitive in CONES:
            args = [self.stand_in(arg) for arg in node._args]
            if node.primitive is REL_ENTR:
                args = self._off_zeros(args[0], args[1], node.shape, source)
            cones = CONES[node.primitive](t, *args)
            self._member(cones.argument, source, node.shape, lambda build: build(cones), slice(None))
        else:
            self.require(node, float(sense), times(float(-sense), t), source)

    def _off_zeros(self, x: Expression, y: Expression, shape: Shape, source: Origin) -> list[Expression]:
        """x·log(x/0) is 0 at x = 0 and infinite elsewhere. A cone would have no interior there."""
        if y._varies or y._parametric or np.all(y.value):
            return [x, y]
        x, zero = spread(x, shape), spread(np.asarray(y.value) == 0, shape)
        self._add(x[zero], as_expression(0.0), "==", source, x[zero].shape)
        return [where(zero, 1.0, x), where(zero, 1.0, y)]

    def constrain(self, constraint: Constraint, body: Expression) -> None:
        """States body ≤ 0 for a convex body, with no new variable if it has only one nonlinear term."""
        terms = addends(body)
        curved = [term for term in terms if term[1]._nonaffine]
        if len(curved) > 1 and (squares := self._sum_of_squares(curved, body.shape)) is not None:
            terms, curved = [term for term in terms if not term[1]._nonaffine], [(1.0, squares)]
        if len(curved) == 1 and curved[0][1].size == body.size:
            weight, node = curved[0]
            rest = sum(times(w, part) for w, part in terms if not part._nonaffine)
            if node.shape == body.shape and self._balls(node, weight, as_expression(rest), constraint):
                return None
            if (through := self.composition.curvature(node).through) is not None:
                return self.constrain(constraint, times(weight, through) + rest)
            plain = node.shape == body.shape and not is_linear(node)
            if plain and self.require(node, weight, rest, Origin(constraint)):
                return None
        return self.relate(self.stand_in(body), as_expression(0.0), Origin(constraint), body.shape)

    def _sum_of_squares(self, terms: Sequence[tuple[Data, Expression]], shape: Shape) -> Expression | None:
        """a² + b² as a sum along an axis, in which form data above it make a ball."""
        found = [self.composition.equivalents.entry_powers(node, (), weight) for weight, node in terms]
        squared = [
            spread(each.argument, shape)
            for each in found
            if each and each.p == 2 and not each.argument._nonaffine
        ]
        return square(stack(squared)).sum(0) if len(squared) == len(terms) else None

    def _balls(self, node: Expression, weight: Data, rest: Expression, constraint: Constraint) -> bool:
        """Euclidean norms along axes, or their squares, under data are balls, which keep a cheap prox."""
        equivalents = self.composition.equivalents
        root = equivalents.norm(node)
        found = root or equivalents.powers(node)
        if not (found and found.p == 2 and found.axes) or found.argument._nonaffine:
            return False
        if rest._varies or rest._parametric or isinstance(weight, Expression) or not np.all(weight > 0):
            return False
        bound = spread(-datum(rest, node.shape) / weight, node.shape)
        if not np.all((bound > 0) & (bound < math.inf)):
            return False
        u, radii = found.argument, bound if root else np.sqrt(bound)
        kept = [1 if axis in found.axes else size for axis, size in enumerate(u.shape)]
        labels = np.broadcast_to(np.arange(node.size).reshape(kept), u.shape).ravel()
        balls = Balls(partition(labels), np.ravel(radii))
        source = Origin(constraint, divisor=as_expression(weight if root else 2 * weight * radii))
        self._member(u, source, node.shape, lambda build: balls, balls.parts.norms)
        return True

    def require(self, node: Expression, weight: Data, rest: Data, source: Origin) -> bool:
        """States weight·node + rest ≤ 0 for one convex function. False if that takes a stand-in."""
        if self.as_rows and (smooth := self._smooth_in_stand_ins(node)) is not None:
            left, zero = times(weight, smooth) + as_expression(rest), as_expression(0.0)
            self._add(left, zero, "<=", source, node.shape, _linearised=True)
            return True
        reading = None
        if isinstance(node, Atom | Reduction):
            side = float(self.composition.curvature(node).sense)
        else:
            reading = self.composition.spellings.read(node).in_own_units(self.facts)
            if reading.family.term is None:
                return False
            side, rest = reading.scale, times(weight, reading.offset) + as_expression(rest)
        divisor = times(weight, side)
        if not self.facts.positive(divisor):
            if source.owned or reading is None:
                return False
            t = self.fresh(node.shape)  # for the function alone, as its scale has zeros
            self._entrywise(reading, node.shape, t, source)
            self.relate(times(divisor, t) + rest, as_expression(0.0), source, node.shape)
            return True
        bound, source = over(-as_expression(rest), divisor), source._replace(divisor=as_expression(divisor))
        if reading is not None:
            self._entrywise(reading, node.shape, bound, source)
        elif isinstance(node, Reduction):
            self._rowwise(node, bound, source)
        else:
            self.projected |= is_smooth(node, self.composition)
            self.relate(times(side, self.flattened(node)), bound, source, ())
        return True

    def _smooth_in_stand_ins(self, node: Expression) -> Expression | None:
        """The node with stand-ins for its kinked parts; None if it has a kink, a tip or an edge itself."""
        composition = self.composition
        if isinstance(node, Atom | Reduction):
            smooth = is_smooth(node, composition) or getattr(node, "kind", None) == "logsumexp"
            return self.flattened(node) if smooth else None
        r = composition.spellings.read(node)
        if r.family.term is None or not r.family.smooth(r.constant):
            return None
        outer = substituted(node, r.argument, Variable(r.argument.shape), self.facts)
        if composition.may_end_on_edge(outer) or composition.kink(outer) is not None:
            return None
        return substituted(node, r.argument, self.stand_in(r.argument), self.facts)

    def flattened(self, node: Any) -> Expression:
        """An atom or a reduction, on the stand-in of its argument."""
        if not node.argument._nonaffine:
            return node
        return rebuilt(node, [self.stand_in(node.argument), *node._args[1:]])

    def relate(self, left: Expression, right: Expression, source: Origin, kept: Shape) -> None:
        self._add(left, right, "<=", source, kept)

    def keep_above(self, u: Expression, low: float) -> None:
        """States the domain u ≥ low, for a concave u."""
        body, source = self.stand_in(u) - low, Origin(u >= low, False)
        inward = float(u._nonaffine)  # an affine one is moved inside after the solve
        self._member(
            body, source, u.shape, lambda build: Box(u.size, 0.0, math.inf), slice(None), inward=inward
        )

    def _add(
        self, left: Expression, right: Expression, sense: str, source: Origin, kept: Shape, **more: Any
    ) -> None:
        derived, shape = Derived(), np.broadcast_shapes(left.shape, right.shape, () if more else kept)
        sides = [spread(side, shape) if side._varies else side for side in (left, right)]
        derived._set(_args=tuple(sides), sense=sense, shape=shape, origin=source, kept=kept, **more)
        self.constraints.append(derived)

    def _member(
        self, body: Expression, source: Origin, kept: Shape, member: Any, rows: Bound, **more: Any
    ) -> None:
        self._add(body.ravel(), as_expression(0.0), "in", source, kept, member=member, rows=rows, **more)

    def _entrywise(self, r: Reading, shape: Shape, bound: Expression, source: Origin) -> None:
        u = spread(self.stand_in(r.argument), shape)
        if (slopes := r.family.slopes(r.constant)) is not None:
            for slope in slopes:
                self.relate(as_expression(times(slope, u)), bound, source, shape)
            return
        assert r.family.term is not None
        term = r.family.term(u, r.constant, None)
        self.projected = True
        pairs = stack([term.argument, spread(bound, shape)], axis=-1)
        # A margin would understate a rising function, and an affine argument is moved inside after the solve.
        inward = float(r.argument._nonaffine or not (r.family is HALF_LINE and r.constant > 1))
        self._member(
            pairs,
            source,
            shape,
            lambda build: EntrywiseEpigraph(build(term)),
            slice(1, None, 2),
            inward=inward,
        )

    def _rowwise(self, node: Reduction, bound: Expression, source: Origin) -> None:
        u, bound = self.stand_in(node.argument), spread(bound, node.shape)
        column = bound.reshape(node.kept)
        if node.kind == "max" or node.p == math.inf:
            for side in (u,) if node.kind == "max" else (u, -u):
                self.relate(side, column, source, node.kept)
        elif node.kind == "norm":
            labels = np.broadcast_to(np.arange(node.size).reshape(node.kept), u.shape).ravel()
            cones, body = NormCones.after(labels, node.p), concatenate([u, bound], axis=None)
            self._member(body, source, node.shape, lambda build: cones, slice(u.size, None))
        # At a solution the shares sum to 1, so their limit has the multiplier that the bound has.
        elif node.size == 1 and u.size > _FEW_TERMS:
            self.relate(poisson(u - bound.reshape(()), 0.0), ONE, source, ())
        else:
            shares = self.stand_in(np.exp(u - spread(column, u.shape))).sum(node.axes, keepdims=True)
            self.relate(shares, as_expression(1.0), source, node.kept)
