"""Where a subtracted term has a kink, one of its tangents may show a descent that another hides."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, per_entry, probe
from irpnm_atoms.majorant import ConvexMajorant
from irpnm_backends.form.canonical import Point
from irpnm_backends.methods.majorisation.steps import TRIAL, State, Stepper
from irpnm_backends.verdict.stopping import lagrangian_at


class _Quotients(NamedTuple):
    """One-sided difference quotients along the coordinates."""

    step: float = 1e-6  # of the largest entry
    fall: float = 1e-4  # of the largest slope; less may be curvature or the error of a multiplier
    work: float = 2e6  # unknowns times quotients: all of them up to a thousand unknowns
    projecting: float = 1e-12  # of the step: so short a prox only returns to the domain


_QUOTIENTS = _Quotients()
_NUDGE = 1e-4  # of an argument: enough to decide a tie, and too little to turn a tangent elsewhere
_TURNED = 0.1  # of the largest slope


def past_a_tie(stepper: Stepper, state: State) -> State | None:
    """A lower point, reached with the tangents that hold a little way along some direction."""
    problem, majorants = stepper.problem, stepper.majorants(state)
    if not any(np.ndim(model.slope) for model in majorants):
        return None
    point = problem.rest.at(state.x)
    downhill = -lagrangian_at(point, problem.with_own(state.multipliers, ()))
    tied = np.zeros(problem.size, dtype=bool)

    def directions() -> Iterator[Array]:
        yield from (downhill, probe(problem.size), -probe(problem.size))
        yield downhill * (np.arange(problem.size) == np.argmax(np.abs(downhill)))
        if tied.any():
            yield from _falling(stepper, state, point, np.flatnonzero(tied), np.abs(downhill))

    for d in directions():
        moves = (term.operator.apply(d) for term in problem.majorised)
        rows = zip(state.arguments, moves, state.softenings, strict=True)
        others = stepper.majorants(
            state._replace(arguments=[nudged(z, move, _NUDGE, each.width) for z, move, each in rows])
        )
        if (turned := _turned(stepper, majorants, others)).any():
            tied |= turned
            trial = stepper.continued(stepper.step(state, others, TRIAL))
            if stepper.is_lower(trial, stepper.value(state)):
                return trial
    return None


def nudged(z: Array, move: Array, share: float, length: float) -> Array:
    """z moved by a share of its own size, or of the length if it is zero."""
    return z + share * (np.abs(z).max() or length) / (np.abs(move).max() or 1.0) * move


def _turned(stepper: Stepper, before: Sequence[ConvexMajorant], after: Sequence[ConvexMajorant]) -> Array:
    """The unknowns under the entries whose slope has jumped."""
    turned = np.zeros(stepper.problem.size, dtype=bool)
    for term, old, new in zip(stepper.problem.majorised, before, after, strict=True):
        jumps = per_entry(np.abs(new.slope - old.slope), term.function.size)
        if (jumped := jumps > _TURNED * np.max(np.abs(new.slope))).any():
            turned |= term.operator.adjoint(jumped * probe(jumped.size)) != 0
    return turned


def _falling(stepper: Stepper, state: State, point: Point, tied: Array, slopes: Array) -> Iterator[Array]:
    """All the coordinates along which the objective falls, and then the steepest alone."""
    problem, x = stepper.problem, state.x
    step = _QUOTIENTS.step * (np.abs(x).max() or 1.0)
    # Penalties are evaluated, since they have kinks of their own. Constraints count by their multipliers.
    rows = zip(
        problem.coupled, (*point.coupled_arguments[: problem.own.start], *state.arguments), strict=True
    )
    penalties = [(term, z) for term, z in rows if not term.function.indicator]
    prices = list(problem.with_own(state.multipliers, ()))
    for number, term in enumerate(problem.rest.coupled):
        prices[number] = prices[number] * term.function.indicator
    gradient = lagrangian_at(point, tuple(prices))

    def value(move: Array) -> float:
        moved = problem.g.prox(x + move, _QUOTIENTS.projecting * step / (slopes.max() or 1.0))
        move = moved - x
        own = sum(term.function.value(z + term.operator.apply(move)) for term, z in penalties)
        return float(gradient @ move) + problem.g.value(moved) + own

    here, quotients, signs = value(np.zeros(x.size)), np.zeros(x.size), np.zeros(x.size)
    for j in tied[np.argsort(-slopes[tied])][: int(_QUOTIENTS.work / (2 * x.size))]:
        for sign in 1.0, -1.0:
            quotient = (value(sign * step * (np.arange(x.size) == j)) - here) / step
            if quotient < min(quotients[j], -_QUOTIENTS.fall * slopes.max()):
                quotients[j], signs[j] = quotient, sign
    if signs.any():
        yield signs * quotients**2  # where two share a kink, the steeper decides it
    if np.count_nonzero(signs) > 1:
        yield signs * (np.arange(x.size) == np.argmin(quotients))
