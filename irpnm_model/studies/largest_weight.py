"""λmax: the smallest value of a parameter at which the penalties that it scales vanish."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from irpnm_atoms.arrays import Array, norm
from irpnm_atoms.errors import ModelError
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.form.canonical import Canonical
from irpnm_backends.form.scales import units
from irpnm_model.compiler.program import Program
from irpnm_model.language.leaves import Parameter
from irpnm_model.solving.solve import WarmStart, solve_at
from irpnm_model.studies.vanishing import kink_of, scaled_penalties

_ROUNDING = 1e-13  # relative, in a prox or a product with a map
_SOLVED = 1e-7  # the error of a solve, relative to the lengths at which the unknowns matter
_BY_PROX, _BY_SOLVES = 1e-10, 2e-3  # the precision of the bisection
_MARGIN = 1e-8  # above the threshold, so that the solve there gives exact zeros
_LEAP = 1e3  # between the weights that are tried for a first solution at which the penalties vanish
_MOST_LEAPS = 25


class NoLargestWeight(ModelError):
    """No value of the parameter is the least at which penalties vanish."""


def largest_weight(program: Program, parameter: Parameter) -> tuple[float, WarmStart | None]:
    """λmax, and a warm start at the solution that it gives."""
    search = _Search(program, parameter)
    if search.unit.coupled:
        return search.least(search.vanishes_at, 1.0, _BY_SOLVES), search.state
    weight = search.first_guess()
    for _ in range(_MOST_LEAPS):
        # Afresh, and far above λmax: the start of a robust loss then fits the unpenalised entries alone.
        weight, search.state = _LEAP * weight, None
        if search.vanishes_at(weight):
            threshold = search.least(search.stays(search.x), weight, _BY_PROX) * (1 + _MARGIN)
            return threshold if search.unit.g.weakly_convex else search.beyond_jumps(threshold), search.state
    raise search.refusal("no value makes the penalty vanish")


class _Search:
    def __init__(self, program: Program, parameter: Parameter) -> None:
        self.program, self.parameter = program, parameter
        self.state: WarmStart | None = None
        if parameter.shape:
            raise self.refusal("it is not a scalar")
        # A penalty that has a prox may have been given multipliers only for speed.
        self._textbook = bool(program.canonical({parameter: 1.0}).coupled)
        self._textbook = self._textbook and not self.model(1.0).coupled
        self.unit = self.model(1.0)
        self.penalties = scaled_penalties(self.unit, self.model(2.0))
        if not self.penalties:
            raise self.refusal("it scales no penalty with a kink at zero")
        self.x = self.unit.g.project(np.zeros(self.unit.size))

    def model(self, weight: float) -> Canonical:
        return self.program.compiled(self._textbook, {self.parameter: weight}).canonical

    def refusal(self, reason: str) -> NoLargestWeight:
        return NoLargestWeight(f"No grid can be chosen for {self.parameter.name}: {reason}. Give the values.")

    def least(
        self, holds: Callable[[float], bool], guess: float, precision: float, factor: float = 1e2
    ) -> float:
        """Bisection on a logarithmic scale, for a condition that holds from some value upwards."""
        found = holds(guess)
        factor = 1 / factor if found else factor
        for _ in range(2 * _MOST_LEAPS):
            if holds(guess * factor) != found:
                break
            guess *= factor
        else:
            raise self.refusal(
                "the penalty vanishes at every value" if found else "no value makes the penalty vanish"
            )
        low, high = sorted((guess, guess * factor))
        while high > low * (1 + precision):
            middle = (low * high) ** 0.5
            low, high = (low, middle) if holds(middle) else (middle, high)
        return high

    def first_guess(self) -> float:
        """The threshold at the origin, which the unpenalised entries will move."""
        try:
            with np.errstate(all="ignore"):
                inside = np.isfinite(self.unit.at(self.x).f)
                return self.least(self.stays(self.x), 1.0, _LEAP) if inside else 1.0
        except NoLargestWeight:
            return 1.0

    def stays(self, x: Array) -> Callable[[float], bool]:
        """Whether, at a weight, a proximal gradient step from x leaves the penalties at their kinks."""
        point = self.unit.at(x)
        step = 1 / units(point).metric
        moved = x - step * point.gradient
        slacks = [penalty.slack(_ROUNDING * (np.abs(x) + np.abs(moved)), True) for penalty in self.penalties]

        def holds(weight: float) -> bool:
            reached = self.model(weight).g.prox(moved, step)
            return all(p.vanishes(reached, slack) for p, slack in zip(self.penalties, slacks, strict=True))

        return holds

    def vanishes_at(self, weight: float) -> bool:
        result, self.state = solve_at(self.program, {self.parameter: weight}, self.state)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status in ("infeasible", "unbounded"):
            raise self.refusal(f"the solve at {weight:g} ended as {result.status}")
        self.x = x = result.flat if self.state is None else self.state.x  # with the epigraphs' variables
        errors = _SOLVED * self._lengths(x) + _ROUNDING * np.abs(x)
        return all(penalty.vanishes(x, penalty.slack(errors, False)) for penalty in self.penalties)

    def beyond_jumps(self, threshold: float) -> float:
        """The solver of a penalty such as l0 also refits, and so may leave where no single step would."""
        null = self.x

        def holds(weight: float) -> bool:
            self.state = WarmStart(null)
            return weight >= threshold and self.vanishes_at(weight)

        found = threshold if holds(threshold) else self.least(holds, threshold, _BY_SOLVES, factor=2.0)
        self.state = WarmStart(null)
        return found

    def _lengths(self, x: Array) -> Array:
        """How far each unknown must move to change the residuals of the losses by their own size."""
        stiffness = np.zeros(x.size)
        if self.unit.smooth:
            scales = units(self.unit.at(x))
            stiffness += scales.metric / scales.force**2 if scales.force else 0.0
        scaled = [penalty.term for penalty in self.penalties]
        for term in self.unit.terms:
            if isinstance(term.function, Penalty) and not term.function.indicator and term not in scaled:
                size = norm(term.argument(x) - kink_of(term.function))
                stiffness += term.operator.gram_diagonal(1.0) / size**2 if size else 0.0
        return np.divide(1, np.sqrt(stiffness), out=np.abs(x), where=stiffness > 0)
