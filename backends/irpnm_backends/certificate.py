"""The stopping test, and the units that make it independent of the scale of the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import EPS, Array, PerEntry, collapse, is_scalar, norm, per_entry
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.canonical import Canonical, Point

RELATIVE_TOLERANCE = 1e-9
_ITERATIVE_TOLERANCE = (
    1e-7  # for large matrix-free models, where each further digit costs as much as the last
)
_LARGE = 4096
STALLED_ALLOWANCE = 1e3  # how much of the default tolerance is waived once rounding stops all progress
_ROUNDING = 16 * EPS


class Certificate(NamedTuple):
    """`residual` is the KKT residual in the user's units. `excess` is the measure that the stopping test
    uses divided by its tolerance, so a point passes when it is at most 1."""

    residual: float
    excess: float

    @property
    def passed(self) -> bool:
        return self.excess <= 1


class Units(NamedTuple):
    """The scales of a model near a point.

    `metric` is a positive diagonal matrix M of the size of the Hessian's diagonal, and 1/M is a valid step
    for the prox of g. `force` is the size, in the norm of M⁻¹, of the gradients that cancel at a solution,
    and `noise` the size of their rounding errors.
    """

    metric: PerEntry
    force: float
    noise: float


def units(point: Point) -> Units:
    return _scales(point)[0]


def smooth_scales(point: Point) -> tuple[Array, float, float]:
    """The typical diagonal of ∇²f, and the squared sizes of the slopes and of the data of ψ."""
    problem = point.problem
    diagonal = np.zeros(problem.size)
    force = magnitude = 0.0
    for term, u, slope, hessian in zip(
        problem.smooth, point.arguments, point.slopes, point.hessians, strict=True
    ):
        function = term.function
        curvature = function.typical_curvature(u)
        if (
            function.convex and not function.quadratic
        ):  # an exponential is steeper far out than anywhere typical
            curvature = np.maximum(curvature, hessian.diagonal())
        shared = curvature
        if not isinstance(term.operator, Selection):
            # One number, so that the cached column norms serve. At a barrier, a mean is one entry's.
            average = np.mean if function.full_domain else np.median
            shared = float(curvature if is_scalar(curvature) else average(curvature))
        diagonal += term.operator.gram_diagonal(shared)
        stiffest = np.maximum(curvature, shared)
        force += float(slope @ (slope / np.where(stiffest > 0, stiffest, np.inf)))
        magnitude += float(per_entry(shared * term.offset**2, u.size).sum())
    return diagonal, force, magnitude


def _scales(point: Point) -> tuple[Units, Array]:
    """The units, and the Hessian's diagonal before it was averaged over the groups of g."""
    problem = point.problem
    diagonal, force, magnitude = smooth_scales(point)
    flat = diagonal <= 0
    if flat.all() or (problem.linear is not None and problem.linear[flat].any()):
        diagonal[flat] = _curvature_of_slopes(point, flat)
    metric = valid_metric(diagonal, problem.g)
    if problem.linear is not None:
        force += float(problem.linear @ (problem.linear / metric))
    magnitude += float(point.x @ (metric * point.x))
    return Units(metric, force**0.5, _ROUNDING * (magnitude + force) ** 0.5), diagonal


def _curvature_of_slopes(point: Point, flat: Array) -> float:
    """For entries without curvature: the value at stake over the square of their length."""
    problem = point.problem
    slope = 0.0 if problem.linear is None else norm(problem.linear[flat])
    length = norm(point.x[flat]) or _reach(point, flat, 1 / (slope or 1.0))
    return (slope + abs(point.g) / length) / length


def _reach(point: Point, entries: Array, step: float) -> float:
    """How far ever longer proximal gradient steps take these entries from zero; 1 if there is no end."""
    previous = 0.0
    for longer in step * np.logspace(0, 40, 11):
        reached = norm(point.problem.g.prox(point.x - longer * point.gradient, longer)[entries])
        if 0 < reached <= 2 * previous:
            return reached
        previous = reached
    return 1.0


def valid_metric(diagonal: Array, g: Penalty) -> PerEntry:
    """The diagonal made positive, and constant wherever the prox of g takes one step only."""
    known = diagonal > 0
    if not known.all():
        diagonal = np.where(known, diagonal, np.exp(np.log(diagonal[known]).mean()) if known.any() else 1.0)
    metric = collapse(diagonal)
    if is_scalar(metric) or g.separable:
        return metric
    labels = g.groups()
    if labels is None:
        return float(metric.mean())
    return (np.bincount(labels, metric) / np.maximum(np.bincount(labels), 1))[labels]


def scaled_residual(point: Point, metric: PerEntry) -> float:
    """‖x − prox(x − M⁻¹∇f)‖ in the norm of M, with the prox in that norm too."""
    step = 1 / metric
    return norm(np.sqrt(metric) * (point.x - point.problem.g.prox(point.x - step * point.gradient, step)))


def certify(point: Point, tol: float | None, scales: Units | None = None) -> Certificate:
    """The test for a model without coupled terms: absolute if `tol` is given, and relative otherwise."""
    if tol is not None:
        return Certificate(point.residual, point.residual / tol)
    metric, force, noise = scales or units(point)
    wanted = relative_tolerance(point.problem) * force
    excess = _ratio(scaled_residual(point, metric), wanted + noise)
    if excess <= STALLED_ALLOWANCE and not point.problem.g.separable:
        excess = max(excess, _excess_of_small_columns(point, wanted))
    return Certificate(point.residual, excess)


def relative_tolerance(problem: Canonical) -> float:
    iterative = problem.size >= _LARGE and not all(term.operator.explicit for term in problem.smooth)
    return _ITERATIVE_TOLERANCE if iterative else RELATIVE_TOLERANCE


def _ratio(measure: float, allowed: float) -> float:
    return 0.0 if measure == 0 else measure / allowed if allowed else np.inf


def _excess_of_small_columns(point: Point, wanted: float) -> float:
    """A step shared by a group hides its small columns, so test again with the step that suits them."""
    (metric, _, _), diagonal = _scales(point)
    diagonal = np.where(diagonal > 0, diagonal, metric)
    if np.max(metric / diagonal) < 100:
        return 0.0
    g = point.problem.g
    step = valid_metric(1 / diagonal, g)
    stationarity = (point.x - g.prox(point.x - step * point.gradient, step)) / step
    root = np.sqrt(diagonal)
    noise = _ROUNDING * (norm(root * point.x) + norm(point.x / step / root) + norm(point.gradient / root))
    return _ratio(norm(stationarity / root), wanted + noise)
