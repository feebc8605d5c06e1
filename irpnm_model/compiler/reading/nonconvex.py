"""Constraints that are not convex, and kinks of smooth maps. Both are linearised inside at each step."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from irpnm_atoms.errors import ModelError
from irpnm_model.compiler.reading.context import Context, Note, Terms
from irpnm_model.compiler.reading.curvature import CONVEX
from irpnm_model.compiler.reading.derived import Derived, Origin
from irpnm_model.compiler.reading.expansion import Summand
from irpnm_model.compiler.reading.facts import Memo, nonaffine
from irpnm_model.compiler.reading.families import CONES, HALF_LINE
from irpnm_model.compiler.reading.groups import is_loss
from irpnm_model.compiler.reading.substitution import is_smooth, rebuilt, substituted
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.expression import Expression, as_expression
from irpnm_model.language.leaves import Variable
from irpnm_model.language.node import postorder
from irpnm_model.language.primitives import DIVIDE, HYPOT, MAXIMUM, MINIMUM, POWER
from irpnm_model.language.reductions import Reduction
from irpnm_model.language.terms import Atom

ReadSum = Callable[[Context, Expression], list[Summand]]


def _state(context: Context, constraint: Constraint, owned: bool = True) -> None:
    derived, origin = Derived(), Origin(constraint, owned)
    derived._set(_args=constraint._args, sense=constraint.sense, shape=constraint.shape)
    derived._set(origin=origin, kept=constraint.shape, _linearised=True)
    context.epigraphs.constraints.append(derived)


def _ends_gently(context: Context, node: Expression) -> bool:
    """Whether it is a power such as u**1.5, which no steep slope keeps from the edge of its domain."""
    if getattr(node, "primitive", None) is not POWER:
        return False
    r = context.spellings.read(node)
    return r.family is HALF_LINE and r.constant > 1 and context.facts.range(r.argument).low < 0


def _has_tip(context: Context, body: Expression) -> bool:
    """Whether it holds a norm, a perspective or a power, on whose tip or edge a solution may lie."""
    return any(
        _ends_gently(context, node)
        or (isinstance(node, Reduction) and node.kind == "norm")
        or (isinstance(node, Atom) and not is_smooth(node, context.composition))
        or getattr(node, "primitive", None) in (HYPOT, *CONES)
        or (getattr(node, "primitive", None) is DIVIDE and all(arg._varies for arg in node._args))
        for node in postorder([body], nonaffine)
    )


def read_linearised(context: Context, constraint: Constraint) -> bool:
    """In a model that is not convex, even a convex constraint is cheaper without its cones and variables.

    False if the constraint is left to the rules of composition.
    """
    (left, right), composition = constraint._args, context.composition
    ordered = constraint.sense in ("<=", ">=")
    if composition.kink(left) is None and composition.kink(right) is None:
        tipped = ordered and (_has_tip(context, left) or _has_tip(context, right))
        if tipped and composition.fits(_body(constraint), CONVEX):
            return False
        _state(context, constraint)
        context.notes.append(Note("nonlinear constraint", constraint, "rows that each step linearises"))
        return True
    if not ordered or composition.fits(body := _body(constraint), CONVEX):
        return False
    outer, maps = _apart(context, body, context.epigraphs.fresh)
    if not composition.fits(outer, CONVEX):
        return False
    context.epigraphs.constrain(constraint, outer)
    _tie(context, maps)
    context.notes.append(Note("nonlinear constraint", constraint, "a convex set of smooth maps"))
    return True


def _body(constraint: Constraint) -> Expression:
    left, right = constraint._args
    return left - right if constraint.sense == "<=" else right - left


def _apart(
    context: Context, root: Expression, fresh: Callable[..., Variable]
) -> tuple[Expression, Sequence[tuple[Variable, Expression]]]:
    """The expression with a variable for each largest smooth map in it, and what those stand for."""
    maps: dict[int, tuple[Variable, Expression]] = {}

    def children(node: Expression) -> Sequence[Expression]:
        return () if context.composition.kink(node) is None else nonaffine(node)

    def rule(node: Expression) -> Expression:
        if context.composition.kink(node) is not None:
            return rebuilt(node, [copies(arg) if arg._nonaffine else arg for arg in node._args])
        if (key := context.facts.key(node)) not in maps:
            maps[key] = fresh(node.shape), node
        return maps[key][0]

    copies: Memo[Expression] = Memo(rule, children)
    return copies(root), list(maps.values())


def _tie(context: Context, maps: Sequence[tuple[Variable, Expression]]) -> None:
    for variable, inner in maps:
        _state(context, inner == variable, owned=False)


def read_kink_of_maps(terms: Terms, summand: Summand, read_sum: ReadSum) -> bool:
    """A penalty keeps the map for its argument if it is one convex atom. If not, the map gets a variable."""
    context, (weight, node) = terms.context, summand
    if terms.constraint is not None:
        return False
    if _read_branching_fit(terms, summand):
        return True
    outer, maps = _apart(context, node, Variable)
    if not maps:
        return False
    trial = Context(())
    trial.facts.premises = context.facts.premises
    try:
        found = read_sum(trial, Summand(weight, outer).total())
    except ModelError:
        return False
    atoms = [(w, part) for w, part in found if isinstance(part, Atom) and part._varies]
    if any(trial.facts.sign(w.whole) < 0 and not is_smooth(part, trial.composition) for w, part in atoms):
        return False
    direct = not trial.epigraphs.constraints and len(atoms) == sum(part._varies for _, part in found)
    if direct and all(trial.composition.has(part, _takes_a_map) for _, part in atoms):
        for scalar, part in found:
            for variable, inner in maps if part._varies else ():
                part = substituted(part, variable, inner, context.facts)
            if isinstance(part, Atom):
                part._set(_shown=None)
            terms.read.append(Summand(scalar, as_expression(part)))
    else:
        outer, maps = _apart(context, node, context.epigraphs.fresh)
        terms.read += read_sum(context, Summand(weight, outer).total())
        _tie(context, maps)
    terms.note("nonlinear inner map", node, "a penalty of a map that each step linearises")
    return True


def _read_branching_fit(terms: Terms, summand: Summand) -> bool:
    """A smooth loss of a map whose only kinks are maxima and minima, as in a fit of two joined lines."""
    (weight, node), composition = summand, terms.composition
    r, own = terms.normal_form(node), is_smooth(node, composition)
    if not (own or (is_loss(r) and terms.sign(weight.times(r.scale)) > 0)):
        return False
    parts = postorder([node._args[0] if own else r.argument], nonaffine)
    kinks = [part for part in parts if composition.kink(part) is part]
    if not kinks or any(getattr(part, "primitive", None) not in (MAXIMUM, MINIMUM) for part in kinks):
        return False
    count = len(terms.read)
    if own:
        terms.read.append(Summand(weight, rebuilt(node, node._args)))
        terms.note("nonlinear inner map", node, "a loss of a map whose kinks get multipliers")
    else:
        terms.add_atom("nonlinear inner map", summand, r)
    for _, term in terms.read[count:]:
        term._set(_branches=True)
    return True


def _takes_a_map(function: object) -> bool:
    return getattr(function, "convex", False) and getattr(function, "has_prox", True)
