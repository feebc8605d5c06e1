"""Accelerated proximal gradient steps on a quadratic plus g, which need nothing but products."""

from __future__ import annotations

from collections.abc import Callable

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.penalties.base import Penalty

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
