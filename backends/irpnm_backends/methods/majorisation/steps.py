"""A step solves the model with convex majorants in it. A continuation of steps chooses the zeros."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, nonzero, norm, per_entry
from irpnm_atoms.majorant import ConvexMajorant, Softening
from irpnm_atoms.penalties.merge import is_zero
from irpnm_backends.form.canonical import Canonical, Term
from irpnm_backends.form.majorised import MajorisedModel, majorant
from irpnm_backends.form.monitor import Assessment, Iteration, Monitor, Multipliers, Stop, Visit
from irpnm_backends.form.request import Start
from irpnm_backends.form.scales import units
from irpnm_backends.methods.majorisation.reweighting import Reweighting
from irpnm_backends.verdict.recession import Watch
from irpnm_backends.verdict.stopping import iterative, lagrangian_at, tolerances

Run = Callable[[Canonical, Start, Monitor], None]
_MOST_STEPS = 100  # of Algorithm 1 on one majorant
ROUGH = 1e-3  # the relative accuracy of a step that only has to show which entries vanish
NEARLY = 1e3  # times the tolerance
TRIAL = 1e-7  # the accuracy of a step that tries another point, which must then gain as much
_NARROWING, _FASTEST = 0.6, 0.05  # of a width, from one stage to the next: usually, and while nothing moves
_PACE = 0.15  # of the held part: how far a stage should move it
_ROUNDS, _LATER_ROUNDS = 10, 2  # of a stage at most, during the continuation and after it
_SETTLED = 1e-7  # of a width: what is softened and smaller than this is zero
_MOST_STAGES = 100  # which span 22 decades
_WIDENINGS, _WIDENING = 3, 30.0  # while the first majorants let nothing through
_NO_SUPPORT = (
    "No point was found that keeps {} beside the other constraints. There may be none: allow more, or try "
    "other starts with starts=."
)
_RUNAWAY = 1e100
_UNBOUNDED = "A convex majorant of the model has no minimiser, so the model probably has none either."


class State(NamedTuple):
    """Where a step has led.

    `arguments` are those of the majorised terms, with the zeros that their multipliers show. `pulls` are the
    multipliers of the majorants' convex parts, and `multipliers` those of the model's coupled terms.
    """

    x: Array
    arguments: list[Array]
    softenings: list[Softening]
    pulls: list[Array]
    multipliers: Multipliers
    assessment: Assessment = Assessment(math.inf, math.inf, False)  # on the majorants

    def with_widths(self, factor: float, chosen: Sequence[bool]) -> State:
        pairs = zip(self.softenings, chosen, strict=True)
        return self._replace(softenings=[each.times(factor) if own else each for each, own in pairs])


class Stepper:
    def __init__(
        self, problem: MajorisedModel, run: Run, monitor: Monitor, workspace: dict[str, Any]
    ) -> None:
        self.problem, self.run, self.monitor, self.workspace = problem, run, monitor, workspace
        self._majorants: tuple[Any, Any, list[ConvexMajorant]] = None, None, []
        self.reweighting: Reweighting | None = None
        rest = problem.rest
        self.reweights = rest.affine and all(term.function.full_domain for term in rest.smooth)

    def begin(self, x: Array, softenings: list[Softening]) -> State:
        terms = self.problem.majorised
        arguments, pulls = [t.argument(x) for t in terms], [np.zeros(t.function.size) for t in terms]
        return State(x, arguments, softenings, pulls, self.problem.no_multipliers())

    def majorants(self, state: State) -> list[ConvexMajorant]:
        arguments, softenings, found = self._majorants
        if arguments is not state.arguments or softenings is not state.softenings:
            found = list(map(majorant, self.problem.majorised, state.arguments, state.softenings))
            self._majorants = state.arguments, state.softenings, found
        return found

    def stage(self, state: State, rounds: int = _ROUNDS) -> State:
        """A rough step, by the primal-dual iteration where the majorants are only reweighted norms."""
        majorants = self.majorants(state)
        self.reweights &= any(model.reach is not None for model in majorants) or iterative(self.problem.rest)
        self.reweights &= not any(nonzero(model.curvature) for model in majorants)
        if self.reweights:
            self.reweighting = self.reweighting or Reweighting(self.problem, state.x, majorants)
            if (found := self.reweighting.run(majorants, rounds, self.monitor)) is not None:
                x, arguments, multipliers = found
                pulls = [
                    y - model.slope
                    for y, model in zip(multipliers[-len(majorants) :], majorants, strict=True)
                ]
                return State(x, arguments, state.softenings, pulls, multipliers)
        return self.step(state, majorants, ROUGH)

    def reweighted(self, state: State, stages: int, precise: bool) -> State:
        """Further rough steps, which may need their proxes and slopes in float64."""
        assert self.reweighting is not None
        self.reweighting.iteration.precise = precise
        for _ in range(stages):
            state = self.stage(state.with_widths(_NARROWING, self.unsettled(state)), _LATER_ROUNDS)
        return state

    def unsettled(self, state: State) -> list[bool]:
        """For each term, whether some of what is softened is not zero."""
        return [model.unsettled > _SETTLED for model in self.majorants(state)]

    def value(self, state: State) -> float:
        """The objective, with the zeros that the multipliers show."""
        pairs = zip(self.problem.majorised, state.arguments, strict=True)
        return self.problem.rest.at(state.x).fun + sum(term.function.value(z) for term, z in pairs)

    def is_lower(self, trial: State, value: float) -> bool:
        return trial.assessment.excess < NEARLY and self.value(trial) < value - TRIAL * abs(value)

    def first(self, x: Array) -> State:
        """The solution under the widest majorants. At zero they are the convex relaxation."""
        state = self.begin(x, self.problem.first_softenings(x))
        for _ in range(_WIDENINGS + 1):
            found = self.stage(state)
            silenced = [model.reach == 0 for model in self.majorants(found)]
            if not any(silenced):
                return found._replace(softenings=self.problem.first_softenings(found.x))
            state = state.with_widths(_WIDENING, silenced)
        return found

    def continued(
        self, state: State, show: Callable[[State], None] | None = None, narrowing: float = _NARROWING
    ) -> State:
        """Narrows each softening until all that it covers is zero: faster while that moves little."""
        factor = narrowing
        for _ in range(_MOST_STAGES):
            if not any(unsettled := self.unsettled(state)):
                return state
            if show is not None:
                show(state)
            rows = list(zip(self.majorants(state), state.arguments, strict=True))
            state = state.with_widths(factor, unsettled)
            state = self.stage(state)
            moved = max(
                norm(model.held_part(new - z)) / norm(model.held_part(z - model.centre))
                for (model, z), new, own in zip(rows, state.arguments, unsettled, strict=True)
                if own
            )
            # The held part moves about in proportion to the rise of its weights.
            factor = min(narrowing, max(_FASTEST, moved / (moved + _PACE * (1 - factor))))
        labels = (term.label for term, own in zip(self.problem.majorised, unsettled, strict=True) if own)
        raise Stop("stalled", _NO_SUPPORT.format(" and ".join(labels)))

    def step(
        self,
        state: State,
        majorants: Sequence[ConvexMajorant],
        accuracy: float = 0.0,
        tol: float | None = None,
    ) -> State:
        """Solves to a relative `accuracy` if that is coarser than the stopping test. Rough steps end here."""
        self.reweights = False
        local, parts = self.problem.local(majorants, state.arguments)
        known = self.problem.own.start
        coupled = [any(part is term for term in local.coupled) for part in parts]
        given = self.problem.with_own(state.multipliers, list(compress(state.pulls, coupled)))
        point, found, assessment = self._solved(local, Start(state.x, given, self.workspace), accuracy, tol)
        rows = zip(found[known:], units(point).penalties[known:] if found[known:] else (), strict=True)
        arguments, pulls, left = [], [], -lagrangian_at(point, found)
        for term, part, model, own in zip(self.problem.majorised, parts, majorants, coupled, strict=True):
            z, y = term.argument(point.x), np.zeros(term.function.size)
            if own:
                y, sigma = next(rows)
                z = part.function.prox(z - model.centre + y / sigma, 1 / sigma) + model.centre
            elif part is not None:
                y = self._share(part, z - model.centre, left)
                left = left - part.operator.adjoint(y)
            arguments.append(z)
            pulls.append(y)
        totals = [y + model.slope for y, model in zip(pulls, majorants, strict=True)]
        return State(
            point.x,
            arguments,
            state.softenings,
            pulls,
            (*found[:known], *totals, *found[known + sum(coupled) :]),
            assessment,
        )

    def _solved(self, local: Canonical, start: Start, accuracy: float, tol: float | None) -> Visit:
        enough = accuracy / tolerances(local).stationarity

        def stop_roughly(entry: Iteration, visit: Visit) -> None:
            if entry.iteration and visit.assessment.excess <= enough:
                auxiliary.best = visit
                raise Stop("converged")

        auxiliary = self.monitor.auxiliary(_MOST_STEPS, tol)
        auxiliary.observers = auxiliary.onlookers = [stop_roughly, Watch(local, auxiliary).observe]
        try:
            self.run(local, start, auxiliary)
        except Stop as stop:
            if stop.status == "unbounded":
                raise Stop("stalled", _UNBOUNDED) from None
            if stop.status not in ("converged", "stalled", "max_iter") or auxiliary.best is None:
                raise
            if stop.status != "converged":
                self.workspace.clear()  # it may have been left half written
        finally:
            auxiliary.observers = auxiliary.onlookers = ()
        assert auxiliary.best is not None
        point, multipliers, assessment = auxiliary.best
        if not norm(point.x) < _RUNAWAY:
            raise Stop("stalled", _UNBOUNDED)
        return Visit(point, multipliers or local.no_multipliers(), assessment)

    def _share(self, part: Term[Any], d: Array, subgradient: Array) -> Array:
        """What a term that has joined g takes of what the others have left of g's subgradient."""
        choice: Any = part.operator
        wanted = per_entry(subgradient[choice.index] / choice.scale, d.size)
        if (form := part.function.polyhedral) is None or (
            is_zero(self.problem.g) and len(self.problem.majorised) == 1
        ):
            return wanted
        return wanted.clip(np.where(d > 0, form.high, form.low), np.where(d < 0, form.low, form.high))
