"""Copies of an expression on other operands, by which a Huber loss keeps its atom on a nonlinear map."""

from __future__ import annotations

from collections.abc import Sequence

from irpnm_atoms.arrays import Shape
from irpnm_atoms.smooth.base import Smooth
from irpnm_model.compiler.reading.curvature import Composition
from irpnm_model.compiler.reading.expansion import is_linear
from irpnm_model.compiler.reading.facts import Facts, Memo, varying
from irpnm_model.language.expression import Expression
from irpnm_model.language.terms import Atom


def rebuilt(node: Expression, args: Sequence[Expression], shape: Shape | None = None) -> Expression:
    """The same operation on other operands, which have the same shapes unless it gets another."""
    copy = object.__new__(type(node))
    copy._set(**vars(node))
    Expression.__init__(copy, tuple(args), node.shape if shape is None else shape)
    copy._set(_nonaffine=copy._nonaffine or (copy._varies and not is_linear(copy)))
    if shape is not None:
        copy._set(_labels=(), _call=None)
    return copy


def substituted(root: Expression, old: Expression, new: Expression, facts: Facts) -> Expression:
    def children(node: Expression) -> Sequence[Expression]:
        return () if facts.same(node, old) else varying(node)

    def rule(node: Expression) -> Expression:
        if not children(node):
            return new if facts.same(node, old) else node
        return rebuilt(node, [copies(arg) if arg._varies else arg for arg in node._args])

    copies: Memo[Expression] = Memo(rule, children)
    return copies(root)


def is_smooth(term: Expression, composition: Composition) -> bool:
    return isinstance(term, Atom) and composition.has(term, lambda function: isinstance(function, Smooth))
