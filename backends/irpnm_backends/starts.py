"""Where a solve starts: inside the domain of ψ, near the robust fit, and off a saddle."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from irpnm_atoms.arrays import Array, norm, probe
from irpnm_atoms.smooth.base import Smooth
from irpnm_backends import plan
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.monitor import Iteration, Monitor, Observer, Stop, Visit
from irpnm_backends.verdict.feasibility import DistanceInside
from irpnm_backends.verdict.guards import require_numbers
from irpnm_backends.verdict.stopping import tolerances

_ROUGH = 1e5  # a multiple of the default tolerance


def _inside(point: Point) -> bool:
    return math.isfinite(point.f) and all(np.isfinite(slope).all() for slope in point.slopes)


def _roughly_solve(problem: Canonical, x: Array, monitor: Monitor, enough: Observer) -> Array:
    auxiliary = Monitor(None, 50, monitor.deadline, [enough])
    try:
        plan.run_default(problem, x, auxiliary)
    except Stop as stop:
        if stop.status in ("time_limit", "infeasible"):
            raise
    return x if auxiliary.best is None else auxiliary.best.point.x


def inside_domain(start: Point, monitor: Monitor) -> Array:
    """Its x if ψ is finite and differentiable there, and otherwise such a point in the domain of g."""
    problem, x = start.problem, start.x
    trusted = all(term.function.trusted for term in problem.smooth)
    limited = [term for term in problem.smooth if not term.function.full_domain]
    if (trusted and not limited and not x.any()) or _inside(start):
        return x
    if not limited:
        origin = problem.g.project(np.zeros(problem.size))
        if _inside(problem.at(origin)):
            return origin
        require_numbers(start)
        raise Stop("stalled", "The objective overflows at the start. Rescale the data, or give x0.")

    def stop_inside(entry: Iteration, visit: Visit) -> None:
        if visit.certificate.excess <= _ROUGH and _inside(problem.at(visit.point.x)):
            raise Stop("converged")

    sizes = [norm(term.argument(x)) / term.function.size**0.5 or 1.0 for term in limited]
    domain_of_g = problem.g.scaled(1e-100)
    best: Point | None = None
    for share in (1.0, 1e-1, 1e-2, 1e-4, 1e-7, 1e-10):
        pairs = zip(limited, sizes, strict=True)
        distances = tuple(
            replace(term, function=DistanceInside(term.function, share * size)) for term, size in pairs
        )
        found = _roughly_solve(
            Canonical(problem.size, distances, domain_of_g, convex=True), x, monitor, stop_inside
        )
        # A wide margin may be met only far out, where another term is huge.
        if _inside(point := problem.at(found)):
            if best is not None and point.fun >= best.fun:
                break
            best = point
    if best is not None:
        return best.x
    labels = " and ".join(term.label for term in limited)
    raise Stop("infeasible", f"No point that the bounds allow lies strictly inside the domain of {labels}.")


def from_surrogate(problem: Canonical, x: Array, monitor: Monitor) -> Array:
    """A rough minimiser of the model with each redescending loss replaced by a convex one."""
    surrogates = [term.function.surrogate() for term in problem.smooth]
    if not any(surrogates):
        return x
    smooth: list[Term[Smooth]] = []
    for term, surrogate in zip(problem.smooth, surrogates, strict=True):
        if isinstance(surrogate, Smooth):
            smooth.append(replace(term, function=surrogate))
        elif term.function.convex:
            smooth.append(term)

    # Without factorisations each further digit is dear, and the true model would undo it anyway.
    accuracy = 1e-4 if all(term.operator.explicit for term in smooth) else 1e-2
    enough = accuracy / tolerances(problem).stationarity

    def stop_roughly(entry: Iteration, visit: Visit) -> None:
        if visit.certificate.excess <= enough:
            raise Stop("converged")

    found = _roughly_solve(
        replace(problem, smooth=tuple(smooth), convex=True, stated=()), x, monitor, stop_roughly
    )
    return found if _inside(problem.at(found)) else x


def off_saddle(problem: Canonical, x: Array) -> Array:
    """A lower point along negative curvature, if symmetry makes the gradient vanish at x."""
    point = problem.at(x)
    if problem.convex or point.gradient.any():
        return x
    direction, largest = probe(problem.size), 0.0
    for _ in range(50):  # the power method on largest·I − ∇²f
        direction /= norm(direction)
        image = point.hessian_times(direction)
        largest = max(largest, 2 * norm(image))
        direction = direction - image / (largest or 1.0)
    if not direction @ point.hessian_times(direction) < 0:
        return x
    for length in np.logspace(0, -8, 5) * (norm(x) or 1.0):
        trial = problem.at(problem.g.project(x + length / norm(direction) * direction))
        if trial.fun < point.fun:
            return trial.x
    return x
