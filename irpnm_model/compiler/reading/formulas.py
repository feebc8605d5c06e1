"""An entrywise function of one affine expression, as a formula atom."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

from irpnm_atoms.arrays import Shape
from irpnm_atoms.errors import AssumptionError
from irpnm_atoms.function import Function
from irpnm_atoms.imports import imported
from irpnm_model.compiler.reading.data import Data, datum, peeled_once, spread
from irpnm_model.compiler.reading.facts import Facts, Memo, nonaffine, varying
from irpnm_model.compiler.reading.substitution import rebuilt
from irpnm_model.language.entrywise import Applied
from irpnm_model.language.expression import Expression
from irpnm_model.language.operations import Concatenation
from irpnm_model.language.primitives import LOG1P, POWER
from irpnm_model.language.terms import Atom, atom

_LONGEST = 200  # nodes, with repeats: beyond this a symbolic derivative takes longer than a solve


class Sources:
    """`of(node)` is the affine expression of which the node is an entrywise function, if there is one."""

    def __init__(self, facts: Facts) -> None:
        self.facts = facts
        self._found: Memo[tuple[Expression, int] | None] = Memo(self._source, self._children)

    def of(self, node: Expression) -> Expression | None:
        found = self._found(node)
        return found and found[0]

    @staticmethod
    def _children(node: Expression) -> Sequence[Expression]:
        return nonaffine(node) if _has_formula(node) else ()

    def _source(self, node: Expression) -> tuple[Expression, int] | None:
        if not node._nonaffine:
            return node, 1
        parts = [self._found(arg) for arg in varying(node)] if _has_formula(node) else [None]
        source, length = None, 1
        for part in parts:
            source = part and (part[0] if source is None else self.shared(source, part[0]))
            if source is None or part is None:
                return None
            length += part[1]
        return (source, length) if source is not None and length <= _LONGEST else None

    def shared(self, a: Expression, b: Expression) -> Expression | None:
        """The outermost expression from which both arise by scaling and shifting entries."""
        inside = {self.facts.key(layer) for layer in _layers(b)}
        return next((layer for layer in _layers(a) if self.facts.key(layer) in inside), None)


def _has_formula(node: Expression) -> bool:
    return hasattr(node, "primitive") and node.primitive.symbolic is not None


def _layers(node: Expression) -> list[Expression]:
    found = [node]
    while (step := peeled_once(found[-1])) is not None:
        found.append(step[0])
    return found


class _WrittenOut:
    """Builds a smooth atom from a formula that allows it, and a penalty from any other."""

    def __init__(self, formula: Any) -> None:
        self.formula = formula

    def build(self, shape: Shape, /, **constants: Any) -> Function:
        from irpnm_atoms.symbolic.penalty import FormulaPenalty
        from irpnm_atoms.symbolic.smooth import FormulaSmooth

        try:
            return FormulaSmooth.of(self.formula, shape, constants)
        except AssumptionError:
            return FormulaPenalty.of(self.formula, shape, constants)


@lru_cache(maxsize=64)
def _kind(written: Any, names: tuple[str, ...], convex: bool) -> _WrittenOut:
    from irpnm_atoms.symbolic.formula import Formula

    return _WrittenOut(Formula(written, names, (-math.inf, math.inf), convex=convex))


def formula_atom(
    root: Expression, source: Expression | None, weights: Data, convex: bool, facts: Facts
) -> tuple[Atom, list[Expression]]:
    """Σ weights·root, and the nodes whose argument is under no root or logarithm of the formula any more.

    `convex` says that the rules of composition have shown it to be so.
    """
    if source is None:
        raise AssumptionError("the formula is too long")
    sympy = imported("sympy")

    from irpnm_atoms.symbolic.calculus import U
    from irpnm_atoms.symbolic.formula import constant

    names: dict[Any, str] = {}
    constants: dict[str, Data] = {}

    def children(node: Expression) -> Sequence[Expression]:
        return node._args if node._varies and not facts.same(node, source) else ()

    def rule(node: Any) -> Any:
        if not node._varies:
            value = datum(node, root.shape)
            if isinstance(value, float):
                exact = sympy.Rational(repr(value))
                return exact if max(abs(exact.p), exact.q) <= 10**6 else sympy.Float(value, 17)
            name = names.setdefault(facts.token(value), f"c{len(names) + 1}")
            constants[name] = value
            return constant(name)
        parts = [written(arg) for arg in children(node)]
        return node.primitive.symbolic(sympy, *parts) if parts else U

    written: Memo[Any] = Memo(rule, children)
    if not written(root).has(U):
        raise AssumptionError("the formula does not depend on its argument")
    kind = _kind(written(root), tuple(constants), convex)
    term = atom("formula", kind, spread(source, root.shape), weights=weights, **constants)
    term._set(_shown=root)
    restricted = [power.base for power in written(root).atoms(sympy.Pow) if not power.exp.is_integer]
    restricted += [log.args[0] for log in written(root).atoms(sympy.log)]
    applied = [node for node, _ in written.values() if isinstance(node, Applied) and children(node)]
    return term, [n for n in applied if written(n._args[0]) + int(n.primitive is LOG1P) not in restricted]


def _parts(root: Expression, source: Expression, facts: Facts) -> list[Any]:
    """The operations of a formula, its source and its data, in postfix order."""
    if not root._varies or facts.same(root, source):
        return [root]
    return [part for arg in root._args for part in _parts(arg, source, facts)] + [root]


def outline(root: Expression, source: Expression, facts: Facts) -> Hashable:
    """Equal for formulas that differ only in their source and in constants other than exponents."""

    def own(part: Any) -> Hashable:
        if not part._varies or facts.same(part, source):
            return part._varies
        exponent = part._args[1] if part.primitive is POWER and not part._args[1]._varies else None
        return part.primitive, exponent and facts.key(exponent)

    return tuple(map(own, _parts(root, source, facts)))


def stacked(formulas: Sequence[tuple[Expression, Expression]], facts: Facts) -> Expression:
    """Formulas of one outline, each with its source, as one formula of a long vector."""
    roots, sources = zip(*formulas, strict=True)

    def joined(parts: Sequence[Expression]) -> Expression:
        if all(facts.same(part, parts[0]) and not (part.shape or part._varies) for part in parts):
            return parts[0]
        return Concatenation([spread(part, root.shape) for part, root in zip(parts, roots, strict=True)])

    source, operands = joined(sources), []
    for parts in zip(*(_parts(root, own, facts) for root, own in formulas), strict=True):
        if not parts[0]._varies or facts.same(parts[0], sources[0]):
            operands.append(source if parts[0]._varies else joined(parts))
            continue
        args = [operands.pop() for _ in parts[0]._args][::-1]
        operands.append(rebuilt(parts[0], args, source.shape))
    return operands[0]
