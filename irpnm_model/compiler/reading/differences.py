"""Nonsmooth terms that are solved by majorants: a subtracted maximum or norm, and a ratio of norms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, Shape, collapse
from irpnm_atoms.errors import ModelError
from irpnm_atoms.function import Function
from irpnm_atoms.grouping import partition
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.differences import Negated, NegatedNorms, Ratio
from irpnm_atoms.penalties.group_norm import GroupNorm
from irpnm_atoms.penalties.largest import Largest
from irpnm_model.compiler.reading.context import Context, Terms
from irpnm_model.compiler.reading.data import over, unscaled
from irpnm_model.compiler.reading.expansion import Summand, Weight
from irpnm_model.compiler.reading.sizes import ReadSum, as_lengths, reduced_labels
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


def _subtracted_norms(summand: Summand, others: list[Summand], terms: Terms) -> Summand | None:
    """Only another term's kink can hold a descent on their tips. Without one, they count as smooth."""
    weight, node = summand
    if isinstance(weight.entries, Expression) or not node._nonaffine:
        return None
    entries = np.broadcast_to(weight.entries, node.shape).ravel()
    rising = (other.node for other in others if terms.sign(other.weight) > 0)
    found = _negated_norms(node, np.abs(entries), terms)
    if found is None or not any(_has_kink_or_tip(other, terms) for other in rising):
        return None
    sign = -1.0 if np.any(entries < 0) else 1.0  # else the minus is in the factor
    term = atom("norm", _Built(found[0]), found[1])
    term._set(_shown=Summand(Weight(-np.abs(weight.entries)), node).total())
    return Summand(Weight(-sign, weight.factor), term)


def _negated_norms(node: Expression, weights: Array, terms: Terms) -> tuple[Penalty, Expression] | None:
    """−weights·node as a penalty of an affine argument, if the node's entries are norms with round tips."""
    if (sizes := as_lengths(node, terms)) and sizes.groups:
        each = np.bincount(sizes.chosen, weights, sizes.groups.count)
        return Negated(GroupNorm(sizes.groups, collapse(each))), sizes.argument
    if (norm := terms.context.equivalents.norm(node)) is None or not 1 < norm.p < math.inf:
        return None
    u, labels = norm.argument, reduced_labels(norm.argument.shape, norm.axes)
    if not u._nonaffine:
        return NegatedNorms(partition(np.arange(u.size)), partition(labels), norm.p, weights), u
    if (sizes := as_lengths(u, terms)) and sizes.groups and sizes.groups.count == u.size:
        groups = partition(labels[np.argsort(sizes.chosen)])
        return NegatedNorms(sizes.groups, groups, norm.p, weights), sizes.argument
    return None


def _has_kink_or_tip(node: Expression, terms: Terms) -> bool:
    penalty = isinstance(node, Atom) and terms.composition.has(node, lambda f: isinstance(f, Penalty))
    return penalty or terms.composition.kink(node) is not None or as_lengths(node, terms) is not None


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
        elif terms.constraint is None and terms.sign(weight) < 0:
            term = _subtracted_norms(summand, [*summands, *terms.read], terms)
        if term is None:
            left.append(summand)
        else:
            terms.read.append(term)
            terms.note("majorised term", node, "a term that each step replaces by a convex one")
    return left
