"""A continuation chooses the zeros, and majorants then descend until the tangent model passes the test."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, nonzero
from irpnm_atoms.majorant import ConvexMajorant, Softening
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.form.canonical import Term
from irpnm_backends.form.majorised import MajorisedModel, majorant
from irpnm_backends.form.monitor import Assessment, Monitor, Stop
from irpnm_backends.form.request import Start
from irpnm_backends.methods.majorisation.exchanges import exchanged
from irpnm_backends.methods.majorisation.snapping import snapped
from irpnm_backends.methods.majorisation.steps import NEARLY, ROUGH, Run, State, Stepper
from irpnm_backends.methods.majorisation.ties import nudged, past_a_tie
from irpnm_backends.verdict.stopping import assess, tolerances


class _Headway(NamedTuple):
    """A step gains if it takes this share off the objective, or leaves only this share of the residual."""

    objective: float
    residual: float
    patience: int  # steps without a gain


class _Price(NamedTuple):
    """The shares of a rank's price that its multiplier takes."""

    least_used: float = 0.5
    used: float = 0.75  # after a cut, which leaves room for the multiplier to grow
    deepest_cut: float = 0.1


_PRICE = _Price()
_HEADWAY, _ROUGH_HEADWAY = _Headway(1e-9, 0.9, 12), _Headway(1e-6, 0.5, 2)
_FIRST_RUN, _LONGER = 3.0, 1.3  # stages between two tests, which cost about as much as two
_SINGLE_PRECISION = 1e-5  # the relative residual below which float32's rounding errors are felt
_TIGHTER = 0.3  # of a residual that has passed the majorants' test, but not the model's
_DECADES = 12  # between the largest entry of a given point and the smallest that counts as nonzero
_FORCING = 1e-2  # of the residual: the accuracy of the next step
_DAMPING, _MOST_DAMPING = 4.0, 1e4  # of a proximal term, after a step that has raised the objective
_DUST = 1e-10  # of the largest entry: what a solve leaves of a zero that another term holds
_MEMORY = 5  # steps, from which Anderson's method extrapolates
_HINT = 1e-6  # of an argument: how far a multiplier shows which zero should take the room in a budget


def minimise(problem: MajorisedModel, start: Start, monitor: Monitor, run: Run) -> None:
    stepper = Stepper(problem, run, monitor, start.workspace)
    budgets = any(term.function.indicator for term in problem.majorised)

    def show(state: State) -> None:
        untested = Assessment(state.assessment.residual, math.inf, state.assessment.feasible and not budgets)
        monitor.record(problem.at(state.x), untested, state.multipliers, move="continuation")

    state = exchanged(stepper, stepper.continued(stepper.first(start.x), show))
    given = problem.at(start.x) if start.missing is None else None
    if (
        given
        and given.fun < stepper.value(state)
        and assess(given, None, None, problem.no_multipliers()).feasible
    ):
        state = _from_given(stepper, start.x, state)
    _descend(stepper, state)


def _from_given(stepper: Stepper, x: Array, rival: State) -> State:
    """A step from x under a softening that is narrow enough to keep its zeros, and no more."""
    state = stepper.begin(x, rival.softenings)
    for _ in range(_DECADES):
        state = state.with_widths(0.1, stepper.unsettled(state))
    state = state.with_widths(0.1, [True] * len(state.softenings))
    return stepper.continued(stepper.step(state, stepper.majorants(state), ROUGH))


def _exact(stepper: Stepper, state: State) -> Array:
    majorants = stepper.majorants(state)
    x = snapped(stepper.problem, state.x, majorants)
    for _ in range(
        2 * any(callable(model.held) for model in majorants)
    ):  # Newton steps onto a curved manifold
        x = snapped(stepper.problem, x, stepper.majorants(stepper.begin(x, state.softenings)))
    return x


def _descend(stepper: Stepper, state: State) -> None:
    """Takes ever longer runs of rough steps while they make headway, and then solves."""
    problem, monitor, move = stepper.problem, stepper.monitor, "continuation"
    solves, stages, least, waited = _Solves(stepper), _FIRST_RUN, (math.inf, math.inf), 0
    while True:
        state = stepper.continued(state)
        point = problem.at(_exact(stepper, state))
        assessment = assess(point, monitor.tol, None, state.multipliers)
        lower = past_a_tie(stepper, state) if assessment.passed else None
        shown = assessment if lower is None else assessment._replace(excess=math.inf)
        if monitor.record(point, shown, state.multipliers, move=move):
            return
        headway = _ROUGH_HEADWAY if stepper.reweights else _HEADWAY
        gained = (
            point.fun < least[0] - headway.objective * abs(point.fun)
            or assessment.excess < headway.residual * least[1]
        )
        least, waited = (
            (min(least[0], point.fun), min(least[1], assessment.excess)),
            0 if gained else waited + 1,
        )
        error = assessment.excess * tolerances(point.problem).stationarity
        state = _eased(stepper, state)
        if lower is not None:
            state, solves, least, move = lower, _Solves(stepper), (least[0], math.inf), "past a tie"
        elif stepper.reweights and waited < headway.patience:
            state, move = stepper.reweighted(state, int(stages), error < _SINGLE_PRECISION), "reweighting"
            stages *= _LONGER
        elif waited < _HEADWAY.patience:
            state, move = solves.next(state._replace(x=point.x), error)
        else:
            raise Stop("stalled")


def _eased(stepper: Stepper, state: State) -> State:
    """A price on rank resists every turn of the kept vectors, so it should barely hold the rest at zero."""
    softenings = list(state.softenings)
    rows = zip(stepper.problem.majorised, stepper.majorants(state), state.pulls, strict=True)
    for number, (term, model, pull) in enumerate(rows):
        if term.function.indicator and callable(model.held) and model.convex:
            used = model.convex.dual_norm(model.held(pull))
            if used is not None and used < _PRICE.least_used:
                softenings[number] = softenings[number].times(_PRICE.used / max(used, _PRICE.deepest_cut))
    return state if softenings == state.softenings else state._replace(softenings=softenings)


class _Solves:
    """Takes each majorant at a point that is extrapolated from the last steps, while that descends."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.anderson, self.damping, self.accuracy = stepper, Anderson(), 1.0, ROUGH
        self.error = math.inf

    def next(self, state: State, error: float) -> tuple[State, str]:
        """The next state, and the name of the move. `error` is this one's relative residual."""
        stepper, guess = self.stepper, self.anderson.extrapolated(state.arguments)
        self.accuracy = min(self.accuracy, _FORCING * error)
        if error > _HEADWAY.residual * self.error:  # the majorants' slopes may dwarf the model's own
            self.accuracy *= _TIGHTER**2
        self.error = error
        value = stepper.value(state)
        # From a point that breaks a constraint, or that only rough steps reached, the objective may rise.
        ceiling = value + _HEADWAY.objective * abs(value) if state.assessment.excess < NEARLY else math.inf
        if guess is not state.arguments:
            found = self._solved(state._replace(arguments=guess))
            if stepper.value(found) <= ceiling:
                return found, "extrapolation"
            self.anderson = Anderson()
        proximal = any(nonzero(model.curvature) for model in stepper.majorants(state))
        while (
            stepper.value(found := self._solved(state)) > ceiling
            and proximal
            and self.damping < _MOST_DAMPING
        ):
            self.anderson, self.damping = Anderson(), _DAMPING * self.damping
        return found, "majorisation"

    def _solved(self, state: State) -> State:
        majorants = [m._replace(curvature=self.damping * m.curvature) for m in _hinted(self.stepper, state)]
        if (found := _without_slack_budgets(self.stepper, state, majorants, self.accuracy)) is not None:
            return found
        found = self.stepper.step(state, majorants, self.accuracy)
        # The majorants' own test may be the looser one.
        if np.array_equal(found.x, state.x) and found.assessment.residual:
            found = self.stepper.step(state, majorants, tol=_TIGHTER * found.assessment.residual)
        return found


def _without_slack_budgets(
    stepper: Stepper, state: State, majorants: list[ConvexMajorant], accuracy: float
) -> State | None:
    """A budget with room has no multiplier, so it must not share one with a term that holds its zeros."""
    terms = stepper.problem.majorised
    slack = [len(terms) > 1 and _has_room(term, z) for term, z in zip(terms, state.arguments, strict=True)]
    if not any(slack):
        return None
    others = [ConvexMajorant() if own else model for model, own in zip(majorants, slack, strict=True)]
    found = stepper.step(state, others, accuracy)
    return None if any(stepper.unsettled(found)) else found


def _has_room(term: Term[Penalty], z: Array) -> bool:
    if not term.function.indicator:
        return False
    held = majorant(term, z, Softening(1.0, dust=0.0)).held
    return isinstance(held, np.ndarray) and not held.any()


def _hinted(stepper: Stepper, state: State) -> list[ConvexMajorant]:
    """The majorants, with any room in a budget given to the zeros whose multipliers are largest."""
    majorants = stepper.majorants(state)
    rows = zip(
        stepper.problem.majorised, majorants, state.arguments, state.pulls, state.softenings, strict=True
    )
    return [
        model
        if not term.function.indicator
        else term.function.majorant(nudged(z, model.held_part(y), _HINT, each.width), each) or model
        for term, model, z, y, each in rows
    ]


def _zeros(z: Array) -> Array:
    return np.abs(z) <= _DUST * np.abs(z).max()


class Anderson:
    """Anderson's extrapolation of a fixed-point iteration, which is handed each of its results in turn."""

    def __init__(self) -> None:
        self._given: Array | None = None
        self._results: list[Array] = []
        self._changes: list[Array] = []

    def extrapolated(self, parts: list[Array]) -> list[Array]:
        result = guess = np.concatenate(parts)
        if self._results and not np.array_equal(_zeros(result), _zeros(self._results[-1])):
            self._results, self._changes = [], []
        if self._given is not None:
            self._results, self._changes = (
                [*self._results[-_MEMORY:], result],
                [*self._changes[-_MEMORY:], result - self._given],
            )
        if len(self._results) > 1:
            weights = np.linalg.lstsq(np.diff(self._changes, axis=0).T, self._changes[-1], rcond=1e-6)[0]
            guess = result - weights @ np.diff(self._results, axis=0)
        self._given = guess
        return parts if guess is result else np.split(guess, np.cumsum([part.size for part in parts])[:-1])
