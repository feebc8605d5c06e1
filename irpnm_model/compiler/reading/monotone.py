"""A smooth function that rises with a convex kink, such as log(1 + ‖x‖₁), as one of a bound on that kink."""

from __future__ import annotations

import math
from collections.abc import Iterator

from irpnm_model.compiler.reading.derived import Origin
from irpnm_model.compiler.reading.epigraphs import Epigraphs
from irpnm_model.compiler.reading.expansion import is_linear
from irpnm_model.compiler.reading.facts import Facts, Memo, nonaffine, varying
from irpnm_model.compiler.reading.substitution import rebuilt
from irpnm_model.language.expression import Expression, as_expression
from irpnm_model.language.node import postorder
from irpnm_model.language.primitives import Range


def _trends(node: Expression, sign: int, facts: Facts) -> Iterator[tuple[Expression, int]]:
    """Each operand, with 1 if sign·node rises with it, −1 if it falls, and otherwise 0."""
    if is_linear(node):
        yield from ((child, sign * trend) for child, trend in facts.linear_signs(node) or ())
        return
    primitive, ranges = getattr(node, "primitive", None), [facts.range(arg) for arg in node._args]
    if primitive is None or len(varying(node)) > 1:
        yield from ((arg, 0) for arg in node._args)
        return
    for place, (arg, trend) in enumerate(zip(node._args, primitive.bend(*ranges).trends, strict=True)):
        # A bound may lie beyond the range of what it bounds, so the trend must hold out there too.
        wider = Range(ranges[place].low) if sign * trend > 0 else Range(high=ranges[place].high)
        kept = primitive.bend(*ranges[:place], wider, *ranges[place + 1 :]).trends[place] == trend
        yield arg, sign * trend * (kept and wider.low >= primitive.above)


def of_bounds(root: Expression, sign: int, epigraphs: Epigraphs) -> Expression | None:
    """The root with a stand-in for each kinked part, if minimising sign·root presses each of them tight."""
    composition, facts = epigraphs.composition, epigraphs.facts
    signs, bounded = {id(root): sign}, set()
    for node in reversed(list(postorder([root], nonaffine))):
        if id(node) not in signs or composition.kink(node) is None:
            continue
        if signs[id(node)] == 0:
            return None
        if not is_linear(node) and composition.fits(node, signs[id(node)]):
            bounded.add(id(node))
            continue
        if composition.kink(node) is node:
            return None
        for child, trend in _trends(node, signs[id(node)], facts):
            signs[id(child)] = trend if signs.get(id(child), trend) == trend else 0

    def kinked(node: Expression) -> list[Expression]:
        return [] if id(node) in bounded else [arg for arg in node._args if composition.kink(arg) is not None]

    def rule(node: Expression) -> Expression:
        if id(node) not in bounded:
            return rebuilt(
                node, [arg if composition.kink(arg) is None else copies(arg) for arg in node._args]
            )
        t, side = epigraphs.stand_in(node), signs[id(node)]
        if math.isfinite(limit := facts.range(node)[side < 0]):  # which keeps even trial points in a domain
            epigraphs.relate(as_expression(side * limit), side * t, Origin(node <= t, False), node.shape)
        return t

    copies: Memo[Expression] = Memo(rule, kinked)
    return copies(root)
