"""Poles and tips, at which a curvature without bound would excuse any gradient."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from irpnm_atoms.arrays import EPS, Array, probe
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.monitor import Multipliers
from irpnm_backends.form.scales import Units, metric_residual, units
from irpnm_backends.verdict.stopping import errors, lagrangian_at, tolerances

_BESIDE = 1e3 * EPS  # relative; no twice differentiable function changes its curvature within this
_STEEP = 1e-3  # of a negative value: no such function changes by as much within that distance
_COLLAPSE = 10.0  # the factor by which the curvature falls there, near a pole or a tip


def excused_by_curvature(problem: Canonical, point: Point, multipliers: Multipliers, scales: Units) -> bool:
    """Whether the point passes the test only in scales that do not hold right beside it."""
    if problem.convex:
        return False
    if not problem.g.weakly_convex:  # the curvature is then in the prox, and only the values show a pole
        return (depth := _depth(point)) > 0 and any(
            _STEEP * depth < abs(_depth(each) - depth) < math.inf for each in _beside(problem, point.x)
        )
    gradient = lagrangian_at(point, multipliers)
    # A step below the last digit of x leaves no residual at all.
    residual = max(metric_residual(point, gradient, scales.metric), EPS * scales.magnitude)
    if residual <= tolerances(problem).stationarity * scales.force:
        return False  # it owes nothing to the allowance for rounding
    for beside in _beside(problem, point.x):
        if math.isfinite(beside.f) and np.max(scales.diagonal / units(beside).diagonal) > _COLLAPSE:
            return errors(point, multipliers, units(beside), gradient).dual > 1
    return False


def _depth(point: Point) -> float:
    """How far the objective's parts lie below zero. A count, which jumps too, never does."""
    return max(point.problem.constant - point.f, 0.0) + max(-point.g, 0.0)


def _beside(problem: Canonical, x: Array) -> Iterator[Point]:
    nudge = _BESIDE * x * probe(problem.size)
    return (problem.at(problem.g.project(x + sign * nudge)) for sign in (1, -1))
