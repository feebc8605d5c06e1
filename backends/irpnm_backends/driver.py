"""The one road of every model: plan, start, method, verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import warn
from irpnm_backends.conclusion import Conclusion
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.monitor import (
    Iteration,
    Monitor,
    Multipliers,
    Observer,
    Proof,
    Resume,
    Status,
    Stop,
    Visit,
    as_stop,
)
from irpnm_backends.form.options import Backend
from irpnm_backends.form.request import Start
from irpnm_backends.linalg.condensing import condensed
from irpnm_backends.linalg.threads import limited_threads
from irpnm_backends.methods.table import METHODS
from irpnm_backends.plan import Planner
from irpnm_backends.second_look import Crawl
from irpnm_backends.starts import table as starts
from irpnm_backends.verdict.dust import without_dust
from irpnm_backends.verdict.farkas import Divergence
from irpnm_backends.verdict.guards import require_range
from irpnm_backends.verdict.recession import Watch
from irpnm_backends.verdict.stopping import iterative, tested

_MOST_RESUMPTIONS = 4  # of the method, from a point that the verdict has found; more would go in circles


@dataclass(frozen=True)
class Request:
    """Without `x`, or where it is NaN, the start is chosen from the model."""

    x: Array | None = None
    multipliers: Multipliers | None = None
    workspace: dict[str, Any] = field(default_factory=dict)
    tol: float | None = None
    max_iter: int | None = None
    deadline: float = math.inf
    observers: Sequence[Observer] = ()
    previous: Point | None = None
    solves_ahead: int = 0  # on the same data, this one included
    onlookers: Sequence[Observer] = ()  # see the points of the start and of long inner solves too
    planner: Planner = field(default_factory=Planner)


class Outcome(NamedTuple):
    status: Status
    detail: str
    point: Point
    multipliers: Multipliers
    residual: float
    history: list[Iteration]
    proof: Proof | None = None
    feasible: bool = True


def solve(problem: Canonical, backend: Backend, request: Request) -> Outcome:
    outcome = _solve(problem, backend, request)
    if outcome.status == "infeasible" and (cleaned := without_dust(problem, outcome.proof)):
        retried = _solve(cleaned, backend, request)
        return outcome if retried.status == "infeasible" else retried
    return outcome


def _solve(problem: Canonical, backend: Backend, request: Request) -> Outcome:
    limit = backend.default_max_iter if request.max_iter is None else request.max_iter
    monitor = Monitor(request.tol, limit, request.deadline)
    # Overflow in a trial point is expected. What is not finite can never pass the final test.
    with limited_threads(problem), np.errstate(all="ignore"):
        require_range(problem)
        planner, watch = request.planner, Watch(problem, monitor)
        problem = condensed(problem, request.previous, request.workspace, request.solves_ahead)
        crawl = Crawl(problem, monitor.tol is None and backend.tuned)
        monitor.observers = [*request.observers, watch.observe, crawl.observe]
        monitor.onlookers = [*request.onlookers, watch.observe, Divergence(monitor).observe, crawl.look_on]
        start = _given(problem, request)
        for _ in range(_MOST_RESUMPTIONS):
            stop, visit = _iterate(problem, planner, start, monitor, backend)
            conclusion = Conclusion(problem, visit, monitor, watch, free=request.x is None)
            if not isinstance(stop := conclusion.verdict(stop), Resume):
                break
            start = Start(conclusion.visit.point.x, conclusion.visit.multipliers, request.workspace)
        # They refer back to the monitor, and the circle would keep copies of the data until a collection.
        monitor.observers = monitor.onlookers = ()
    return _outcome(stop, conclusion.visit, monitor)


def sharpened(problem: Canonical, outcome: Outcome) -> Outcome:
    """A success, with as many further digits as the polish gives it."""
    from irpnm_backends.inner.kkt_polish import further_digits

    if not outcome.multipliers or iterative(problem):
        return outcome
    with limited_threads(problem), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        x, multipliers = further_digits(before := tested(outcome.point, outcome.multipliers, None))
        point, _, assessment = tested(problem.at(x, outcome.point), multipliers, None)
        if assessment.excess < min(before.assessment.excess, 1.0):
            return outcome._replace(point=point, multipliers=multipliers, residual=assessment.residual)
    return outcome


def _given(problem: Canonical, request: Request) -> Start:
    x = np.full(problem.size, np.nan) if request.x is None else request.x
    missing = None if math.isfinite(x @ x) or not np.isnan(x).any() else np.isnan(x)
    x = problem.g.project(x.copy() if missing is None else np.where(missing, 0.0, x))
    # A parameter may have changed which terms need multipliers.
    fit = [y.size for y in request.multipliers or ()] == [y.size for y in problem.no_multipliers()]
    return Start(x, request.multipliers if fit else None, request.workspace, request.previous, missing)


def _iterate(
    problem: Canonical, planner: Planner, start: Start, monitor: Monitor, backend: Backend
) -> tuple[Stop, Visit]:
    """Why the start and the method ended, and their best point, evaluated afresh."""
    try:
        if (plan := planner(problem, backend)).ignored and not monitor.history:
            warn(plan.ignored)
        start = starts.run(plan.starts, problem, start, monitor, backend)
        METHODS[plan.method.name].run(problem, start, monitor, backend, [name for name, _ in plan.chain])
        stop = Stop("converged")
    except BaseException as raised:
        stop = as_stop(raised)
    if stop.status != "converged":
        start.workspace.clear()  # it may have been left half written
    best = monitor.best
    point = problem.at(np.array(start.x if best is None else best.point.x, dtype=float), best and best.point)
    return stop, Visit.untested(point, (best and best.multipliers) or problem.no_multipliers())


def _outcome(stop: Stop, visit: Visit, monitor: Monitor) -> Outcome:
    point, multipliers, assessment = visit
    history = monitor.history or [Iteration(0, point.fun, assessment.residual, 0.0)]
    feasible = assessment.feasible or stop.status in ("converged", "unbounded")
    return Outcome(
        stop.status, stop.detail, point, multipliers, assessment.residual, history, stop.proof, feasible
    )
