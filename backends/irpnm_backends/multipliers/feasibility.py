"""Decides whether the constraints can be met, by minimising the distance to them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, norm, per_entry
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.smooth.base import Smooth
from irpnm_atoms.symmetric import Symmetric, sandwich
from irpnm_backends.backend import Start
from irpnm_backends.canonical import Canonical, Point
from irpnm_backends.certificate import STALLED_ALLOWANCE
from irpnm_backends.monitor import Monitor, Stop
from irpnm_backends.multipliers.scales import Scales, squared_rows
from irpnm_backends.options import IRPNM

_NEGLIGIBLE = 1e-100  # a weight that leaves only the domain of a penalty
_DISTINCT = 1e-9  # a smaller violation, relative to the size of the data, may be rounding


class _Distance(Smooth):
    """Half the weighted squared distance to the domain of a penalty."""

    convex = True
    twice_differentiable = False
    lower_bound = 0.0

    def __init__(self, penalty: Penalty, weights: PerEntry) -> None:
        self.penalty, self.size = penalty, penalty.size
        self.weights = per_entry(weights if penalty.separable else np.mean(weights), self.size)

    def gradient(self, u: Array) -> Array:
        return self.weights * (u - self.penalty.project(u))

    def value(self, u: Array) -> float:
        return float(self.weights @ (u - self.penalty.project(u)) ** 2) / 2

    def hessian(self, u: Array) -> Symmetric:
        return sandwich(self.penalty.jacobian(u, _NEGLIGIBLE).affine(1.0, -1.0), np.sqrt(self.weights))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weights


def require_feasible(point: Point, scales: Scales, monitor: Monitor) -> None:
    """Raise Stop if the least distance is positive. That problem is convex, so its solution is a proof."""
    problem = point.problem
    pairs = zip(problem.coupled, scales.penalties, strict=True)
    terms = tuple(
        replace(t, function=_Distance(t.function, sigma)) for t, sigma in pairs if not t.function.full_domain
    )
    if not terms:
        return
    search = Monitor(None, 200, monitor.deadline)
    nearest = Canonical(problem.size, terms, problem.g.scaled(_NEGLIGIBLE), convex=True)
    try:
        IRPNM().run(nearest, Start(problem.g.project(np.zeros(problem.size))), search)
    except Stop as stop:
        if stop.status == "time_limit":
            raise
    if search.best is None or search.best.certificate.excess > STALLED_ALLOWANCE:
        return
    found, culprits = search.best.point, []
    for term, z in zip(terms, found.arguments, strict=True):
        sizes = (
            np.abs(z + term.offset) + np.abs(term.offset) + np.sqrt(squared_rows(term.operator, found.x**2))
        )
        miss = z - term.function.penalty.project(z)
        root = np.sqrt(term.function.weights)
        if norm(root * miss) > _DISTINCT * norm(root * sizes) and norm(root * miss) ** 2 > 1e-6 * found.f:
            culprits.append(f"{term.label} by {np.abs(miss).max():.3g}")
    if culprits:
        within = "".join(
            f" with {term.label}" for term in problem.g_terms[:3] if not term.function.full_domain
        )
        raise Stop("infeasible", f"The nearest point{within} still misses {' and '.join(culprits[:4])}.")
