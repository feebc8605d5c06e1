"""Nonsmooth terms that are solved by majorants: a subtracted maximum or length, and a ratio of norms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from irpnm_atoms.arrays import Shape
from irpnm_atoms.errors import ModelError
from irpnm_atoms.function import Function
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.differences import Ratio
from irpnm_atoms.penalties.largest import Largest
from irpnm_model.compiler.reading.context import Context, Terms
from irpnm_model.compiler.reading.data import over, times, unscaled
from irpnm_model.compiler.reading.expansion import Summand, Weight
from irpnm_model.compiler.reading.sizes import ReadSum, are_lengths
from irpnm_model.language.expression import Expression
from irpnm_model.language.operations import Mapped, Quotient
from irpnm_model.language.reductions import Reduction
from irpnm_model.language.shaping import concatenate
from irpnm_model.language.terms import Atom, atom


@dataclass(frozen=True)
class _Built:
    """Stands in for the class of an atom that has no constants."""

    function: Function

    def build(self, shape: Shape, **constants: Any) -> Function:
        return self.function


def _one_penalty(root: Expression, terms: Terms, read_sum: ReadSum) -> tuple[Penalty, Expression] | None:
    """A scalar as a finite, nonnegative convex penalty with a prox, and its affine argument."""
    apart = Context(())
    apart.facts.premises = terms.facts.premises
    try:
        found = read_sum(apart, root)
    except ModelError:
        return None
    if len(found) != 1 or apart.epigraphs.constraints:
        return None
    weight, node = found[0]
    if not (isinstance(node, Atom) and isinstance(node._fixed, Penalty) and isinstance(weight.whole, float)):
        return None
    penalty, argument = node._fixed, node.argument
    if not (weight.whole > 0 and penalty.convex and penalty.full_domain and penalty.lower_bound >= 0):
        return None
    if not penalty.has_prox and (unfolded := penalty.unfold()) is not None:
        penalty, operator = unfolded
        argument = Mapped(argument, operator, (penalty.size,), ("unfolded(", ")"))
    return penalty.scaled(weight.whole), argument


def _ratio(summand: Summand, terms: Terms, read_sum: ReadSum) -> Summand | None:
    (above, upper_side), (below, lower_side) = map(unscaled, summand.node._args)
    weight = summand.weight.times(above).times(over(1.0, below))
    top, bottom = (_one_penalty(side, terms, read_sum) for side in (upper_side, lower_side))
    if top is None or bottom is None or terms.sign(weight) <= 0:
        return None
    argument, size = top[1], top[0].size
    lower = upper = slice(0, size)
    if not terms.facts.same(argument, bottom[1]):
        argument, lower = concatenate([argument, bottom[1]], axis=None), slice(size, None)
    term = atom("ratio", _Built(Ratio(argument.size, top[0], upper, bottom[0], lower)), argument)
    term._set(_shown=upper_side / lower_side)
    return Summand(weight, term)


def _subtracted_lengths(summand: Summand, terms: Terms, read_sum: ReadSum) -> Summand | None:
    weight, node = summand
    total = Summand(Weight(times(-1.0, weight.entries)), node).total()
    if (found := _one_penalty(total, terms, read_sum)) is None:
        return None
    term = atom("group_norm", _Built(found[0]), found[1])
    term._set(_shown=total)
    return Summand(Weight(-1.0, weight.factor), term)


def _subtracts_at_a_kink(summand: Summand, others: list[Summand], terms: Terms) -> bool:
    """Whether it subtracts lengths. Only another term's kink can hold a descent on their tips."""
    if not (are_lengths(summand.node, terms) and terms.sign(summand.weight) < 0):
        return False
    return any(terms.sign(s.weight) > 0 and terms.composition.kink(s.node) is not None for s in others)


def read_differences(terms: Terms, summands: list[Summand], read_sum: ReadSum) -> list[Summand]:
    """Reads these terms of an objective, and gives the others. A lone concave term is taken for a slip."""
    left, alone = [], len(summands) + sum(summand.node._nonaffine for summand in terms.read) == 1
    for summand in summands:
        (weight, node), term = summand, None
        if terms.constraint is None and node.size == 1 and terms.composition.kink(node) is not None:
            if isinstance(node, Quotient):
                term = _ratio(summand, terms, read_sum)
            elif isinstance(node, Reduction) and node.kind == "max" and not node.argument._nonaffine:
                term = (
                    Summand(weight, atom("max", Largest, node.argument))
                    if terms.sign(weight) < 0 and not alone
                    else None
                )
        elif terms.constraint is None and _subtracts_at_a_kink(summand, [*summands, *terms.read], terms):
            term = _subtracted_lengths(summand, terms, read_sum)
        if term is None:
            left.append(summand)
        else:
            terms.read.append(term)
            terms.note("majorised term", node, "a term that each step replaces by a convex one")
    return left
