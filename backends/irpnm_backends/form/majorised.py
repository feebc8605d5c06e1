"""Models whose nonconvex penalties have no prox under their maps, but have convex majorants."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from irpnm_atoms.arrays import Array, collapse, nonzero, norm, per_entry
from irpnm_atoms.majorant import ConvexMajorant, Softening
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.calculus import Affine, Zero
from irpnm_atoms.penalties.merge import chain, is_zero, separable_sum
from irpnm_atoms.penalties.tangent import tangent
from irpnm_atoms.smooth.sum_squares import SumSquares
from irpnm_backends.form.canonical import Canonical, Point, Term

_DUST = 1e-13  # of the terms that an entry of Wx − c sums: what rounding leaves of a zero
_UNNOTICED = 1e-6  # of an argument: a violation that the tolerance of a constraint may cover
_WIDEST = 0.5  # of the largest size. Wider, the weights are too small to keep an ill-posed model in hand
_FIRST_PRICE = 1e-2  # of an entry's share of the objective, so that a budget at first hardly binds


def with_majorants(problem: Canonical) -> Canonical:
    """The model, as a `MajorisedModel` if its last coupled terms are not weakly convex."""
    own = [term.function for term in problem.coupled if not term.function.weakly_convex]
    if not own:
        return problem
    stated = tuple(term for term in problem.stated if not any(term.function is each for each in own))
    rest = replace(problem, coupled=problem.coupled[: -len(own)], stated=stated)
    return MajorisedModel(**{f.name: getattr(problem, f.name) for f in fields(Canonical)}, rest=rest)


@dataclass(frozen=True, eq=False, kw_only=True)
class MajorisedModel(Canonical):
    """`rest` plus the `majorised` terms.

    A point of it belongs to the tangent model. There, what rests on a cusp or a jump is held by a constraint,
    and all else that is concave is linearised. Its multipliers are those of the model's own coupled terms.
    """

    rest: Canonical
    affine: ClassVar[bool] = False

    @property
    def majorised(self) -> tuple[Term[Penalty], ...]:
        return self.coupled[len(self.rest.coupled) :]

    @property
    def affine_part(self) -> Canonical:
        return self.rest.affine_part

    @property
    def may_have_ridges(self) -> bool:
        return self.rest.may_have_ridges or not all(term.function.indicator for term in self.majorised)

    @property
    def own(self) -> slice:
        """Where the majorised terms' multipliers lie: before those of any nonlinear couplings."""
        return slice(len(self.rest.coupled), len(self.coupled))

    def no_multipliers(self) -> tuple[Array, ...]:
        return super().no_multipliers() + self.rest.no_multipliers()[self.own.start :]

    def with_own(self, multipliers: Sequence[Array], own: Sequence[Array]) -> tuple[Array, ...]:
        """The multipliers, with others in the place of the majorised terms'."""
        return *multipliers[: self.own.start], *own, *multipliers[self.own.stop :]

    @cached_property
    def _columns(self) -> list[Array]:
        return [term.operator.gram_diagonal(1.0) for term in self.majorised]

    def dust(self, x: Array) -> list[float]:
        """For each majorised term, the size up to which an entry of its argument is a rounded zero."""
        found = []
        for term, columns in zip(self.majorised, self._columns, strict=True):
            exact = isinstance(term.operator, Selection) or term.operator.edges is not None
            size = math.sqrt(float(columns @ x**2) / term.function.size) + float(np.max(np.abs(term.offset)))
            found.append(0.0 if exact and not nonzero(term.offset) else _DUST * size)
        return found

    def at(self, x: Array, earlier: Point | None = None) -> Point:
        terms, constant, stake = [], 0.0, 0.0
        for term, dust in zip(self.majorised, self.dust(x), strict=True):
            z = term.function.project(term.argument(x)) if not term.function.indicator else term.argument(x)
            found = majorant(term, z, Softening(float(np.abs(z).max()) or 1.0, dust=dust))
            h, d = tangent(found, z.size), z - found.centre
            tail = found.held_part(d)
            value = _budget(term, z, tail, dust) if term.function.indicator else term.function.value(z - tail)
            constant += value - h.value(h.project(d))
            stake += abs(value) + float(np.sum(np.abs(found.slope * d))) if math.isfinite(value) else 0.0
            terms.append(replace(term, function=h, offset=term.offset + found.centre))
        point = self.with_terms(coupled=terms, constant=constant).at(
            x, earlier if not self.rest.affine else None
        )
        if stake:  # after the fact, since a nonlinear model sets its own
            point.problem = replace(point.problem, stake=point.problem.stake + stake)
        return point

    def resumed(self, x: Array, earlier: Point | None) -> Point:
        return self.at(x)

    def with_terms(self, constant: float = 0.0, **more: Sequence[Term[Any]]) -> Canonical:
        rest = self.rest
        joined: dict[str, Any] = {name: (*getattr(rest, name), *terms) for name, terms in more.items()}
        stated = (*rest.terms, *(term for terms in more.values() for term in terms))
        return replace(rest, **joined, constant=rest.constant + constant, stated=stated, convex=False)

    def local(
        self, majorants: Sequence[ConvexMajorant], arguments: Sequence[Array]
    ) -> tuple[Canonical, list[Any]]:
        """The model with these majorants, and the convex part of each as a term in it, or None."""
        rest, g, parts = self.rest, self.rest.g, []
        smooth, g_terms, coupled, slopes = [], [], [], [] if rest.linear is None else [rest.linear]
        for term, found, z in zip(self.majorised, majorants, arguments, strict=True):
            if nonzero(found.slope):
                slopes.append(term.operator.adjoint(np.array(per_entry(found.slope, z.size))))
            if nonzero(found.curvature):
                squares = SumSquares(z.size, weights=found.curvature / 2)
                smooth.append(Term(squares, term.operator, term.offset + z, term.label))
            parts.append(
                found.convex and replace(term, function=found.convex, offset=term.offset + found.centre)
            )
            if found.convex and (joined := _joined(g, parts[-1])):
                g = joined
                g_terms.append(parts[-1])
            elif found.convex:
                coupled.append(parts[-1])
        local = self.with_terms(smooth=smooth, g_terms=g_terms, coupled=coupled)
        convex = rest.affine and all(term.function.surely_convex for term in rest.terms)
        return replace(local, g=g, linear=np.sum(slopes, axis=0) if slopes else None, convex=convex), parts

    def relaxed(self, x: Array) -> Canonical:
        arguments = [term.argument(x) for term in self.majorised]
        return self.local(
            list(map(majorant, self.majorised, arguments, self.first_softenings(x))), arguments
        )[0]

    def first_softenings(self, x: Array) -> list[Softening]:
        """As wide as the arguments at x; where those are zero, as the data of the other terms suggest."""
        rest = self.rest.affine_part
        lengths = []
        for term in (*rest.smooth, *rest.g_terms, *rest.coupled, *self.majorised):
            data = per_entry(term.offset, term.function.size)
            if isinstance(term.function, Penalty) and term.function.indicator and term.function.convex:
                data = data + term.function.project(-data)
            if data.any() and (squares := float(term.operator.gram_diagonal(1.0).sum())):
                lengths.append(norm(data) / squares**0.5)
        length = float(np.median(lengths)) if lengths else 1.0
        origin = self.rest.at(self.g.project(np.zeros(self.size))).fun - self.rest.constant
        stake = max(abs(value) if math.isfinite(value) else 0.0 for value in (origin, self.rest.at(x).fun))
        found = []
        for term, columns in zip(self.majorised, self._columns, strict=True):
            guess = length * math.sqrt(float(columns.sum()) / term.function.size)
            reach = majorant(term, term.argument(x), Softening(guess or 1.0)).reach
            if reach and reach < _DUST * math.sqrt(float(columns @ x**2)):
                reach = 0.0  # the rounding of an earlier solution's zeros
            found.append(
                Softening(
                    _WIDEST * (reach or guess or 1.0), _FIRST_PRICE * (stake or 1.0) / term.function.size
                )
            )
        return found


def _budget(term: Term[Penalty], z: Array, tail: Array, dust: float) -> float:
    """A budget must hold to rounding. An excess so small that the test would let it pass is barred."""
    excess = norm(tail) - max(dust * z.size**0.5, _DUST * norm(z) * (not term.function.steps_by_entry))
    return math.inf if 0 < excess < _UNNOTICED * norm(z) else 0.0


def majorant(term: Term[Penalty], z: Array, softening: Softening) -> ConvexMajorant:
    found = term.function.majorant(z, softening)
    assert found is not None  # the compiler has refused any other
    return found


def _joined(g: Penalty, term: Term[Penalty]) -> Penalty | None:
    """g plus a term on some entries of x, where its prox before that of g is the prox of the sum."""
    choice, h = term.operator, term.function
    if not (isinstance(choice, Selection) and choice.distinct and np.all(choice.scale)):
        return None
    if not (h.separable or np.ndim(collapse(np.abs(choice.scale))) == 0):
        return None
    if nonzero(choice.scale != 1) or nonzero(term.offset):
        h = Affine(h, choice.scale, term.offset)
    others = np.delete(np.arange(g.size), choice.index)
    h = separable_sum(g.size, [(choice.index, h), *[(others, Zero(others.size))] * bool(others.size)])
    if is_zero(g):
        return h
    own, new = g.polyhedral, h.polyhedral
    straddles = own is not None and bool(np.all((own.low <= 0) & (own.high >= 0)))
    return chain([h, g]) if own and new and straddles and h.full_domain and own.plus(new) else None
