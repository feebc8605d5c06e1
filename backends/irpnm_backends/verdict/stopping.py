"""The stopping test, and the units that make it independent of the scale of the data."""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import norm
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.monitor import Certificate
from irpnm_backends.form.scales import _ROUNDING, Units, _scales, scaled_residual, units, valid_metric

RELATIVE_TOLERANCE = 1e-9
_ITERATIVE_TOLERANCE = (
    1e-7  # for large matrix-free models, where each further digit costs as much as the last
)
_LARGE = 4096
STALLED_ALLOWANCE = 1e3  # how much of the default tolerance is waived once rounding stops all progress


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
