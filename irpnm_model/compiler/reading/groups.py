"""Sorts the terms of a sum into the groups that are read together."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from irpnm_atoms.errors import ModelError
from irpnm_model.compiler.reading import families
from irpnm_model.compiler.reading.context import Terms
from irpnm_model.compiler.reading.data import datum, peeled_once, spread, times, unscaled
from irpnm_model.compiler.reading.expansion import Summand, Weight, merged
from irpnm_model.compiler.reading.facts import bottlenecks
from irpnm_model.compiler.reading.formulas import outline, stacked
from irpnm_model.compiler.reading.piecewise import as_piecewise, built_in
from irpnm_model.compiler.reading.spellings import Reading
from irpnm_model.language.expression import Expression, as_expression
from irpnm_model.language.operations import Concatenation
from irpnm_model.language.terms import Atom

_UNITS = 100  # scales this far apart are units, not weights
FEWEST_STACKED = 4  # like formulas: fewer keep their constants as numbers, of which SymPy can prove more


@dataclass
class Group:
    """Terms that are entrywise functions of one `source`, or a lone term without one."""

    summands: list[Summand]
    source: Expression | None = None
    refusal: ModelError | None = None  # why they are no formula atom

    @property
    def of_affine(self) -> bool:
        return self.source is not None and not self.source._nonaffine


def grouped(terms: Terms, summands: list[Summand]) -> list[Group]:
    """Lone terms come first, since the epigraphs that they bring decide how a formula is best read."""
    groups: dict[Hashable, Group] = {}
    for number, summand in enumerate(summands):
        key: Hashable = number
        if (source := affine_source(terms, summand.node)) is not None:
            key = terms.facts.key(source), summand.node.shape, terms.facts.token(summand.weight.factor)
        elif (source := _nonlinear_source(terms, summand)) is not None:
            key = (terms.facts.key(source),)
        groups.setdefault(key, Group([], source)).summands.append(summand)
    return sorted(groups.values(), key=lambda group: (group.source is not None, not group.of_affine))


def like_formulas(terms: Terms, groups: list[Group]) -> list[list[Group]]:
    """Brings together the formulas that a loop has made, each with its own constants."""
    alike: dict[Hashable, list[Group]] = {}
    for number, group in enumerate(groups):
        key: Hashable = number
        if len(groups) >= FEWEST_STACKED and group.of_affine and _is_formula(terms, group):
            weight, node = merged(group.summands)
            if (source := affine_source(terms, node)) is not None:
                key = outline(node, source, terms.facts), terms.facts.token(weight.factor), terms.sign(weight)
        alike.setdefault(key, []).append(group)
    return list(alike.values())


def _is_formula(terms: Terms, group: Group) -> bool:
    """Whether no part of it would be a built-in atom."""
    dependent = dependent_terms(terms, group)
    smooth = all(terms.composition.kink(summand.node) is None for summand in group.summands)
    return (
        bool(dependent)
        and (smooth or len(dependent) == len(group.summands))
        and not piecewise_atom(terms, group)
    )


def as_one(terms: Terms, groups: list[Group]) -> Group:
    wholes = [merged(group.summands) for group in groups]
    node = stacked([(node, as_expression(affine_source(terms, node))) for _, node in wholes], terms.facts)
    weights = Concatenation([as_expression(spread(weight.entries, own.shape)) for weight, own in wholes])
    whole = Summand(Weight(datum(weights, node.shape), wholes[0].weight.factor), node)
    return Group([whole], affine_source(terms, node))


def affine_source(terms: Terms, node: Expression) -> Expression | None:
    source = terms.context.sources.of(node)
    return source and unscaled(source)[1]


def formula_source(terms: Terms, node: Expression) -> Expression | None:
    """The affine source, with its scale if that gives each entry its own units."""
    source = terms.context.sources.of(node)
    scale = source and unscaled(source)[0]
    if isinstance(scale, np.ndarray) and 0 < _UNITS * np.abs(scale).min() < np.abs(scale).max():
        return source
    return affine_source(terms, node)


def _nonlinear_source(terms: Terms, summand: Summand) -> Expression | None:
    """The smooth map of which a term is a function, if the other rules would serve worse."""
    node = summand.node
    if terms.constraint is not None or isinstance(node, Atom):
        return None
    if terms.is_convex(summand) or is_fit(terms, node):
        return None
    chain = bottlenecks(node, terms.facts)
    inner = next((part for part in chain if terms.composition.kink(part) is None), node)
    return None if inner is node or not inner._nonaffine else unscaled(inner)[1]


def is_loss(r: Reading) -> bool:
    return r.family.term is not None and r.family.smooth(r.constant)


def is_fit(terms: Terms, node: Expression) -> bool:
    """Whether it is a loss of a model minus observations, whose Gauss–Newton curvature serves best."""
    r = terms.normal_form(node)
    step = peeled_once(r.argument)
    observed = step is not None and step[2] is not None and step[2].size > 1
    return observed and is_loss(r) and terms.constraint is None and harmful_kink(terms, node) is None


def harmful_kink(terms: Terms, node: Expression) -> Expression | None:
    """In a loss of |u| minus data ≥ 0 the kink points upwards, so that no descent ends on it."""
    r = terms.normal_form(node)
    if not is_loss(r):
        return terms.composition.kink(node)
    inner = terms.normal_form(r.argument)
    amplitude = inner.is_power(1) and r.family.trend(r.constant) == families.BY_SIGN
    upwards = amplitude and terms.facts.sign(-times(inner.scale, inner.offset)) > 0
    return terms.composition.kink(inner.argument if upwards else r.argument)


def dependent_terms(terms: Terms, group: Group) -> list[Summand]:
    """Those that cannot stand alone: they have no atom, or a concave kink that another one may cancel."""

    def concave_kink(summand: Summand, r: Reading) -> bool:
        kinked = len(group.summands) > 1 and terms.composition.kink(summand.node) is not None
        return kinked and terms.sign(summand.weight.times(r.scale)) <= 0

    return [s for s in group.summands if (r := terms.built_in(s)) is None or concave_kink(s, r)]


def piecewise_atom(terms: Terms, group: Group) -> Reading | None:
    node = merged(group.summands).node
    source = affine_source(terms, node)
    curve = source and as_piecewise(node, source, terms.facts)
    if source is None or not curve or (found := built_in(curve)) is None:
        return None
    make, scale, offset = found
    return Reading(
        families.Family(lambda u, constant, weights: make(u, weights)), source, None, scale, offset
    )
