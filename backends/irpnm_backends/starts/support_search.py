"""The search for a support, a rank or jumps. Fixed points abound, so the start decides the answer."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from irpnm_atoms.arrays import Array, norm
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.calculus import Zero
from irpnm_atoms.penalties.global_prox import OutOfReach
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.line import objective
from irpnm_backends.form.monitor import Assessment, Monitor
from irpnm_backends.form.request import Start
from irpnm_backends.form.scales import units
from irpnm_backends.inner.fista import Fista, ModelPart
from irpnm_backends.methods.thresholding import pursuit
from irpnm_backends.methods.thresholding.method import MOST_ESCAPES, moves_for, solved_by_one_prox
from irpnm_backends.methods.thresholding.moves import Moves, stake
from irpnm_backends.starts.forward_selection import forward_selection
from irpnm_backends.starts.unsplit import unsplit
from irpnm_backends.verdict.fixed_point import longest_step

_MOST_STEPS = 200  # the method finishes what is left
_SETTLED = 1e-5  # of the stake: a step that gains less has found its valley
_UNSEEN = 1e-12  # of the least curvature: what an entry gets that no loss reads
_STAGE_STEPS = 2  # for each halving of the penalty, whose next stage moves the point again
_RELAXED_STEPS = 10  # with momentum, for each halving of the norm's weight
_RELAXED_HALVINGS = 14  # four orders of magnitude of that weight
_DISAPPOINTMENTS = 2  # halvings in a row that round to a worse point end the relaxation
_WIDEST_EXPONENT = 128  # of 2, between a penalty's weight and the one at which nothing passes it
_EXACT_FIT = 1e-14  # of the objective at the origin
_SILENT = 1e-9  # a prox this near its limit lets nothing more through


def searched(problem: Canonical, start: Start, monitor: Monitor) -> Start:
    """For a g that is not weakly convex: from the origin, or against it where x is a convex loss's fit.

    That fit spends a jump or a rank on each gross outlier, which no later step takes back. Models whose
    entries are exchanged gained nothing from the second search, and are spared it.
    """
    if start.searched:
        return start
    origin, moves = problem.at(problem.g.project(np.zeros(problem.size))), moves_for(problem, monitor)
    show = partial(_offer, problem, monitor)
    if np.array_equal(start.x, origin.x):
        origin = problem.resumed(start.x, start.previous)
        if solved_by_one_prox(origin):
            return start
        return replace(start, x=best_start(origin, moves, show).x, searched=True)
    if (
        start.missing is None
        or not start.missing.all()
        or pursuit.suits(problem)
        or not math.isfinite(origin.fun)
    ):
        return start
    ends = descend(problem.at(start.x), moves, show), best_start(origin, Moves(monitor), show)
    return replace(start, x=min(ends, key=objective).x)


def searched_unsplit(problem: Canonical, start: Start, monitor: Monitor) -> Start:
    """The same search as a start for Algorithm 1, with penalties such as MCP in one piece again."""
    whole = problem.once(unsplit)
    if whole is None or not np.isfinite((origin := whole.at(start.x)).fun):
        return start
    with suppress(OutOfReach):  # Algorithm 1 needs no global prox
        if solved_by_one_prox(origin):
            return replace(start, x=Moves(monitor).gradient_step(origin).moved.x)
        if pursuit.suits(whole):
            return replace(
                start, x=best_start(origin, pursuit.Pursuit(monitor), partial(_offer, problem, monitor)).x
            )
    return start


def _offer(problem: Canonical, monitor: Monitor, found: Point) -> None:
    seen = found if found.problem is problem else problem.at(found.x)
    seen.fun = found.fun
    monitor.offer(seen, Assessment.untested(problem))


def best_start(origin: Point, moves: Moves, show: Callable[[Point], None]) -> Point:
    """The lowest end of the descents after a continuation, forward selection and the convex relaxation."""
    if (filled := _across_gaps(origin)) is not None:
        return filled
    greedy = isinstance(moves, pursuit.Pursuit)
    best = descend(origin if greedy else _continued(origin, moves, show), moves, show)
    if _beyond_doubt(best, origin, greedy):
        return best
    if (selected := forward_selection(origin, moves.monitor)) is not None and selected.fun < best.fun:
        best = descend(selected, moves, show)
    # A penalty with slopes has been relaxed by its own continuation.
    counts = origin.problem.g.indicator or origin.problem.g.value(2 * best.x) in (best.g, math.inf)
    relaxed = _from_relaxation(origin, moves, show) if counts else None
    return best if relaxed is None else min(best, descend(relaxed, moves, show), key=objective)


def _across_gaps(origin: Point) -> Point | None:
    """The optimum of denoising with missing entries: one prox, with an all but endless step on those."""
    problem = origin.problem
    entrywise = all(isinstance(t.operator, Selection) and t.function.separable for t in problem.smooth)
    if not (entrywise and problem.convex_quadratic and problem.linear is None and problem.g.steps_by_entry):
        return None
    curvature = origin.hessian_times(np.ones(problem.size))
    if problem.g.separable or not curvature.any():
        return None
    step = 1 / np.where(curvature > 0, curvature, _UNSEEN * curvature[curvature > 0].min())
    return problem.at(problem.g.prox(origin.x - step * origin.gradient, step))


def descend(point: Point, moves: Moves, show: Callable[[Point], None]) -> Point:
    """Roughly to the bottom of a valley from which no escape is found."""
    escapes = 0
    for _ in range(_MOST_STEPS):
        moves.settled = False
        previous, point = point, moves.step(point)
        show(point)
        if moves.settled or previous.fun - point.fun <= _SETTLED * stake(point):
            if escapes == MOST_ESCAPES or (lower := moves.escape(point)) is None:
                break
            point, escapes = lower, escapes + 1
    return point


def _beyond_doubt(best: Point, origin: Point, greedy: bool) -> bool:
    """Whether F is at its lower bound, or the support is as small as greedy methods surely recover."""
    problem = best.problem
    floor = problem.constant + sum(term.function.lower_bound for term in problem.terms)
    if problem.linear is None and best.fun - floor <= _EXACT_FIT * (origin.fun - floor) < math.inf:
        return True
    rows, count = max(term.function.size for term in problem.smooth), int(np.count_nonzero(best.x))
    return greedy and not problem.g.indicator and 2 * count * math.log(problem.size / max(count, 1)) < rows


def _silencing(prox: Callable[[float], Array], lowest: int) -> int:
    """The least k ≥ lowest for which the factor 2ᵏ lets as little through a prox as any factor does."""
    low, high = lowest - 1, _WIDEST_EXPONENT
    limit = prox(2.0**high)
    while high - low > 1:
        middle = (low + high) // 2
        silent = norm(prox(2.0**middle) - limit) <= _SILENT * norm(limit)
        low, high = (low, middle) if silent else (middle, high)
    return high


def _continued(origin: Point, moves: Moves, show: Callable[[Point], None]) -> Point:
    """Steps on ever less strict versions of g, from the one that first lets something through."""
    problem, x = origin.problem, origin.x
    step = longest_step(units(origin), problem.g)
    target = x - step * origin.gradient

    def stricter(factor: float) -> Penalty:
        return problem.g.with_parts(lambda part: part if part.convex else part.stricter(factor))

    for exponent in range(_silencing(lambda factor: stricter(factor).prox(target, step), 0), 0, -1):
        point = replace(problem, g=stricter(2.0**exponent)).at(x)
        for _ in range(_STAGE_STEPS):
            point = moves.step(point)
        x = point.x
        show(problem.at(x, point))
    return problem.at(x)


def _from_relaxation(origin: Point, moves: Moves, show: Callable[[Point], None]) -> Point | None:
    """The best rounding along the path of the norm that relaxes g; None if there is no such norm."""
    problem, scales = origin.problem, units(origin)
    relaxed = problem.g.with_parts(lambda part: part if part.convex else part.relaxation() or part)
    if not relaxed.convex:
        return None
    step, own_step = longest_step(scales, relaxed), longest_step(scales, problem.g)
    weights, target = scales.force / step**0.5, origin.x - step * origin.gradient
    top = _silencing(lambda factor: relaxed.prox(target, factor * weights * step), -_WIDEST_EXPONENT // 4)
    smooth = replace(problem, g=Zero(problem.size))  # the steps would ask for values of g
    path, best, worse = Fista(smooth.at(origin.x), 1 / step), None, 0
    for exponent in range(top - 1, top - 1 - _RELAXED_HALVINGS, -1):
        for _ in range(_RELAXED_STEPS):
            moves.monitor.tick()
            path.step(ModelPart(), lambda v, t, w=2.0**exponent * weights: relaxed.prox(v, w * t))  # type: ignore[misc]
        rounded = problem.at(problem.g.prox(path.now.x, own_step))
        if not np.isfinite(rounded.fun):
            continue
        rounded = moves.step(rounded)
        show(rounded)
        best, worse = (rounded, 0) if best is None or rounded.fun < best.fun else (best, worse + 1)
        if worse == _DISAPPOINTMENTS and best.fun < origin.fun:
            break
    return best
