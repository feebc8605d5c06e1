"""A poll of the objective's values beside a point that has passed. Scales only suggest the moves.

The test's residual misleads where a bound cuts off a step that has next to no curvature behind it, where
a curvature without bound makes every term look stiff, and on a concave kink or tip, of whose slopes the
chain rule or a tangent gives just one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, norm, probe
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.line import objective, rounding_slack
from irpnm_backends.form.monitor import Multipliers, Visit
from irpnm_backends.form.scales import proximal_point, units
from irpnm_backends.verdict.stopping import lagrangian_at, tested, tolerances


class _Poll(NamedTuple):
    gain: float = 100.0  # times the tolerance of the gap, so that no accurate point is moved
    rounding: float = 1e-12  # of the size of x and the data: a move that only fits their last digits
    step: float = 1e-4  # of an entry, over which a tip's slope shows and curvature does not
    stiff: float = 1e10  # a parabola over the penalty that it stands for; beyond it, rounding blinds the test
    factor: float = 4.0  # between two lengths of a move
    lengths: int = 8
    coordinates: int = 32  # with more unknowns, two evaluations for each would outweigh the solve


_POLL = _Poll()


def lower_nearby(problem: Canonical, visit: Visit) -> Visit | None:
    """A feasible point that is clearly lower, if the poll finds one."""
    point, multipliers, _ = visit
    if not problem.g.weakly_convex:  # its test compares values already
        return None
    size = abs(point.f - problem.constant) + abs(point.g) + abs(point.h) + point.problem.stake
    relative = _POLL.gain * tolerances(point.problem).gap * size
    slack = relative + (_POLL.rounding * units(point).magnitude) ** 2
    shrinking, best = _POLL.factor ** -np.arange(_POLL.lengths), visit
    for steps, least in (_promising_step, slack), (_unfelt_pulls, relative):
        for step in steps(point, multipliers, least):
            best = next(
                filter(None, (_lower(problem, best, share * step, least) for share in shrinking)), best
            )
    for move in _moves(point, size) if problem.may_have_ridges else ():
        for growth in 1 / shrinking:
            if (found := _lower(problem, best, growth * move, slack)) is None:
                break
            best = found
    return None if best is visit else best


def _promising_step(point: Point, multipliers: Multipliers, slack: float) -> Iterator[Array]:
    """The test's own proximal gradient step, if its linear model gains more than the slack."""
    g, gradient = point.problem.g, lagrangian_at(point, multipliers) if multipliers else point.gradient
    end = proximal_point(point, gradient, units(point).metric)
    gain = float(gradient @ (point.x - end)) + point.g - (0.0 if g.indicator else g.value(end))
    if gain > slack:
        yield end - point.x


def _unfelt_pulls(point: Point, multipliers: Multipliers, slack: float) -> Iterator[Array]:
    """For a penalty that the scales make so stiff that any multiplier passes, a move down its true slope."""
    rows = zip(
        point.problem.coupled, point.coupled_arguments, multipliers, units(point).penalties, strict=False
    )
    for term, z, y, sigma in rows:
        h = term.function
        if not h.full_domain or not float(z @ (sigma * z)) > _POLL.stiff * abs(point.h):
            continue
        if (value := abs(h.value(z))) > slack:
            step = _POLL.step * float(z @ z) / value
            pull = term.operator.adjoint(h.prox(z + step * y, step) - z)
            if length := norm(term.operator.apply(pull)):
                yield norm(z) / length * pull


def _moves(point: Point, size: float) -> Iterator[Array]:
    """An entry near zero takes the length at which its curvature would change the objective by its size."""
    x = point.x
    lengths = _POLL.step * np.maximum(np.abs(x), np.sqrt(size / units(point).diagonal) if size else 1.0)
    for direction in np.eye(x.size) if x.size <= _POLL.coordinates else [probe(x.size)]:
        yield from (lengths * direction, -lengths * direction)


def _lower(problem: Canonical, visit: Visit, move: Array, slack: float) -> Visit | None:
    point = visit.point
    x = problem.g.project(point.x + move)
    if np.array_equal(x, point.x):
        return None
    gain = point.fun - objective(trial := problem.at(x))
    if not gain > slack or gain <= slack + rounding_slack(point):  # the second is dear, and seldom needed
        return None
    found = tested(trial, visit.multipliers, None)
    return found if found.assessment.feasible else None
