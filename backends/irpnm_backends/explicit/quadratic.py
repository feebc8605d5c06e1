"""Minimises a small quadratic plus a penalty: momentum steps find the active set, and Newton finishes."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from irpnm_atoms.arrays import Array, PerEntry, norm, per_entry, take
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.symmetric import Diagonal
from irpnm_backends.certificate import valid_metric
from irpnm_backends.explicit.restricted import Restricted
from irpnm_backends.monitor import Monitor

_OVERHEAD = 2e5  # the flops that pass while Python takes one step
_BATCH = 8
_MOST_STEPS = 4000
_MOST_FACTORISED = 3000


class Quadratic:
    """⟨slope, y − y₀⟩ + ½⟨y − y₀, G(y − y₀)⟩ + g(y). `y` and `gradient` are the best point and its slope."""

    def __init__(self, G: Restricted, g: Penalty, y: Array, slope: Array, metric: PerEntry) -> None:
        self.G, self.g, self.y, self.gradient = G, g, y, slope
        self._root, self._unit = np.sqrt(metric), 1 / metric
        self._scale = valid_metric(G.diagonal, g)
        self._lipschitz, self._momentum = 1.0, 1.0
        self._before = y, slope

    def residual(self, y: Array, gradient: Array) -> float:
        return norm(self._root * (y - self.g.prox(y - self._unit * gradient, self._unit)))

    def solve(self, target: float, monitor: Monitor) -> bool:
        spent, residual, patience = 0.0, self.residual(self.y, self.gradient), 0.5
        for _ in range(_MOST_STEPS // _BATCH):
            if residual <= target:
                return True
            monitor.tick()
            for _ in range(_BATCH):
                self._step()
            spent += _BATCH * (self.G.work + _OVERHEAD)
            previous, residual = residual, self.residual(self.y, self.gradient)
            if residual <= target or not self.g.separable:
                continue
            rate = np.log(max(previous / residual, 1.001))
            ahead = np.log(residual / target) / rate * _BATCH * (self.G.work + _OVERHEAD)
            if (found := self._newton(min(spent / patience, ahead))) is not None:
                spent, patience = 0.0, patience * (1 if found else 2)
                residual = self.residual(self.y, self.gradient)
        return residual <= target

    def _step(self) -> None:
        """FISTA with restarts. The step grows while the curvature along it allows."""
        y, gradient = self.y, self.gradient
        momentum = (1 + (1 + 4 * self._momentum**2) ** 0.5) / 2
        share = (self._momentum - 1) / momentum
        ahead, slope = y + share * (y - self._before[0]), gradient + share * (gradient - self._before[1])
        self._lipschitz *= 0.95
        while True:
            step = 1 / (self._lipschitz * self._scale)
            reached = self.g.prox(ahead - step * slope, step)
            move = reached - ahead
            change, scaled = self.G.apply(move), self._scale * move
            curvature, square = float(move @ change), float(move @ scaled)
            if not curvature > self._lipschitz * square:
                break
            self._lipschitz = max(1.3 * self._lipschitz, curvature / square)
        self._momentum = 1.0 if scaled @ (reached - y) < 0 else momentum
        self._before, self.y, self.gradient = (y, gradient), reached, slope + change

    def _newton(self, budget: float) -> bool | None:
        """Whether a Newton step on the free entries helped; None if it would cost more than the budget."""
        g, y, step = self.g, self.y, per_entry(1 / (self._lipschitz * self._scale), self.y.size)
        shifted = y - step * self.gradient
        jacobian, near = g.jacobian(shifted, step), g.prox(shifted, step)
        assert isinstance(jacobian, Diagonal)
        free = np.flatnonzero(jacobian.values > 0)
        if not 0 < free.size <= _MOST_FACTORISED or self.G.block_work(free) > budget:
            return None
        subgradient, slope = (shifted - near) / step, self.gradient + self.G.apply(near - y)
        matrix = self.G.block(free)
        matrix.flat[:: free.size + 1] *= 1 + 1e-13
        matrix.flat[:: free.size + 1] += (1 / jacobian.values[free] - 1) / step[free]
        try:
            factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:
            return False
        reached = near.copy()
        reached[free] = self._within_kinks(
            factor,
            near[free],
            -(slope + subgradient)[free],
            g.take(free),
            (step * subgradient)[free],
            take(step, free),
        )
        for length in (1.0, 0.3, 0.05):
            trial = g.project(reached if length == 1 else near + length * (reached - near))
            gradient = self.gradient + self.G.apply(trial - y)
            gain = g.value(y) - g.value(trial) - float((self.gradient + gradient) @ (trial - y)) / 2
            tied = gain > -1e-14 * abs(g.value(y)) and self.residual(trial, gradient) < self.residual(
                y, self.gradient
            )
            if gain > 0 or tied:
                self.y, self.gradient, self._before, self._momentum = trial, gradient, (trial, gradient), 1.0
                return length == 1
        return False

    @staticmethod
    def _within_kinks(
        factor: tuple[Array, bool], start: Array, rhs: Array, g: Penalty, pull: Array, step: Array
    ) -> Array:
        """The Newton point, with the entries that would cross a kink held there and the rest solved again."""
        unheld = start + cho_solve(factor, rhs, check_finite=False)
        reached, held, values, inverse = (
            unheld,
            np.zeros(0, dtype=int),
            np.zeros(0),
            np.zeros((start.size, 0)),
        )
        for attempt in range(7):
            # With a long step, the prox sends whatever has crossed a kink back to it.
            far = reached + 1e6 * pull
            crossed = g.jacobian(far, 1e6 * step).diagonal() == 0
            crossed[held] = False
            new = np.flatnonzero(crossed)
            if not new.size:
                break
            held, values = np.concatenate([held, new]), np.concatenate([values, g.prox(far, 1e6 * step)[new]])
            if attempt < 6 and held.size <= 0.5 * start.size:
                units = np.zeros((start.size, new.size), order="F")
                units[new, np.arange(new.size)] = 1.0
                inverse = np.hstack([inverse, cho_solve(factor, units, overwrite_b=True, check_finite=False)])
                reached = unheld + inverse @ np.linalg.solve(inverse[held], values - unheld[held])
            reached[held] = values
            if inverse.shape[1] < held.size:
                break
        return reached
