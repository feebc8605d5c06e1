"""Accelerated proximal gradient steps on a quadratic plus g, which need nothing but products."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.symmetric import Diagonal
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner.subproblem import Candidate, Subproblem
from irpnm_backends.linalg.curvature import Curvature

_FLOOR = 0.03  # of the largest curvature
_BATCH = 10  # steps between two tests
_PATIENCE = 100  # tests in a row that find no better residual


class Fista:
    """FISTA with restarts, in the metric `scale`. The step grows while the curvature along it allows.

    `gradient` is that of the quadratic at `y`, and `before` holds both for the previous step.
    """

    def __init__(self, g: Penalty, y: Array, gradient: Array, scale: PerEntry) -> None:
        self.g, self.scale, self.lipschitz = g, scale, 1.0
        self.restart(y, gradient)

    def restart(self, y: Array, gradient: Array) -> None:
        self.y, self.gradient, self.before, self.momentum = y, gradient, (y, gradient), 1.0

    def step(self, times: Callable[[Array], Array]) -> None:
        """`times` multiplies by the quadratic's matrix."""
        y, gradient, scale, lipschitz = self.y, self.gradient, self.scale, 0.95 * self.lipschitz
        momentum = (1 + (1 + 4 * self.momentum**2) ** 0.5) / 2
        share = (self.momentum - 1) / momentum
        ahead, slope = y + share * (y - self.before[0]), gradient + share * (gradient - self.before[1])
        while True:
            step = (1 / lipschitz) / scale
            reached = self.g.prox(ahead - step * slope, step)
            move = reached - ahead
            change, scaled = times(move), scale * move
            curvature, square = float(move.dot(change)), float(move.dot(scaled))
            if not curvature > lipschitz * square:
                break
            lipschitz = max(1.3 * lipschitz, curvature / square)
        self.lipschitz, self.momentum = lipschitz, 1.0 if scaled.dot(reached - y) < 0 else momentum
        self.before, self.y, self.gradient = (y, gradient), reached, slope + change


class Momentum:
    """The inner solver for a matrix-free map of no known structure. On an ill-conditioned one, such as a
    blur, the conjugate gradients of SNALM take many times the products. It keeps its speed across steps."""

    name = "momentum"

    def __init__(self, max_iterations: int | None) -> None:
        self.max_iterations = max_iterations or 20_000
        self.products = 0
        self._last: Fista | None = None

    def solve(self, subproblem: Subproblem, monitor: Monitor, budget: float = math.inf) -> Candidate:
        point, G = subproblem.point, _stiffened(subproblem)

        def times(v: Array) -> Array:
            monitor.tick()
            self.products += 2
            return G.apply(v)

        fista, limit = self._resume(subproblem, times), self.products + budget
        best, least, idle = Candidate(point.x, point.gradient), math.inf, 0
        for _ in range(math.ceil(self.max_iterations / _BATCH)):
            for _ in range(min(_BATCH, self.max_iterations)):
                fista.step(times)
            y, gradient = fista.y, fista.gradient
            subgradient = subproblem.subgradient(y, gradient)
            residual = subproblem.measure(y, gradient, subgradient)
            idle += 1
            if residual < least and subproblem.descends(y, gradient):
                best, least, idle = Candidate(y, gradient, subgradient, residual), residual, 0
            if least <= subproblem.target or self.products >= limit or idle == _PATIENCE:
                break
        return best

    def _resume(self, subproblem: Subproblem, times: Callable[[Array], Array]) -> Fista:
        point, last = subproblem.point, self._last
        fista = self._last = Fista(point.problem.g, point.x, point.gradient, subproblem.metric)
        if last is not None:
            back = last.before[0] - last.y
            fista.before = point.x + back, point.gradient + times(back)
            fista.lipschitz, fista.momentum = last.lipschitz, last.momentum
        return fista


def _stiffened(subproblem: Subproblem) -> Curvature:
    """Where a nonconvex loss has no curvature left, the model is slow to solve and its step is cut anyway."""
    G = subproblem.curvature
    if all(term.function.convex for term in subproblem.point.problem.smooth):
        return G
    parts = [
        (A, Diagonal(np.maximum(D.values, _FLOOR * D.values.max())) if isinstance(D, Diagonal) else D)
        for A, D in G.parts
    ]
    return Curvature(parts, G.shift)
