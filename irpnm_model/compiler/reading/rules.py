"""How the terms of a sum become atoms: each goes down `RULES`, until one of them takes it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from irpnm_atoms.errors import ModelError
from irpnm_atoms.penalties.largest import Largest
from irpnm_atoms.smooth.huber import Huber
from irpnm_atoms.smooth.summed import Summed
from irpnm_model.catalogue.nonsmooth import group_norm, pos
from irpnm_model.catalogue.smooth import sum_squares
from irpnm_model.compiler.reading import families, refusals
from irpnm_model.compiler.reading.context import Context, Terms
from irpnm_model.compiler.reading.curvature import CONVEX
from irpnm_model.compiler.reading.data import times
from irpnm_model.compiler.reading.differences import read_differences
from irpnm_model.compiler.reading.domains import keep_simplified
from irpnm_model.compiler.reading.epigraphs import log_sum_exp_atom
from irpnm_model.compiler.reading.expansion import Summand, Weight, merged, summed
from irpnm_model.compiler.reading.formulas import formula_atom
from irpnm_model.compiler.reading.groups import (
    FEWEST_STACKED,
    Group,
    as_one,
    dependent_terms,
    formula_source,
    grouped,
    harmful_kink,
    is_fit,
    is_loss,
    like_formulas,
    piecewise_atom,
)
from irpnm_model.compiler.reading.likelihoods import join_likelihoods
from irpnm_model.compiler.reading.monotone import of_bounds
from irpnm_model.compiler.reading.nonconvex import read_kink_of_maps
from irpnm_model.compiler.reading.sizes import joined_counts, read_sizes, refuse_spectrum
from irpnm_model.compiler.reading.substitution import (
    is_smooth,
    substituted,
)
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.entrywise import maximum
from irpnm_model.language.expression import Expression, leaves
from irpnm_model.language.leaves import Variable
from irpnm_model.language.reductions import Reduction
from irpnm_model.language.terms import Atom, atom

Rule = Callable[[Terms, Group], list[Summand]]  # gives the summands that it leaves to later rules


def read_sum(context: Context, root: Expression, constraint: Constraint | None = None) -> list[Summand]:
    """The same scalar, as atoms, affine terms and smooth terms."""
    terms = Terms(context, constraint)
    summands = read_differences(terms, terms.opened(Summand(Weight(), root)), read_sum)
    summands = read_sizes(terms, _split_huber(terms, summands), read_sum, lambda node: is_fit(terms, node))
    for like in like_formulas(terms, grouped(terms, summands)):
        if len(like) < FEWEST_STACKED or _formula(terms, as_one(terms, like)):
            for group in like:
                _read(terms, group)
    if constraint is not None:
        joined_counts(terms, read_sum)
    return join_likelihoods(terms.read, context.equivalents)


def _read(terms: Terms, group: Group) -> None:
    for rule in RULES:
        if group.summands:
            group.summands = rule(terms, group)
    for summand in group.summands:
        raise _refusal(terms, summand, group.refusal)


def _piecewise(terms: Terms, group: Group) -> list[Summand]:
    """A piecewise polynomial that is a built-in atom, however its pieces were put together."""
    if not (group.of_affine and dependent_terms(terms, group) and (r := piecewise_atom(terms, group))):
        return group.summands
    terms.add_atom("built-in atom", merged(group.summands), r)
    return []


def _independent_atoms(terms: Terms, group: Group) -> list[Summand]:
    """Built-in atoms that need not join a formula: a smooth one must, and a kinked one if that has kinks."""
    if not group.of_affine:
        return group.summands
    dependent, kink = (
        [] if terms.constraint is not None else dependent_terms(terms, group),
        terms.composition.kink,
    )
    with_kinks = any(kink(summand.node) is not None for summand in dependent)
    return _atoms(terms, group, lambda node: not dependent or not (with_kinks or kink(node) is None))


def _atoms(
    terms: Terms, group: Group, wanted: Callable[[Expression], bool] = lambda _: True
) -> list[Summand]:
    """An entrywise function of one affine expression that has a built-in atom."""
    left = []
    for summand in group.summands:
        if (r := terms.built_in(summand)) is not None and wanted(summand.node):
            terms.add_atom("built-in atom", summand, r)
        else:
            left.append(summand)
    return left


def _mixes(source: Any) -> bool:
    """Whether an affine expression adds up several variables, so that no prox of it is one of theirs."""
    return sum(leaf._varies for leaf in leaves([source])) > 1


def _formula(terms: Terms, group: Group) -> list[Summand]:
    """Any other function of one affine expression, as an atom that is derived from its formula."""
    if not group.of_affine:
        return group.summands
    nodes, composition = [summand.node for summand in group.summands], terms.composition
    if terms.context.linearises and not any(
        composition.kink(n) is not None or composition.may_end_on_edge(n) for n in nodes
    ):
        return group.summands  # the model is differentiated through its expressions anyway
    weight, node = whole = merged(group.summands)
    convex = terms.is_convex(whole)
    fits = [is_fit(terms, summand.node) for summand in group.summands if not terms.built_in(summand)]
    # Among epigraphs a formula's prox saves nothing, and the model could not be written with cones.
    among = terms.constraint is not None or bool(terms.epigraphs.constraints)
    among = among or (terms.among_sets and _mixes(group.source) and terms.composition.kink(node) is not None)
    if (among or terms.composition.may_end_on_edge(node)) if convex else (fits and all(fits)):
        return group.summands
    (scalar, weights), *others = terms.signed(weight)
    if others:
        scalar, weights, node = Weight(1.0, weight.factor), None, times(weight.entries, node)
    sign = float(terms.sign(scalar) or 1)
    try:
        term, lost = formula_atom(
            times(sign, node), formula_source(terms, node), weights, convex, terms.facts
        )
        terms.composition.has(term, lambda function: True)  # a fault shows now, while another rule may fit
        keep_simplified(whole, lost, terms.epigraphs)
    except ModelError as error:
        group.refusal = error
        return group.summands
    terms.read.append(Summand(scalar.times(sign), term))
    terms.note("formula atom", node, "an atom whose derivatives or prox come from its formula")
    return []


def _split_huber(terms: Terms, summands: list[Summand]) -> list[Summand]:
    """huber(s) is the least w² + 2M·max(s − w, 0) for s ≥ 0, so that among cones one conic solve suffices."""
    left = []
    for summand in summands:
        weight, node = summand
        nested = isinstance(node, Atom) and node.kind is Huber and terms.constraint is None
        if not (
            nested
            and terms.among_sets
            and terms.is_convex(summand)
            and terms.facts.range(node._args[0]).sign > 0
        ):
            left.append(summand)
            continue
        assert isinstance(node, Atom)
        s, weights = terms.epigraphs.stand_in(node.argument), node.constants.get("weights")
        w, slopes = terms.epigraphs.fresh(s.shape), times(2 * node.constants["M"], weights or 1.0)
        parts = sum_squares(w, weights) + pos(s - w, slopes)
        terms.read.append(Summand(weight, parts))
        terms.note("convex composition", node, parts)
    return left


def _substitution(terms: Terms, group: Group) -> list[Summand]:
    """Functions of one smooth map, read as those of a variable if their atoms can take it."""
    source, facts = group.source, terms.facts
    if source is None or group.of_affine:
        return group.summands
    z = Variable(source.shape, name="u")
    parts = [Summand(weight, substituted(node, source, z, facts)) for weight, node in group.summands]
    apart, found = Context(()), []
    apart.facts.premises = facts.premises
    try:
        for weight, node in read_sum(apart, summed(parts)):
            if is_smooth(node, terms.composition) and not node._args[0]._nonaffine:
                shown, node = node._shown, substituted(node, z, source, facts)  # type: ignore[attr-defined]
                node._set(_shown=shown and substituted(shown, z, source, facts))
            elif node._varies:
                return group.summands
            found.append(Summand(weight, node))
    except ModelError:
        return group.summands
    if apart.epigraphs.constraints:
        return group.summands
    terms.read += found
    for term in (term.node for term in found if term.node._varies):
        terms.note("nonlinear inner map", group.summands[0].node, term)
    return []


def _composition(terms: Terms, group: Group) -> list[Summand]:
    """What the rules of composition show to be convex, as atoms and epigraph sets."""
    left = []
    for summand in group.summands:
        sense, through = terms.composition.curvature(summand.node)
        if not sense or sense != terms.sign(summand.weight):
            left.append(summand)
        elif through is None:
            _add_convex(terms, summand)
        else:
            for part in terms.opened(Summand(summand.weight, through), terms.written(summand.node)):
                _read(terms, Group([part]))
    return left


def _add_convex(terms: Terms, summand: Summand) -> None:
    (weight, node), epigraphs, rule = summand, terms.epigraphs, "convex composition"
    if (r := terms.normal_form(node)).family.term is not None:
        if r.family is families.POSITIVE and r.constant == 2 and r.argument._nonaffine:
            # A bound keeps the model quadratic, and Newton's steps would only creep up on the kink.
            r = r._replace(family=families.ABSOLUTE, argument=maximum(r.argument, 0.0))
        return terms.add_atom(rule, summand, r._replace(argument=epigraphs.stand_in(r.argument)))
    term = None
    (scalar, weights), *_ = terms.signed(weight)
    if isinstance(node, Atom):
        term = epigraphs.flattened(node)
    elif isinstance(node, Reduction) and node.kind == "logsumexp":
        term = log_sum_exp_atom(node, epigraphs.stand_in(node.argument), weights)
    elif isinstance(node, Reduction) and node.p == 2:
        axis = node.axes[0] if len(node.axes) == 1 else node.axes
        term = group_norm(epigraphs.stand_in(node.argument), weights=weights, axis=axis)
    elif (
        isinstance(node, Reduction) and node.kind == "max" and node.size == 1 and not terms.context.linearises
    ):
        term = atom("max", Largest, epigraphs.stand_in(node.argument))
    terms.read.append(Summand(weight, epigraphs.stand_in(node)) if term is None else Summand(scalar, term))
    nested = term is None or node._args[0]._nonaffine
    return terms.note(rule if nested else "built-in atom", node, terms.read[-1].node)


def _rising_with_kinks(terms: Terms, group: Group) -> list[Summand]:
    """A smooth function that rises with convex kinks, as one of hidden variables that bound them."""
    left = []
    for summand in group.summands:
        weight, node = summand
        kinked = terms.constraint is None and harmful_kink(terms, node) is not None
        if kinked and (smooth := of_bounds(node, terms.sign(weight), terms.epigraphs)) is not None:
            terms.note("bounded kinks", node, smooth)
            terms.read += read_sum(terms.context, Summand(weight, smooth).total())
        else:
            left.append(summand)
    return left


def _nonlinear_map(terms: Terms, group: Group) -> list[Summand]:
    """A smooth term of the objective, as a loss of a nonlinear inner map."""
    left, rule = [], "nonlinear inner map"
    for summand in group.summands:
        weight, node = summand
        r = terms.normal_form(node)
        if terms.constraint is not None or harmful_kink(terms, node) is not None:
            left.append(summand)
        elif _may_end_on_tip(terms, summand):
            terms.read.append(summand)
            terms.note(rule, node, "a penalty of a map that each step linearises")
        elif is_loss(r) and terms.sign(weight.times(r.scale)) >= 0:  # else its curvature would mislead
            terms.add_atom(rule, summand, r)
        else:
            own = is_smooth(node, terms.composition)
            terms.read.append(summand if own else Summand(Weight(1.0, weight.factor), _smooth_term(summand)))
            terms.note(rule, node, "a smooth term, differentiated through its expression")
    return left


def _may_end_on_tip(terms: Terms, summand: Summand) -> bool:
    """Whether it is a norm of a smooth map with so few entries that all of them can vanish."""
    weight, node = summand
    if not isinstance(node, Atom) or is_smooth(node, terms.composition) or terms.sign(weight) <= 0:
        return False
    return node.argument.size <= sum(leaf.size for leaf in leaves([node.argument]) if leaf._varies)


def _kink_of_maps(terms: Terms, group: Group) -> list[Summand]:
    """A nonsmooth function that would be read if its smooth arguments were variables."""
    return [summand for summand in group.summands if not read_kink_of_maps(terms, summand, read_sum)]


def _smooth_term(summand: Summand) -> Atom:
    total = Summand(Weight(summand.weight.entries), summand.node).total()
    term = atom("sum", Summed, total)
    term._set(_shown=total)
    return term


def _refusal(terms: Terms, summand: Summand, as_formula: ModelError | None) -> ModelError:
    weight, node = summand
    refuse_spectrum(node)
    obstacle = terms.composition.obstacle(times(weight.whole, node), CONVEX)
    if terms.constraint is not None:
        return refusals.not_convex_set(terms.constraint, obstacle)
    return refusals.unreadable(terms.written(node), obstacle, harmful_kink(terms, node) or node, as_formula)


RULES: tuple[Rule, ...] = (
    _piecewise,
    _independent_atoms,
    _piecewise,  # of those that are left
    _formula,
    _substitution,
    _atoms,
    _composition,
    _rising_with_kinks,
    _nonlinear_map,
    _kink_of_maps,
)
