"""λmax: the smallest value of a parameter at which the penalties that it scales vanish."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, probe
from irpnm_atoms.errors import ModelError
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.form.canonical import Point, Term
from irpnm_backends.form.scales import units
from irpnm_model.compiler.program import Program
from irpnm_model.language.leaves import Parameter
from irpnm_model.solving.solve import WarmStart, solve_at


def largest_weight(program: Program, parameter: Parameter) -> tuple[float, WarmStart | None]:
    """λmax, and a warm start at the solution that it gives."""
    search = _Search(program, parameter)
    if search.exact:
        weight = search.threshold(search.origin, 1.0, 0.5)
        for _ in range(30):  # unpenalised entries move, and the threshold moves with them
            x = search.solve(weight := 2 * weight)
            if search.vanishes(x, search.descent(x)):
                return search.threshold(x, weight, 1e-10) * (1 + 1e-8), search.state
            weight *= 8
        raise search.refusal("no value of it makes the penalty vanish")
    return _least(search.vanishes_at, 1.0, 2e-3, search), search.state


def _least(holds: Callable[[float], bool], guess: float, precision: float, search: _Search) -> float:
    """Bisection on a logarithmic scale, for a condition that holds from some value upwards."""
    found = holds(guess)
    factor = 1e-2 if found else 1e2
    for _ in range(25):
        if holds(guess * factor) != found:
            break
        guess *= factor
    else:
        raise search.refusal(
            "the penalty vanishes at every value" if found else "no value makes the penalty vanish"
        )
    low, high = sorted((guess, guess * factor))
    while high > low * (1 + precision):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


class _Search:
    def __init__(self, program: Program, parameter: Parameter) -> None:
        self.program, self.parameter = program, parameter
        self.state: WarmStart | None = None
        if parameter.shape:
            raise self.refusal("it is not a scalar")
        self.unit, doubled = (program.canonical({parameter: value}) for value in (1.0, 2.0))
        pairs = zip(self.unit.terms, doubled.terms, strict=False)
        self.penalties = [one for one, two in pairs if _grows(one, two)]
        if not self.penalties:
            raise self.refusal("it scales no penalty with a kink at zero")
        self.origin = self.unit.g.project(np.zeros(self.unit.size))
        at_origin = self.unit.at(self.origin)
        self.exact = not self.unit.coupled and self.penalty(self.origin) == 0 and np.isfinite(at_origin.f)
        self._last: Point = at_origin

    def refusal(self, reason: str) -> ModelError:
        return ModelError(f"No grid can be chosen for {self.parameter.name}: {reason}. Give the values.")

    def penalty(self, x: Array) -> float:
        return sum(term.function.value(term.argument(x)) for term in self.penalties)

    def _point(self, x: Array) -> Point:
        if self._last.x is not x:
            self._last = self.unit.at(x)
        return self._last

    def descent(self, x: Array) -> Array:
        point = self._point(x)
        return -point.gradient / units(point).metric

    def vanishes(self, x: Array, change: Array, share: float = 1e-13) -> bool:
        return self.penalty(x) <= share * self.penalty(x + change)

    def threshold(self, x: Array, guess: float, precision: float) -> float:
        """The least weight at which a proximal gradient step from x leaves the penalty at zero."""
        step = 1 / units(self._point(x)).metric
        moved = x + self.descent(x)
        reference = self.penalty(moved)

        def stays(weight: float) -> bool:
            g = self.program.canonical({self.parameter: weight}).g
            return self.penalty(g.prox(moved, step)) <= 1e-13 * reference

        return guess if reference == 0 and precision > 0.1 else _least(stays, guess, precision, self)

    def solve(self, weight: float) -> Array:
        # From zero, since the robust start of a nonconvex loss may lie in another valley.
        start: dict[str, Any] = {"x0": self.origin} if self.exact and self.state is None else {}
        result, self.state = solve_at(self.program, {self.parameter: weight}, self.state, **start)
        if result.status in ("infeasible", "unbounded", "interrupted"):
            raise self.refusal(f"the solve at {weight:g} ended as {result.status}")
        return result.flat

    def vanishes_at(self, weight: float) -> bool:
        x = self.solve(weight)
        return self.vanishes(x, x * probe(x.size) + (self.descent(x) if self.unit.smooth else 0.0), 1e-7)


def _grows(one: Term[Any], two: Term[Any]) -> bool:
    if (
        not isinstance(one.function, Penalty)
        or one.function.indicator
        or one.function.size != two.function.size
    ):
        return False
    z = 1e-3 * probe(one.function.size)
    return two.function.value(z) > one.function.value(z)
