"""A geometric programme, which is convex in the logarithms of its variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, dense, per_entry
from irpnm_atoms.errors import AssumptionError
from irpnm_model.compiler.lowering import Layout, Lowering
from irpnm_model.compiler.reading.context import Context, Note
from irpnm_model.compiler.reading.curvature import AFFINE, CONCAVE, CONVEX
from irpnm_model.compiler.reading.data import spread, times, unscaled
from irpnm_model.compiler.reading.equivalents import written_out
from irpnm_model.compiler.reading.expansion import is_linear
from irpnm_model.compiler.reading.facts import Memo, varying
from irpnm_model.compiler.reading.substitution import rebuilt
from irpnm_model.language import primitives as p
from irpnm_model.language.constraints import Constraint, compare
from irpnm_model.language.entrywise import exp
from irpnm_model.language.expression import Expression, as_expression, called
from irpnm_model.language.leaves import Variable
from irpnm_model.language.node import brief, postorder
from irpnm_model.language.operations import Add, Concatenation, MatMul
from irpnm_model.language.perspectives import GEO_MEAN, POWER_OVER
from irpnm_model.language.reductions import Reduction, logsumexp
from irpnm_model.language.shaping import multiply
from irpnm_model.language.terms import Atom

# log f from the logarithms of its arguments, but for exponents, which come as they are.
_IN_LOGARITHMS: dict[p.Primitive, Any] = {
    p.MULTIPLY: lambda a, b: a + b,
    p.DIVIDE: lambda a, b: a - b,
    p.POWER: multiply,
    p.SQUARE: lambda a: 2 * a,
    p.SQRT: lambda a: a / 2,
    p.INV_POS: lambda a: -a,
    p.ABS: lambda a: a,
    p.EXP: np.exp,
    p.LOG: np.log,
    p.MAXIMUM: np.maximum,
    p.MINIMUM: np.minimum,
    p.HYPOT: lambda a, b: np.logaddexp(2 * a, 2 * b) / 2,
    GEO_MEAN: lambda a, b, share: multiply(share, a) + multiply(1 - share, b),
    POWER_OVER: lambda a, b, power: multiply(power, a) + multiply(1 - power, b),
}
_EXPONENT = {p.POWER: 1, GEO_MEAN: 2, POWER_OVER: 2}  # its place among the arguments
_SIDES = {"<=": (CONVEX, CONCAVE), ">=": (CONCAVE, CONVEX), "==": (AFFINE, AFFINE)}


class NotGeometric(AssumptionError):
    """Its text is the reason."""


class LogVariable(Variable):
    """The logarithm of a positive variable, whose id and place in the flat vector it takes."""

    positive: Variable

    def __init__(self, positive: Variable) -> None:
        super().__init__(positive.shape, name=f"log({positive.name})", symmetric=positive.symmetric)
        self._set(id=positive.id, positive=positive)

    @property
    def _start(self) -> Array | None:  # type: ignore[override]
        return None if self.positive._start is None else np.log(self.positive._start)


def is_convex_as_written(objective: Expression, constraints: Sequence[Constraint]) -> bool:
    fits = Context(constraints).composition.fits
    sides = [zip(c._args, _SIDES.get(c.sense, _SIDES["=="]), strict=True) for c in constraints]
    return fits(objective, CONVEX) and all(fits(side, sense) for pair in sides for side, sense in pair)


class Logarithms:
    """The model in u = log x. Its objective is side·log(side·f), for the f of one sign that was minimised.

    `stated` pairs each of the user's constraints with its form in u, or with None if every x > 0 meets it.
    """

    def __init__(
        self, objective: Expression, constraints: Sequence[Constraint], variables: Sequence[Variable]
    ):
        for variable in variables:
            if not variable.pos:
                raise NotGeometric(f"{variable.name} is not declared with pos=True")
        self._context = Context(())
        self.premises = self._context.facts.premises
        self.variables = [LogVariable(variable) for variable in variables]
        self._by_id = {variable.id: variable for variable in self.variables}
        self._log: Memo[Expression] = Memo(self._logarithm, lambda n: () if self._sums(n) else varying(n))
        self.side, self.objective = 0.0, objective
        if objective._varies:
            scale, core = unscaled(objective)
            self.side = -1.0 if self._context.facts.sign(scale) < 0 else 1.0
            positive = as_expression(times(times(self.side, scale), core))
            self.objective = times(self.side, self._checked(positive, int(self.side)))
        self.stated = [(constraint, self._constraint(constraint)) for constraint in constraints]
        self.constraints = [own for _, own in self.stated if own is not None]
        names = ", ".join(f"{v.positive.name} = exp({v.name})" for v in self.variables)
        self.notes = [
            Note("geometric programme", objective, f"its logarithm, after the change of variables {names}")
        ]
        self.notes += [Note("geometric programme", c, own) for c, own in self.stated if own is not None]

    def value(self, minimised: float) -> float:
        """f, from the value of the objective in u."""
        with np.errstate(over="ignore"):
            return self.side * float(np.exp(self.side * minimised)) if self.side else minimised

    def of_exponentials(self, root: Expression) -> Expression:
        """An expression of x as one of u."""

        def rule(node: Expression) -> Expression:
            if isinstance(node, Variable):
                return exp(self._by_id[node.id]) if node.id in self._by_id else node
            return rebuilt(node, [copies(arg) if arg._varies else arg for arg in node._args])

        copies: Memo[Expression] = Memo(rule, varying)
        return copies(root) if root._varies else root

    def _constraint(self, constraint: Constraint) -> Constraint | None:
        if constraint.sense not in _SIDES:
            raise NotGeometric(f"{brief(constraint)} does not compare entries")
        sides, facts = list(zip(constraint._args, _SIDES[constraint.sense], strict=True)), self._context.facts
        if any(
            sense == CONVEX and not side._varies and facts.holds(side, lambda v: v <= 0)
            for side, sense in sides
        ):
            self._log(max(constraint._args, key=lambda side: side._varies))  # which shows it to be positive
            return None
        return compare(constraint.sense, *(self._checked(side, sense) for side, sense in sides))

    def _checked(self, node: Expression, sense: int) -> Expression:
        if not (node._varies or node._parametric) and sense != AFFINE and np.all(node.value >= 0):
            with np.errstate(divide="ignore"):  # a bound may be 0 or infinite
                return as_expression(np.log(node.value), infinite=True)
        if not self._context.composition.fits(found := self._log(node), sense):
            kind = {CONVEX: "convex", CONCAVE: "concave", AFFINE: "affine"}[sense]
            raise NotGeometric(f"the logarithm of {brief(node)} is not {kind} in those of the variables")
        return found

    def _logarithm(self, node: Any) -> Expression:
        if not node._varies:
            if not self._context.facts.positive(node):
                raise NotGeometric(f"{brief(node)} is not positive")
            return np.log(node) if node._parametric else as_expression(np.log(node.value))
        if isinstance(node, Variable):
            return self._by_id[node.id]
        if self._sums(node):
            return self._of_sum(node)
        primitive: Any = getattr(node, "primitive", None)
        place = _EXPONENT.get(primitive)
        if primitive in _IN_LOGARITHMS and not (place and node._args[place]._varies):
            logs = [
                arg if i == place else spread(self._log(arg), node.shape) for i, arg in enumerate(node._args)
            ]
            return _IN_LOGARITHMS[primitive](*logs)
        if isinstance(node, Reduction) and node.kind in ("max", "min"):
            return rebuilt(node, [self._log(node.argument)])
        if (norm := self._context.equivalents.norm(node)) is not None:
            inner = self._log(norm.argument)
            reduced = (
                inner.max(norm.axes) if norm.p == math.inf else logsumexp(norm.p * inner, norm.axes) / norm.p
            )
            return reduced.reshape(node.shape)
        if isinstance(node, Atom) and (written := written_out(node)) is not None:
            return self._log(written)
        if isinstance(node, MatMul) and max(arg.ndim for arg in node._args) <= 2:
            left, right = node._args
            inner = left.shape[-1]
            terms = multiply(left.reshape(-1, inner, 1), right.reshape(1, inner, -1))
            return self._log(terms.sum(1).reshape(node.shape))
        raise NotGeometric(f"{brief(node)} is no sum, product, power or maximum of positive terms")

    @staticmethod
    def _sums(node: Expression) -> bool:
        """Whether it is linear in its operands, with plain numbers for coefficients."""
        plain = isinstance(node, Add | Concatenation) or not any(
            a._parametric and not a._varies for a in node._args
        )
        return node._varies and plain and is_linear(node)

    def _of_sum(self, root: Expression) -> Expression:
        """The root is M·terms + c, and each of its entries becomes the logsumexp over a row of that."""
        nodes = list(postorder([root], lambda node: node._args if self._sums(node) else ()))
        terms = [node for node in nodes if (node._varies or node._parametric) and not self._sums(node)]
        copies: dict[int, Any] = {id(term): Variable(term.shape, name="") for term in terms}
        lowering = Lowering(Layout(list(copies.values())))
        for node in filter(self._sums, nodes):
            copies[id(node)] = rebuilt(node, [copies.get(id(arg), arg) for arg in node._args])
        operator, shift = lowering.form(copies[id(root)])
        rows = sp.hstack(
            [sp.csr_array(operator.matrix()), sp.csr_array(per_entry(shift, root.size)[:, None])]
        )
        rows = sp.csr_array(rows)
        rows.eliminate_zeros()
        lengths = np.diff(rows.indptr)
        if not (lengths.all() and np.all(rows.data > 0)):
            raise NotGeometric(f"{brief(root)} is not a sum of positive terms")
        logs = Concatenation([*map(self._log, terms), as_expression(0.0)])
        parts, order = [], np.argsort(lengths, kind="stable")
        for length in np.unique(lengths):
            places = rows.indptr[np.flatnonzero(lengths == length), None] + np.arange(length)
            exponents = logs[rows.indices[places]] + np.log(dense(rows.data)[places])
            parts.append(exponents[:, 0] if length == 1 else logsumexp(exponents, 1))
        found = (parts[0] if len(parts) == 1 else Concatenation(parts)[np.argsort(order)]).reshape(root.shape)
        return called("log", found, root)
