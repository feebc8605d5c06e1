"""Runs a backend on the canonical form, and decides from the returned point alone how it ended."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_backends import plan, starts
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.monitor import Certificate, Iteration, Monitor, Multipliers, Observer, Status, Stop
from irpnm_backends.form.options import Backend
from irpnm_backends.form.request import Start
from irpnm_backends.linalg.condensing import condensed
from irpnm_backends.verdict.feasibility import require_feasible
from irpnm_backends.verdict.guards import verify_user_code
from irpnm_backends.verdict.recession import Watch
from irpnm_backends.verdict.stopping import STALLED_ALLOWANCE, certify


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


class Outcome(NamedTuple):
    status: Status
    detail: str
    point: Point
    multipliers: Multipliers
    residual: float
    history: list[Iteration]


def solve(problem: Canonical, backend: Backend, request: Request) -> Outcome:
    plan.describe(problem, backend)  # refuses what the backend cannot solve
    watch = Watch(problem)
    limit = backend.default_max_iter if request.max_iter is None else request.max_iter
    monitor = Monitor(
        request.tol,
        limit,
        request.deadline,
        [*request.observers, watch.observe],
        [*request.onlookers, watch.observe],
    )
    x = problem.g.project(np.zeros(problem.size) if request.x is None else np.nan_to_num(request.x))
    # Overflow in a trial point is expected. What is not finite can never pass the final test.
    with np.errstate(all="ignore"):
        problem = condensed(problem, request.previous, request.workspace, request.solves_ahead)
        try:
            x = starts.inside_domain(problem.resumed(x, request.previous), monitor)
            verify_user_code(problem.at(x))
            if request.x is None:
                x = starts.off_saddle(problem, starts.from_surrogate(problem, x, monitor))
            plan.run(
                problem,
                Start(x, _usable(problem, request.multipliers), request.workspace, request.previous),
                monitor,
                backend,
            )
            stop = Stop("converged")
        except Stop as raised:
            stop = raised
        except KeyboardInterrupt:
            stop = Stop("interrupted")
        if stop.status != "converged":
            request.workspace.clear()  # it may have been left half written
        best = monitor.best
        point = problem.at(np.array(x if best is None else best.point.x, dtype=float), best and best.point)
        multipliers = (best and best.multipliers) or problem.no_multipliers()
        certificate = recompute(point, multipliers, request.tol)
        try:
            stop = _verdict(stop, point, certificate, watch, monitor)
        except Stop as raised:
            stop = raised
        except KeyboardInterrupt:
            stop = Stop("interrupted")
        history = monitor.history or [Iteration(0, point.fun, certificate.residual, 0.0)]
    return Outcome(stop.status, stop.detail, point, multipliers, certificate.residual, history)


def recompute(point: Point, multipliers: Multipliers, tol: float | None) -> Certificate:
    if not math.isfinite(point.f):
        return Certificate(math.inf, math.inf)
    return certify(point, tol, multipliers=multipliers)


def _usable(problem: Canonical, multipliers: Multipliers | None) -> Multipliers | None:
    """A parameter may have changed which terms need multipliers."""
    sizes = [term.function.size for term in problem.coupled]
    return multipliers if multipliers and [y.size for y in multipliers] == sizes else None


def _verdict(stop: Stop, point: Point, certificate: Certificate, watch: Watch, monitor: Monitor) -> Stop:
    if stop.status in ("interrupted", "time_limit", "infeasible"):
        return stop
    if stop.status != "unbounded":
        verify_user_code(point)
        rounded_off = stop.status in ("stalled", "converged") and monitor.tol is None
        passed = certificate.excess <= (STALLED_ALLOWANCE if rounded_off else 1) and math.isfinite(point.fun)
        escape = watch.conclude(point, passed)
        if escape is None:
            if passed:
                return Stop("converged")
            if stop.status != "max_iter" or monitor.max_iter >= Backend.default_max_iter:
                require_feasible(point.problem, monitor, plan.run_default)
            return (
                Stop("stalled", "The residual grew when it was recomputed.")
                if stop.status == "converged"
                else stop
            )
        stop = Stop("unbounded", escape)
    # A direction of descent proves nothing where there is no point to descend from.
    require_feasible(point.problem, monitor, plan.run_default)
    return stop
