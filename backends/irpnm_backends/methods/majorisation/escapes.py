"""Lower points that the majorants at a point cannot see: past a tie, or with other entries at zero."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, per_entry, probe
from irpnm_atoms.grouping import partition
from irpnm_atoms.majorant import ConvexMajorant
from irpnm_atoms.penalties.group_norm import GroupNorm
from irpnm_atoms.penalties.norm1 import Norm1
from irpnm_backends.form.monitor import Stop
from irpnm_backends.methods.majorisation.steps import State, Stepper
from irpnm_backends.verdict.stopping import lagrangian_at

_GAIN = 1e-7  # relative; less may be the error of a step
_ACCURACY = 1e-7
_NUDGE = 1e-4  # of an argument: enough to decide a tie, and too little to turn a tangent elsewhere
_TURNED = 0.1  # of the largest slope
_TRIAL_WORK = 2e3  # unknowns times trial steps, since one exchange gains ever less as a model grows
_MOST_TRIALS = 100
_PASSES = slice(2), slice(2, 6)  # of the zeros, by their multipliers: those tried first, and if none gains
_FORBIDDING = 10.0  # times the largest weight
_QUICKLY = 0.1  # the narrowing after an exchange


def _is_lower(stepper: Stepper, trial: State, value: float) -> bool:
    return trial.assessment.excess < 1e3 and stepper.value(trial) < value - _GAIN * abs(value)


def past_a_tie(stepper: Stepper, state: State) -> State | None:
    """Where a subtracted term has a kink, one of its tangents may show a descent that another hides."""
    problem, majorants = stepper.problem, stepper.majorants(state)
    if not any(np.ndim(model.slope) for model in majorants):
        return None
    downhill = -lagrangian_at(problem.rest.at(state.x), problem.with_own(state.multipliers, ()))
    steepest = downhill * (np.arange(problem.size) == np.argmax(np.abs(downhill)))
    for d in downhill, steepest, probe(problem.size), -probe(problem.size):
        moves = (term.operator.apply(d) for term in problem.majorised)
        rows = zip(state.arguments, moves, state.softenings, strict=True)
        others = stepper.majorants(
            state._replace(arguments=[nudged(z, move, _NUDGE, each.width) for z, move, each in rows])
        )
        turns = (
            np.max(np.abs(new.slope - old.slope)) > _TURNED * np.max(np.abs(new.slope))
            for old, new in zip(majorants, others, strict=True)
        )
        if any(turns):
            trial = stepper.continued(stepper.step(state, others, _ACCURACY))
            if _is_lower(stepper, trial, stepper.value(state)):
                return trial
    return None


def nudged(z: Array, move: Array, share: float, length: float) -> Array:
    """z moved by a share of its own size, or of the length if it is zero."""
    return z + share * (np.abs(z).max() or length) / (np.abs(move).max() or 1.0) * move


def exchanged(stepper: Stepper, state: State) -> State:
    """A local search on the support of each count: a zero is released, an entry is dropped, or both."""
    left = min(_MOST_TRIALS, int(_TRIAL_WORK / stepper.problem.size))
    counts = [number for number, model in enumerate(stepper.majorants(state)) if _is_count(model)]
    # Beside a rank, each trial would need a continuation of its own.
    if not (left and counts) or any(callable(model.held) for model in stepper.majorants(state)):
        return state
    state = _settled(stepper, stepper.step(state, stepper.majorants(state), _ACCURACY)) or state
    while True:
        value = stepper.value(state)
        for trial in islice(
            chain(*(_neighbours(stepper, state, number, ranks) for ranks in _PASSES for number in counts)),
            left,
        ):
            left -= 1
            if trial is not None and _is_lower(stepper, trial, value):
                break
        else:
            return state
        state = trial


def _is_count(model: ConvexMajorant) -> bool:
    """Whether nonzeros have no slope. Any other penalty's slopes choose better than single moves do."""
    if not (isinstance(model.held, np.ndarray) and isinstance(model.convex, Norm1 | GroupNorm)):
        return False
    return not (np.any(model.slope) or model.convex.value(1.0 * ~model.held))


def _neighbours(stepper: Stepper, state: State, number: int, ranks: slice) -> Iterator[State | None]:
    """The releases with the largest multipliers, then each drop, smallest first, with its replacements."""
    majorants = stepper.majorants(state)
    model: Any = majorants[number]
    parts = partition(model.convex.groups())
    held, weights = model.held[parts.members], per_entry(model.convex.weights, parts.count)

    def solved(dropped: list[int], released: list[int]) -> State:
        changed = np.array(weights)
        changed[dropped], changed[released] = _FORBIDDING * weights.max(), 0.0
        convex = (
            Norm1(parts.size, weights=changed) if parts.count == parts.size else GroupNorm(parts, changed)
        )
        others = [*majorants[:number], model._replace(convex=convex), *majorants[number + 1 :]]
        return stepper.step(state, others, _ACCURACY)

    def wanted(found: State) -> list[int]:
        pulls = np.where(held, parts.norms(found.pulls[number]), 0.0)
        return [j for j in np.argsort(-pulls)[ranks].tolist() if pulls[j] > 0]

    for j in wanted(state):
        yield _settled(stepper, solved([], [j]))
    sizes = parts.norms(state.arguments[number] - model.centre)
    for i in (i for i in np.argsort(sizes).tolist() if sizes[i] > 0 and weights.any()):
        without = solved([i], [])
        yield None if any(stepper.unsettled(without)) else without
        for j in wanted(without):
            yield _settled(stepper, solved([i], [j]))


def _settled(stepper: Stepper, state: State) -> State | None:
    try:
        found = stepper.continued(state, narrowing=_QUICKLY)
    except Stop as stop:
        if stop.status != "stalled":
            raise
        return None
    return found if found is state else stepper.step(found, stepper.majorants(found), _ACCURACY)
