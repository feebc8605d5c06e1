"""Decides whether the constraints can be met, by minimising the distance to them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, norm, per_entry
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.calculus import Zero
from irpnm_atoms.smooth.base import Smooth
from irpnm_atoms.symmetric import Diagonal, Symmetric, sandwich
from irpnm_backends.form.canonical import Canonical, Term
from irpnm_backends.form.monitor import Monitor, Stop
from irpnm_backends.form.scales import squared_rows, valid_metric
from irpnm_backends.verdict.stopping import STALLED_ALLOWANCE

_NEGLIGIBLE = 1e-100  # a weight that leaves only the domain of a penalty
_DISTINCT = 1e-9  # a smaller violation, relative to the size of the data, may be rounding


class DistanceInside(Smooth):
    """Half the squared distance to the points that lie a margin inside a function's domain."""

    convex = True
    twice_differentiable = False
    lower_bound = 0.0

    def __init__(self, function: Smooth, margin: float) -> None:
        self.function, self.margin, self.size = function, margin, function.size

    def gradient(self, u: Array) -> Array:
        return u - self.function.interior(u, self.margin)

    def value(self, u: Array) -> float:
        return norm(self.gradient(u)) ** 2 / 2

    def hessian(self, u: Array) -> Symmetric:
        moved = self.gradient(u) != 0
        return Diagonal((moved if self.function.separable else np.full(self.size, moved.any())).astype(float))

    def typical_curvature(self, u: Array) -> PerEntry:
        return 1.0


class _Distance(Smooth):
    """Half the weighted squared distance to the domain of a penalty."""

    convex = True
    twice_differentiable = False
    lower_bound = 0.0

    def __init__(self, penalty: Penalty, weights: PerEntry) -> None:
        self.penalty, self.size = penalty, penalty.size
        self.weights = per_entry(weights, self.size)

    def gradient(self, u: Array) -> Array:
        return self.weights * (u - self.penalty.project(u))

    def value(self, u: Array) -> float:
        return float(self.weights @ (u - self.penalty.project(u)) ** 2) / 2

    def hessian(self, u: Array) -> Symmetric:
        return sandwich(self.penalty.jacobian(u, _NEGLIGIBLE).affine(1.0, -1.0), np.sqrt(self.weights))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weights


def require_feasible(
    problem: Canonical, monitor: Monitor, solve: Callable[[Canonical, Array, Monitor], None]
) -> None:
    """Raise Stop if the least distance is positive. That problem is convex, so its solution is a proof."""
    sets = [term for term in problem.coupled if not term.function.full_domain]
    if not sets:
        return
    columns = valid_metric(
        np.sum([term.operator.gram_diagonal(1.0) for term in sets], axis=0), Zero(problem.size)
    )
    inverse = per_entry(1 / columns, problem.size)
    terms: list[Term[Smooth]] = []
    for term in sets:
        rows = valid_metric(
            per_entry(squared_rows(term.operator, inverse), term.function.size), term.function
        )
        terms.append(Term(_Distance(term.function, 1 / rows), term.operator, term.offset, term.label))
    for loss in problem.smooth:
        if not loss.function.full_domain:
            terms.append(
                replace(
                    loss, function=DistanceInside(loss.function, 0.0), label=f"the domain of {loss.label}"
                )
            )
    search = Monitor(None, 200, monitor.deadline)
    nearest = Canonical(problem.size, tuple(terms), problem.g.scaled(_NEGLIGIBLE), convex=True)
    try:
        solve(nearest, problem.g.project(np.zeros(problem.size)), search)
    except Stop as stop:
        if stop.status == "time_limit":
            raise
    if search.best is None or search.best.certificate.excess > STALLED_ALLOWANCE:
        return
    found, culprits = search.best.point, []
    for distance, z, slope in zip(terms, found.arguments, found.slopes, strict=True):
        weights = distance.function.typical_curvature(z)
        sizes = np.abs(z) + np.abs(distance.offset) + np.sqrt(squared_rows(distance.operator, found.x**2))
        value = distance.function.value(z)
        if value > _DISTINCT**2 * np.sum(weights * sizes**2) and value > 1e-6 * found.f:
            culprits.append(f"{distance.label} by {np.abs(slope / weights).max():.3g}")
    if culprits:
        held = " and ".join([term.label for term in problem.g_terms if not term.function.full_domain][:3])
        point = f"The nearest point with {held}" if held else "The nearest point"
        raise Stop("infeasible", f"{point} still misses {' and '.join(culprits[:4])}.")
