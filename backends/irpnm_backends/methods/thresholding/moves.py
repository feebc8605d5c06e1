"""The descent that works for any prox: a proximal gradient step, then a Newton step on its manifold."""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import norm
from irpnm_backends.form.canonical import Point
from irpnm_backends.form.line import objective, rounding_slack
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.form.scales import units
from irpnm_backends.methods.polish import ActiveSetNewton
from irpnm_backends.verdict.fixed_point import Examination, examine, longest_step
from irpnm_backends.verdict.stopping import tolerances

_FORCING = 0.03  # of the Newton system's residual; the manifold may still change, so more is wasted
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 12, 400  # in one Newton step
_MORE_PRODUCTS = 1.25  # the growth of that limit, whenever it is reached and the step is taken
_NEWTON_LENGTHS = 1.0, 0.4, 0.1  # a step that must be shorter has the wrong manifold
_LONGER_STEPS = 2.0, 4.0, 8.0, 16.0, 64.0  # times the longest safe one
_LINEAR_STEPS = 1e3, 1e6, 1e12  # along an entry that only a linear term moves, no step is too long
_ESCAPES_TRIED = 2  # each costs two Newton steps
_SAME_POINT = 1e-3  # a relative move below this is no jump


def no_higher(new: Point, old: Point) -> bool:
    return objective(new) <= old.fun or objective(new) <= old.fun + rounding_slack(old)


def stake(point: Point) -> float:
    """The size of the parts of F, against which a gain is small or large."""
    return abs(point.f - point.problem.constant) + abs(point.g)


class Moves:
    """Ways to lower F. They remember the step length and the effort that worked last.

    A step sets `settled` if it knows that it has reached the bottom of a valley.
    """

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.settled = monitor, False
        self._share, self._products, self._newton = 1.0, _FEWEST_PRODUCTS, ActiveSetNewton(monitor)

    def gradient_step(self, point: Point) -> Examination:
        scales = units(point)
        found = examine(point, scales, tolerances(point.problem).stationarity, None, self._share)
        self._share = min(1.0, 2 * float(np.max(found.step / longest_step(scales, point.problem.g))))
        return found

    def step(self, point: Point, examined: Examination | None = None) -> Point:
        """A point that is no higher, to rounding."""
        _, step, _, base = examined or self.gradient_step(point)
        if base is point or not no_higher(base, point):
            return point
        before = self._newton.products
        towards = self._newton(base, step, _FORCING, self._products)
        if self._newton.products - before == self._products:
            self._products = min(_MOST_PRODUCTS, int(_MORE_PRODUCTS * self._products))
        for length in _NEWTON_LENGTHS:
            if towards and no_higher(trial := point.problem.at(towards(length)), base):
                return trial
        self._products = _FEWEST_PRODUCTS
        return base

    def escape(self, point: Point) -> Point | None:
        """A lower point in another valley than this fixed point's, from a step too long to be safe."""
        problem, longest, tried = point.problem, longest_step(units(point), point.problem.g), point.x
        left = _ESCAPES_TRIED
        for factor in _LONGER_STEPS + (() if problem.linear is None else _LINEAR_STEPS):
            x = problem.g.prox(point.x - factor * longest * point.gradient, factor * longest)
            if norm(x - tried) <= _SAME_POINT * norm(point.x) or not np.isfinite(problem.at(x).fun):
                continue
            trial, tried, left = self.step(self.step(problem.at(x))), x, left - 1
            if not no_higher(point, trial):
                return trial
            if not left:
                break
        return None
