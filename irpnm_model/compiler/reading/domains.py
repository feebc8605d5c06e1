"""States the domains that a reading would lose: under a zero weight, or where a formula simplifies."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import AssumptionError
from irpnm_atoms.maps.explicit import Selection
from irpnm_model.compiler.reading.curvature import CONCAVE
from irpnm_model.compiler.reading.data import gathered, spread
from irpnm_model.compiler.reading.epigraphs import Epigraphs
from irpnm_model.compiler.reading.expansion import Summand
from irpnm_model.compiler.reading.facts import Facts, nonaffine
from irpnm_model.compiler.reading.monomials import monomial
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.entrywise import Applied
from irpnm_model.language.expression import Expression
from irpnm_model.language.matrix_functions import MatrixFraction
from irpnm_model.language.node import brief, postorder
from irpnm_model.language.operations import Concatenation, Mapped, Quotient
from irpnm_model.language.primitives import POWER, WHERE
from irpnm_model.language.reductions import Reduction


class Edge(NamedTuple):
    """The node is defined only where `argument` is at least `low`."""

    node: Expression
    argument: Expression
    low: float


def _edges(root: Expression, facts: Facts) -> Iterator[Edge]:
    """Those inside the root that the stated bounds do not already keep."""
    for node in postorder([root], nonaffine):
        if isinstance(node, Applied) and (low := facts.edge(node)) > -math.inf:
            for argument in (node._args[place] for place in node.primitive.restricted):
                if argument._varies and facts.range(argument).low < low:
                    yield Edge(node, argument, low)


def _reached(root: Expression, entries: Any) -> dict[int, Array]:
    """For each node, the entries from which a NaN would reach these entries of the root, as in NumPy."""
    masks = {id(root): np.broadcast_to(entries, root.shape)}
    for node in reversed(list(postorder([root], nonaffine))):
        for arg, mask in zip(node._args, _passed_down(node, masks[id(node)]), strict=True):
            masks[id(arg)] = masks.get(id(arg), False) | np.broadcast_to(mask, arg.shape)
    return masks


def _passed_down(node: Expression, mask: Array) -> Sequence[Any]:
    if isinstance(node, Mapped):
        return [
            np.isnan(node.operator.adjoint(np.where(mask, np.nan, 0.0).ravel())).reshape(node._args[0].shape)
        ]
    if isinstance(node, Concatenation):
        parts = np.split(mask, np.cumsum([arg.size for arg in node._args])[:-1])
        return [part.reshape(arg.shape) for part, arg in zip(parts, node._args, strict=True)]
    if isinstance(node, Reduction):
        return [mask.reshape(node.kept)]
    if not hasattr(node, "primitive"):
        return [mask.any()] * len(node._args)
    passed = [_on(mask, arg) for arg in node._args]
    return [passed[0], False, False] if node.primitive is WHERE else passed


def _on(mask: Array, arg: Expression) -> Array:
    """The entries of an operand that broadcasting repeats into these."""
    return np.broadcast_to(gathered(1.0 * mask, mask.shape, arg.shape) > 0, arg.shape)


def _weighted(summand: Summand) -> Any:
    entries = summand.weight.entries
    return True if isinstance(entries, Expression) else entries != 0


def _keep(edge: Edge, reached: dict[int, Array], epigraphs: Epigraphs) -> bool:
    """False if the domain is not known to be a convex set."""
    entries = _on(reached[id(edge.node)], edge.argument)
    if entries.any() and not epigraphs.composition.fits(edge.argument, CONCAVE):
        return False
    if entries.any():
        epigraphs.keep_above(edge.argument if entries.all() else edge.argument[entries], edge.low)
    return True


def keep_unweighted(whole: Summand, summands: Sequence[Summand], epigraphs: Epigraphs) -> None:
    """An atom lets go of entries without weight, but y·log u needs u ≥ 0 where y is zero too."""
    facts, reached = epigraphs.facts, None
    for (weights, _), node in summands:
        certain = not isinstance(weights, Expression) and np.all(weights)
        if certain or node._incomplete or not (node._nonaffine and (edges := list(_edges(node, facts)))):
            continue
        reached = reached or _reached(whole.node, _weighted(whole))
        entries = reached[id(node)]
        if not isinstance(weights, Expression):
            entries = entries & (spread(weights, node.shape) == 0)
        elif facts.holds(weights, lambda values, entries=entries: (values != 0) | ~entries):  # type: ignore[misc]
            continue
        inside = _reached(node, entries)
        for edge in edges:
            _keep(edge, inside, epigraphs)


def keep_simplified(whole: Summand, lost: Sequence[Expression], epigraphs: Epigraphs) -> None:
    """SymPy makes u of sqrt(u)**2. `lost` are the nodes whose domain may be gone from the formula."""
    for edge in _edges(whole.node, epigraphs.facts):
        gone = any(edge.node is node for node in lost)
        if gone and not _keep(edge, _reached(whole.node, _weighted(whole)), epigraphs):
            raise AssumptionError(f"it would lose the domain of {brief(edge.node)}")


def _joined_parts(node: Expression) -> Sequence[Expression]:
    """The operands of a nonlinear node that only picks or joins entries."""
    picks = isinstance(node, Mapped) and isinstance(node.operator, Selection)
    return node._args if node._nonaffine and (picks or isinstance(node, Concatenation)) else ()


def affine_edges(objective: Expression, constraints: Sequence[Constraint]) -> list[Expression]:
    """The affine expressions that must not be negative, nor in many cases zero."""
    facts = Facts(constraints)
    found: dict[tuple[int, float], Expression] = {}
    for node in postorder([objective, *(side for c in constraints for side in c._args)], nonaffine):
        limited: list[tuple[Expression, float]] = []
        if isinstance(node, Applied) and (low := facts.edge(node)) > -math.inf:
            limited = [(node._args[place], low) for place in node.primitive.restricted]
        elif isinstance(node, Quotient) or (isinstance(node, Applied) and node.primitive is POWER):
            divisor = node._args[isinstance(node, Quotient)]
            limited = [(divisor, 0.0)] if divisor._varies and facts.range(divisor).low == 0 else []
        limited = [
            (part, low)
            for u, low in limited
            for part in postorder([u], _joined_parts)
            if not _joined_parts(part)
        ]
        for u, _ in [(u, low) for u, low in limited if u._nonaffine and low == 0]:
            bases = [factor.base for factor in monomial(u, facts).factors]
            if sum(facts.range(base).sign <= 0 for base in bases) <= 1:  # which the others then sign
                limited += [(base, 0.0) for base in bases]
        found |= {(facts.key(u), low): u - low for u, low in limited if u._varies and not u._nonaffine}
    return list(found.values())


def inverted_matrices(objective: Expression, constraints: Sequence[Constraint]) -> list[Expression]:
    """The affine matrices that must be definite."""
    nodes = postorder([objective, *(side for c in constraints for side in c._args)], nonaffine)
    matrices = (node._args[1] for node in nodes if isinstance(node, MatrixFraction))
    return [P for P in matrices if P._varies and not P._nonaffine]
