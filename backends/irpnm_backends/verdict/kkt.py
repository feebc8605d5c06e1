"""The stopping test with multipliers."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import EPS, Array, norm
from irpnm_atoms.maps.explicit import Selection
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.monitor import Certificate, Monitor, Multipliers
from irpnm_backends.form.scales import Scaler, Scales, valid_metric
from irpnm_backends.verdict.stopping import RELATIVE_TOLERANCE, STALLED_ALLOWANCE

_ROUNDING = 64 * EPS
_LARGE = 4096


class Tolerances(NamedTuple):
    stationarity: float
    feasibility: float
    gap: float


_FACTORISED = Tolerances(RELATIVE_TOLERANCE, RELATIVE_TOLERANCE, RELATIVE_TOLERANCE)
_ITERATIVE = Tolerances(1e-5, 1e-7, 5e-7)


def matrix_free(problem: Canonical) -> bool:
    return not all(term.operator.explicit for term in problem.smooth + problem.g_terms + problem.coupled)


def iterative(problem: Canonical) -> bool:
    """Whether the model is large and its Newton systems are not cheap to factorise."""
    if problem.size < _LARGE:
        return False
    return matrix_free(problem) or not all(term.function.separable for term in problem.coupled)


def tolerances(problem: Canonical) -> Tolerances:
    if not iterative(problem):
        return _FACTORISED
    # Where each unknown has a curvature of its own, the objective's error is the square of this residual.
    direct = [t for t in problem.smooth if isinstance(t.operator, Selection) and t.operator.diagonal]
    denoising = len(direct) == len(problem.smooth) and any(
        t.function.quadratic and t.function.coercive for t in direct
    )
    return _ITERATIVE._replace(stationarity=1e-4) if denoising and problem.convex else _ITERATIVE


class Errors(NamedTuple):
    """The KKT conditions' violations, each over its tolerance, and their sum in the user's units."""

    dual: float
    primal: float
    residual: float

    def certificate(self, tol: float | None) -> Certificate:
        excess = max(self.dual, self.primal) if tol is None else self.residual / tol
        return Certificate(
            self.residual, math.inf if math.isnan(excess + self.dual + self.primal) else excess
        )


def lagrangian_gradient(point: Point, multipliers: Multipliers) -> Array:
    pulls = (term.operator.adjoint(y) for term, y in zip(point.problem.coupled, multipliers, strict=True))
    return sum(pulls, point.gradient)


def errors(point: Point, multipliers: Multipliers, scales: Scales) -> Errors:
    problem, x = point.problem, point.x
    allowed = tolerances(problem)
    gradient = lagrangian_gradient(point, multipliers)
    squares = norm(x - problem.g.prox(x - gradient, 1.0)) ** 2
    apart = outside = gap = pull = 0.0
    for term, z, y, sigma in zip(
        problem.coupled, point.coupled_arguments, multipliers, scales.penalties, strict=True
    ):
        h = term.function
        squares += norm(z - h.prox(z + y, 1.0)) ** 2
        near = h.prox(z + y / sigma, 1 / sigma)
        miss = z - near
        apart += float(miss @ (sigma * miss))
        pull += float(y @ (y / sigma))
        if not h.full_domain:
            outside += norm(np.sqrt(sigma) * (z - h.project(z))) ** 2
        if h.indicator:
            gap += float(np.abs(y) @ np.abs(miss))
        else:  # how far h lies above its tangent at the nearby point
            gap += abs(h.value(h.project(z)) - h.value(near) - float((y + sigma * miss) @ miss))
    force, pull = scales.energy**0.5, pull**0.5
    # Multipliers that run off, as those of an infeasible model do, must not buy tolerance.
    pull = min(pull, 1e5 * (scales.magnitude + force))
    noise = _ROUNDING * (scales.magnitude + pull + force)
    dual = _ratio(_stationarity(point, gradient, scales), allowed.stationarity * force + noise)
    primal = max(
        _ratio(apart**0.5, allowed.stationarity * force + noise),
        _ratio(
            outside**0.5,
            allowed.feasibility * min(force, scales.magnitude) + _ROUNDING * 16 * scales.magnitude,
        ),
        _ratio(gap, allowed.gap * _objective_size(point, scales) + noise * (pull + force)),
    )
    if primal <= STALLED_ALLOWANCE:
        primal = max(primal, _plain_violation(point) / (10 * allowed.feasibility))
    return Errors(dual, primal, squares**0.5)


def _plain_violation(point: Point) -> float:
    """The worst constraint's violation relative to its own terms: a net under the estimated scales."""
    worst, squares = 0.0, point.x**2 + 1e-4 * float(np.max(point.x**2))
    for term, z in zip(point.problem.coupled, point.coupled_arguments, strict=True):
        if not term.function.full_domain:
            inside = term.function.project(z)
            size = float(term.operator.gram_diagonal(1.0) @ squares) ** 0.5 + norm(inside + term.offset)
            worst = max(worst, _ratio(norm(z - inside), size))
    return worst


def _objective_size(point: Point, scales: Scales) -> float:
    """Where the parts of the objective cancel, the test follows their sum for two more digits."""
    return max(min(abs(point.fun), scales.energy), 1e-2 * scales.energy)


def _stationarity(point: Point, gradient: Array, scales: Scales) -> float:
    g, x = point.problem.g, point.x
    # A group shares the step of its smallest column, which a shorter one would hide.
    step = valid_metric(1 / scales.diagonal, g)
    return norm((x - g.prox(x - step * gradient, step)) / step / np.sqrt(scales.diagonal))


def _ratio(measure: float, allowed: float) -> float:
    return 0.0 if measure == 0 else measure / allowed if allowed else math.inf


def certify(point: Point, multipliers: Multipliers, tol: float | None) -> Certificate:
    return errors(point, multipliers, Scaler(point.problem)(point)).certificate(tol)


class Judge:
    """Tests and records the points of one solve. `scales` are those of a recent point."""

    def __init__(self, start: Point, monitor: Monitor) -> None:
        self.monitor, self._scaler = monitor, Scaler(start.problem)
        self.scales = self._scaler(start)
        self.errors = Errors(math.inf, math.inf, math.inf)
        self.excess = math.inf

    def rescale(self, point: Point) -> None:
        self.scales = self._scaler(point)

    def record(self, point: Point, multipliers: Multipliers, fresh: bool = True, **details: object) -> bool:
        """True if the point passes. Without `fresh`, the scales are recomputed only near the end."""
        if not (fresh or self._assess(point, multipliers).excess < 1e3):
            return self.monitor.record(
                point, self.errors.certificate(self.monitor.tol), multipliers, **details
            )
        self.rescale(point)
        return self.monitor.record(point, self._assess(point, multipliers), multipliers, **details)

    def passes(self, point: Point, multipliers: Multipliers) -> bool:
        return errors(point, multipliers, self._scaler(point)).certificate(self.monitor.tol).passed

    def _assess(self, point: Point, multipliers: Multipliers) -> Certificate:
        self.errors = errors(point, multipliers, self.scales)
        certificate = self.errors.certificate(self.monitor.tol)
        self.excess = certificate.excess
        return certificate
