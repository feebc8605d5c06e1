"""The polish in its prox form: Newton steps with the true Hessian, on the active set of g.

G overstates the curvature where it was shifted, reweighted or left without a map's second derivatives, and
Algorithm 1 alone then converges linearly. A step is kept only if F does not rise, so the descent that the
proofs rest on is kept too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irpnm_atoms import loops
from irpnm_atoms.arrays import EPS, Array, PerEntry, collapse, is_scalar, norm
from irpnm_atoms.maps.composite import Product
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.symmetric import Diagonal
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.line import objective
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.form.scales import scaled_residual, units
from irpnm_backends.linalg.hessian import Hessian, true_hessian
from irpnm_backends.linalg.semismooth import SemismoothStep
from irpnm_backends.verdict.stopping import assess


class _Effort(NamedTuple):
    near: float  # the relative residual from which the active set has settled enough to try
    share: float  # of the step that the Hessian's diagonal suggests, in the prox that finds the active set
    forcing: float  # the share of its residual that a step aims to leave
    iterations: int  # of conjugate gradients in a step


_CHEAP = _Effort(near=np.inf, share=1.0, forcing=1e-4, iterations=200)
# The full share would magnify the stiffest errors, which no exact solve takes out again.
_DEAR = _Effort(near=1e-3, share=0.2, forcing=0.02, iterations=300)
_SMALL = 1000  # unknowns, up to which products are cheap with any map
_CALL = 1e5  # the flops that pass while Python takes one iteration
_MOST_FACTORISED = 400  # entries; an eigenvalue problem costs ten Cholesky factorisations
_AIM = 0.2  # the excess that the last step aims at, since the test's own step is longer
_LARGEST_FORCING = 0.5  # a step that leaves more is not worth its products
_LENGTHS = 1.0, 0.4, 0.1, 0.03  # a step that must be shorter has the wrong active set
_HEADWAY, _PATIENCE = 0.5, 3  # dear steps go on until this many in a row leave this share of the least excess
_LONGEST_WAIT = 8  # calls that are skipped after attempts that failed


def cheap(problem: Canonical) -> bool:
    return problem.size <= _SMALL or all(term.operator.explicit for term in problem.smooth)


class Polish:
    def __init__(self, problem: Canonical, single_precision: bool, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        # A nonlinear map's own steps cost as much as these, so there they are tried from the start.
        self._effort = _CHEAP if cheap(problem) or not problem.affine else _DEAR
        self._newton = ActiveSetNewton(monitor, single_precision and self._effort is _DEAR)
        self._wait = self._failures = 0

    def __call__(self, start: Point, slack: float) -> Point | None:
        """A point that is no higher but for the `slack`, if one is found."""
        scales = units(start)
        if scaled_residual(start, scales.metric) > self._effort.near * scales.force:
            return None
        if self._wait:
            self._wait -= 1
            return None
        point, idle = start, 0
        least = excess = self._excess(start)
        while excess > 1 and idle < _PATIENCE:
            point, length = self._step(point, excess, slack)
            excess = self._excess(point)
            least, idle = (excess, 0) if excess < _HEADWAY * least else (least, idle + 1)
            if length < _LENGTHS[1] or (idle and self._effort is _CHEAP):
                break
        self._failures = 0 if point is not start else min(2 * self._failures + 1, _LONGEST_WAIT)
        self._wait = self._failures // 2
        return None if point is start else point

    def _excess(self, point: Point) -> float:
        return assess(point, self.monitor.tol, units(point)).excess

    def _step(self, point: Point, excess: float, slack: float) -> tuple[Point, float]:
        """The point reached and the length of the step, which is 0 if it finds no lower one."""
        metric = units(point).metric
        # Below the rounding errors of x, conjugate gradients on a singular Hessian run away.
        noise = EPS * norm(np.sqrt(metric) * point.x) / (scaled_residual(point, metric) or np.inf)
        forcing = min(max(self._effort.forcing, _AIM / excess, noise), _LARGEST_FORCING)
        # The points between sparse ones are dense.
        lengths = _LENGTHS if point.problem.g.weakly_convex else _LENGTHS[:1]
        towards = self._newton(point, self._effort.share / metric, forcing, self._effort.iterations)
        for length in lengths:
            if towards and _improves(trial := self.problem.at(towards(length)), point, metric, slack):
                return trial, length
        return point, 0.0


class ActiveSetNewton:
    """The Newton step, by a factorisation where that is cheap. `products` counts those of the others."""

    def __init__(self, monitor: Monitor, single_precision: bool = False) -> None:
        self._monitor, self._single, self.products = monitor, single_precision, 0

    def __call__(
        self, point: Point, step: PerEntry, forcing: float, limit: int
    ) -> Callable[[float], Array] | None:
        """The x at each length of the step, on the active set of a prox with this `step`, if it moves."""
        g, H = point.problem.g, true_hessian(point)
        h, W = (is_scalar(step) and g.in_basis()) or (g, Selection(g.size))
        if h is not g:  # the Jacobian of the prox is cheap in the coefficients
            shift = collapse(H.shift)
            parts = H.parts if is_scalar(shift) else [*H.parts, (Selection(g.size), Diagonal(shift))]
            H = Hessian([(Product(A, W.T), D) for A, D in parts], shift if is_scalar(shift) else 0.0)
        system = SemismoothStep(h, W.apply(point.x), W.apply(point.gradient), step)
        active, before = system.active, self._monitor.work
        budget = min(limit, system.dimension) * (H.cost + _CALL)
        if active.size <= _MOST_FACTORISED and H.block_cost(active) <= budget:
            delta = system.factorised(H)
        else:
            with loops.iterating(system.x.size, self.products):
                delta = system.iterated(H, forcing, limit, self._monitor, self._single)
            self.products += self._monitor.work - before
        if not (delta.any() and np.isfinite(delta).all()):
            return None
        return lambda length: W.adjoint(system.point(length * delta))


def _improves(trial: Point, point: Point, metric: PerEntry, slack: float) -> bool:
    """Near a solution the objective is too coarse to go by, and the residual decides."""
    gain = point.fun - objective(trial)
    if not (gain >= -slack and np.isfinite(trial.gradient).all()):
        return False
    return gain > slack or scaled_residual(trial, metric) < scaled_residual(point, metric)
