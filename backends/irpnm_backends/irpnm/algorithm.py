"""Algorithm 1 of Liu, Pan, Wu and Yang: the inexact regularised proximal Newton method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from irpnm_backends.canonical import Point
from irpnm_backends.certificate import certify, units
from irpnm_backends.irpnm.acceleration import Accelerator
from irpnm_backends.irpnm.dual_estimate import DualEstimate
from irpnm_backends.irpnm.hessian import Convexifier, part_images
from irpnm_backends.irpnm.line_search import armijo, objective
from irpnm_backends.irpnm.schedule import Adaptive, Published
from irpnm_backends.irpnm.subproblem import Candidate, InnerSolver, Subproblem
from irpnm_backends.monitor import Monitor
from irpnm_backends.stall import StallWatch

if TYPE_CHECKING:
    from irpnm_backends.options import IRPNM


def minimise(point: Point, inner: InnerSolver, options: IRPNM, monitor: Monitor) -> None:
    problem = point.problem
    schedule = (
        Adaptive(options, problem.quadratic and problem.convex) if options.tuned else Published(options)
    )
    convexify, watch = Convexifier(options), StallWatch(patience=8)
    accelerate = Accelerator(problem, monitor) if options.tuned else None
    dual = DualEstimate(problem)
    details: dict[str, Any] = {}
    while True:
        # Step 1: stop if the residual is small.
        scales = units(point)
        certificate = certify(point, monitor.tol, scales)
        if monitor.record(point, certificate, **details):
            return
        watch.check(point, certificate)

        # Step 2: minimise the model with G = Aᵀ(∇²ψ + shift)A + μI, inexactly.
        metric, _, mu, target = schedule.setting(point, scales, certificate)
        model = Subproblem(
            point,
            convexify(point, mu * metric, dual.hessians(point)),
            metric,
            target,
            strict=options.rho == 0,
        )
        candidate = inner.solve(model, monitor)
        y = problem.at(candidate.y)
        achieved, predicted = _achieved(model, candidate), -model.change(y.x, part_images(point, y))

        # Step 3: the direction. A short one is no proof of convergence, so it does not stop the method.
        d = y.x - point.x

        # Step 4: search along it, and go on from the better of that point and y.
        decrease = options.sigma * mu * float(d @ (metric * d))
        if options.tuned:
            decrease = max(decrease, options.sigma * predicted)
        step, trial = armijo(point, y, decrease, options.beta, model.slack)
        following = y if objective(y) < trial.fun else trial

        agreement = (point.fun - following.fun) / predicted if predicted > model.slack else 1.0
        dual.learn(point, y, step)
        schedule.learn(step, agreement, achieved)
        details = {"step": step, "mu": mu, "inner": inner.name}
        details |= {"inner_residual": achieved, "inner_target": target, "model_decrease": predicted}
        if accelerate is not None:
            following, details["acceleration"] = accelerate(model, following, certificate, convexify.shifted)
        point = following


def _achieved(model: Subproblem, candidate: Candidate) -> float:
    if candidate.residual is not None:
        return candidate.residual
    gradient = candidate.model_gradient
    if gradient is None:
        gradient = model.point.gradient + model.curvature.apply(candidate.y - model.point.x)
    return model.measure(candidate.y, gradient, candidate.subgradient)
