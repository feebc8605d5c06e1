"""Extra steps for where G overstates the curvature, so that Algorithm 1 alone converges linearly.

Each is taken only if it keeps half of the decrease that the line search found, on which the proofs of
convergence rest.
"""

from __future__ import annotations

import math

import numpy as np

from irpnm_backends.canonical import Canonical, Point
from irpnm_backends.certificate import scaled_residual
from irpnm_backends.irpnm.hessian import exact_curvature
from irpnm_backends.irpnm.line_search import between, objective
from irpnm_backends.irpnm.semismooth import newton_point
from irpnm_backends.irpnm.subproblem import Subproblem
from irpnm_backends.monitor import Monitor

_SMALL = 4096  # up to this size, conjugate gradients are cheap on any map
_CG_ITERATIONS = 100


class Accelerator:
    def __init__(self, problem: Canonical, monitor: Monitor) -> None:
        self.monitor = monitor
        operators = [term.operator for term in problem.smooth]
        stored = problem.size <= _SMALL or all(operator.explicit for operator in operators)
        self.newton_is_cheap = stored and not any(operator.remote for operator in operators)
        self._previous: Point | None = None
        self._excess = math.inf
        self._streak = 0  # extrapolations in a row
        self._wait, self._patience = 0, 1  # steps until Newton is tried again, and after its next failure

    def __call__(
        self, model: Subproblem, reached: Point, excess: float, shifted: bool
    ) -> tuple[Point, str | None]:
        """The next iterate and what produced it, after a step from `model.point` to `reached`."""
        previous, self._previous = self._previous, reached
        contraction, self._excess = excess / self._excess, excess
        if previous is None:
            return reached, None
        if shifted and self.newton_is_cheap and (contraction > 0.01 or self._patience == 0):
            found = self._newton(model, reached)
            if found is not None:
                self._previous = found
                return found, "newton"
        # An extrapolated point may lack exact zeros, so none should be the last.
        if (contraction > 0.3 or self._streak) and excess * min(contraction, 1.0) > 10:
            found = self._extrapolate(model, previous, reached)
            self._streak = 0 if found is None else self._streak + 1
            if found is not None:
                return found, "momentum"
        return reached, None

    def _extrapolate(self, model: Subproblem, previous: Point, reached: Point) -> Point | None:
        """Nesterov's step from the last two results of the line search."""
        trial = between(previous, reached, 1 + (self._streak + 1) / (self._streak + 3))
        g, decrease = trial.problem.g, model.point.fun - reached.fun
        if decrease <= model.slack:
            return None
        if not g.full_domain:
            trial = trial.problem.at(g.project(trial.x))
        return trial if objective(trial) <= model.point.fun - decrease / 2 else None

    def _newton(self, model: Subproblem, reached: Point) -> Point | None:
        """A step on the active set with the true Hessian, negative curvature included."""
        if self._wait:
            self._wait -= 1
            return None
        problem, metric = reached.problem, model.metric
        H = exact_curvature(reached)
        with np.errstate(all="ignore"):
            x = newton_point(
                problem.g, reached.x, reached.gradient, H, 1 / metric, 1e-4, _CG_ITERATIONS, self.monitor
            )
        trial = problem.at(x) if np.isfinite(x).all() else reached
        gain = reached.fun - objective(trial)
        # Near a solution the objective is too coarse to judge by.
        tied = abs(gain) <= model.slack and scaled_residual(trial, metric) < scaled_residual(reached, metric)
        if gain > model.slack or tied:
            self._patience = 0
            return trial
        self._wait, self._patience = self._patience, min(2 * self._patience + 1, 8)
        return None
