"""Lower points with other entries at zero, which the majorants of a count cannot see."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from irpnm_atoms.arrays import per_entry
from irpnm_atoms.grouping import partition
from irpnm_atoms.majorant import ConvexMajorant
from irpnm_atoms.penalties.group_norm import GroupNorm
from irpnm_atoms.penalties.norm1 import Norm1
from irpnm_backends.form.monitor import Stop
from irpnm_backends.methods.majorisation.steps import TRIAL, State, Stepper

_TRIAL_WORK = 2e3  # unknowns times trial steps, since one exchange gains ever less as a model grows
_MOST_TRIALS = 100
_PASSES = slice(2), slice(2, 6)  # of the zeros, by their multipliers: those tried first, and if none gains
_FORBIDDING = 10.0  # times the largest weight
_QUICKLY = 0.1  # the narrowing after an exchange


def exchanged(stepper: Stepper, state: State) -> State:
    """A local search on the support of each count: a zero is released, an entry is dropped, or both."""
    left = min(_MOST_TRIALS, int(_TRIAL_WORK / stepper.problem.size))
    counts = [number for number, model in enumerate(stepper.majorants(state)) if _is_count(model)]
    # Beside a rank, each trial would need a continuation of its own.
    if not (left and counts) or any(callable(model.held) for model in stepper.majorants(state)):
        return state
    state = _settled(stepper, stepper.step(state, stepper.majorants(state), TRIAL)) or state
    while True:
        value = stepper.value(state)
        for trial in islice(
            chain(*(_neighbours(stepper, state, number, ranks) for ranks in _PASSES for number in counts)),
            left,
        ):
            left -= 1
            if trial is not None and stepper.is_lower(trial, value):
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
        return stepper.step(state, others, TRIAL)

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
    return found if found is state else stepper.step(found, stepper.majorants(found), TRIAL)
