"""Douglas–Rachford splitting for the subproblem, where the quadratic's prox costs two products.

The iteration runs on from one subproblem to the next, in windows with a constant step γ. Only the first
product of a window may need float64: the others act on the change since then, and their errors shrink with it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import EPS, Array, PerEntry, is_scalar, norm
from irpnm_atoms.maps.composite import Product
from irpnm_backends.irpnm.diagonalised import Diagonalised, diagonalise
from irpnm_backends.irpnm.precision import SINGLE_ERROR, fits_single
from irpnm_backends.irpnm.stacked import floor_on_groups
from irpnm_backends.irpnm.subproblem import Candidate, Subproblem
from irpnm_backends.monitor import Monitor

_RELAXATION = 1.95
_SHORTEST_WINDOW, _LONGEST_WINDOW = 10, 30


class Pair(NamedTuple):
    """y and a subgradient of g there. The iterate of the splitting is y + γ·s."""

    y: Array
    s: Array


class Model:
    """A subproblem with its curvature diagonalised, in the coordinates where the prox of g is cheapest."""

    def __init__(self, subproblem: Subproblem, curvature: Diagonalised, single_precision: bool) -> None:
        point = subproblem.point
        self.subproblem, self.g = subproblem, point.problem.g
        self.x, self.gradient = point.x, point.gradient
        # Raising the shift until it is constant on the groups of g leaves a majorant.
        self.shift = -floor_on_groups(-subproblem.curvature.shift, self.g)
        self.W = None
        rotated = getattr(self.g, "in_basis", lambda: None)()
        if rotated is not None:
            self.g, self.W = rotated
            self.x, self.gradient = self.W.apply(self.x), self.W.apply(self.gradient)
            curvature = curvature._replace(Q=Product(curvature.Q, self.W.T))
        self.curvature = curvature
        self.largest = curvature.nu * float(np.max(curvature.values)) + float(np.max(self.shift))
        self._single = single_precision and curvature.Q.single_precision and fits_single(curvature.nu)

    def precision(self, size: float) -> type:
        """The cheapest type for a vector of this norm."""
        return np.float32 if self._single and fits_single(size) else np.float64

    def precision_for_target(self, v: Array) -> type:
        """The cheapest type in which the error of G·v is small beside the target."""
        size = norm(v)
        error = SINGLE_ERROR * self.largest * size / math.sqrt(np.min(self.subproblem.metric))
        return self.precision(size) if error < 0.1 * self.subproblem.target else np.float64

    def judge(self, pair: Pair) -> tuple[float, bool]:
        """The residual, and whether both inexactness criteria hold."""
        (y, s), subproblem = pair, self.subproblem
        d, step = y - self.x, 1 / subproblem.metric
        Q, _, values = self.curvature
        dtype = self.precision_for_target(d)
        image = np.asarray(values / self.largest, dtype) * Q.apply(d.astype(dtype, copy=False))
        product = np.multiply(Q.adjoint(image), self.largest, dtype=float) + self.shift * d
        gradient = self.gradient + product
        gap = step * (gradient + s) if subproblem.strict else y - self.g.prox(y - step * gradient, step)
        residual = norm(gap / np.sqrt(step))
        if not residual <= subproblem.target:
            return residual, False
        penalty = 0.0 if self.g.indicator else self.g.value(y)
        change = self.gradient @ d + product @ d / 2 + penalty - subproblem.point.g
        return residual, bool(change <= subproblem.slack)


class Window:
    """Iterations with one step γ: y = prox(z), u = the quadratic's prox at 2y − z, and z += α(u − y).

    u − y = y − z − γ∇f − K·e, where e = 2y − z − x − γ∇f and K = I − (I + γG)⁻¹.
    """

    def __init__(self, model: Model, pair: Pair, step: float) -> None:
        self.model, self.step = model, step
        # A constant shift goes with the quadratic, and any other with g.
        self._keep: PerEntry = 1 / (1 + step * model.shift)
        self._own = float(self._keep) if is_scalar(self._keep) else 1.0
        self._y0, self._z0 = pair.y, pair.y + step * pair.s
        if not is_scalar(self._keep):
            self._z0 += step * model.shift * (pair.y - model.x)
        self._weights = self._own * model.curvature.inverse_weights(1 / (self._own * step))
        first = self._y0 - self._z0 - step * model.gradient
        e = first + (pair.y - model.x)
        self._subtract_image(e.astype(model.precision_for_target(e), copy=False), first)

        dtype = model.precision(norm(first))
        self._weights, self._first = np.asarray(self._weights, dtype), first.astype(dtype, copy=False)
        self._offset, self._move, self._previous, self._work = np.zeros((4, first.size), dtype)
        self._z = np.empty(first.size)
        self._relaxation = 0.0

    def _subtract_image(self, e: Array, total: Array) -> None:
        Q = self.model.curvature.Q
        total -= Q.adjoint(np.asarray(self._weights, e.dtype) * Q.apply(e))
        if self._own < 1 - (SINGLE_ERROR if e.dtype == np.float32 else 0.0):
            total -= (1 - self._own) * e

    def _prox(self, offset: Array) -> Array:
        z, x = np.add(self._z0, offset, out=self._z), self.model.x
        if is_scalar(self._keep):
            return self.model.g.prox(z, self.step)
        return self.model.g.prox(x + self._keep * (z - x), self._keep * self.step)

    def advance(self) -> float:
        """One iteration. Returns ‖u − y‖/γ, with which the residual falls."""
        self._move, self._previous = move, previous = self._previous, self._move
        work = self._work
        if self._relaxation:
            np.subtract(self._prox(self._offset), self._y0, out=work, casting="same_kind")
            np.subtract(work, self._offset, out=move)
            work += move
            move += self._first
            self._subtract_image(work, move)
        else:
            move[:] = self._first
        # Relaxation leaves the stiff modes ringing. When they dominate, a plain iteration wipes them out.
        self._relaxation = 1.0 if move @ previous < 0 else _RELAXATION
        self._offset += np.multiply(move, self._relaxation, out=work)
        return norm(move) / self.step

    def pair(self, relaxed: bool = True) -> Pair:
        """Where the iteration stands, or where it would had its last move been a plain one."""
        y = self._prox(self._offset if relaxed else self._offset - (self._relaxation - 1) * self._move)
        s = (self._z - y) / self.step
        return Pair(y, s if is_scalar(self._keep) else s - self.model.shift * (y - self.model.x))


class Splitting:
    name = "splitting"

    def __init__(self, max_iterations: int | None = None, single_precision: bool = True) -> None:
        self.max_iterations, self.single_precision = max_iterations or 5000, single_precision
        self.step = 0.0
        self.products = 0
        self._achieved = 0.0
        self._iterations, self._windows, self._window_end = 0, 0, _SHORTEST_WINDOW
        self._pair: Pair | None = None
        self._anchor: Pair | None = None  # the pair at the latest change of the step
        self._ratio = 0.0  # of the residual to what `Window.advance` returns, when it was last known

    def solve(self, subproblem: Subproblem, monitor: Monitor, budget: float = math.inf) -> Candidate:
        curvature = diagonalise(subproblem.curvature.parts)
        assert curvature is not None
        model = Model(subproblem, curvature, self.single_precision)
        pair, residual = self._resume(model), None
        last = self._iterations + math.ceil(min(self.max_iterations, budget / 2))
        while residual is None:
            window = Window(model, pair, self.step)
            pair, residual = self._run(window, last, monitor)
            if self._iterations == self._window_end:
                self._rebalance(model, pair)
        self._pair, self._achieved = pair, residual
        return Candidate(pair.y if model.W is None else model.W.adjoint(pair.y), residual=residual)

    def _resume(self, model: Model) -> Pair:
        """The last pair, unless there is none or a step from elsewhere has left it far behind."""
        subproblem, behind = model.subproblem, 0.3 * self._achieved
        point = subproblem.point
        overtaken = subproblem.target < behind and subproblem.residual(point.x, point.gradient) < behind
        if self._pair is not None and not overtaken:
            return self._pair
        short = 1 / model.largest
        v = model.x - short * model.gradient
        y = model.g.prox(v, short)
        s, self._anchor = (v - y) / short, None
        self.step = self.step or min(max(3 * norm(y) / (norm(s) or math.inf), 10 * short), 1e12 * short)
        return Pair(y, s)

    def _run(self, window: Window, last: int, monitor: Monitor) -> tuple[Pair, float | None]:
        """To the end of a window, or to a final pair, which comes with its residual."""
        target = window.model.subproblem.target
        while True:
            monitor.tick()
            self._iterations += 1
            self.products += 2
            size = window.advance()
            ending, final = self._iterations == self._window_end, self._iterations == last or not size > 0
            # A test costs as much as an iteration, so it waits until it may well pass, or `_ratio` is stale.
            if final or self._ratio * size <= target or (ending and self._windows % 3 == 0):
                pair = window.pair(relaxed=False)
                residual, passed = window.model.judge(pair)
                rounded_off = size <= EPS * (norm(pair.y) / self.step + norm(pair.s))
                if passed or final or rounded_off:
                    self._ratio = residual / size if size > 0 else 0.0
                    return pair, residual
                self._ratio = 1.1 * max(residual, 1.2 * target) / size
            if ending:
                return window.pair(), None

    def _rebalance(self, model: Model, pair: Pair) -> None:
        """Move γ towards the ratio of the distances that y and s have travelled, as PDLP does its weight.

        For one slow mode, half of that ratio damps it critically.
        """
        length = min(max(self._iterations // 10, _SHORTEST_WINDOW), _LONGEST_WINDOW)
        if self._anchor is not None:
            moved, turned = norm(pair.y - self._anchor.y), norm(pair.s - self._anchor.s)
            wanted = 0.5 * moved / turned + 5 / model.largest if turned else math.inf
            factor = min(max(math.sqrt(wanted / self.step), 0.2), 5.0)
            self.step = min(factor * self.step, 1e12 / model.largest)
            if 0.87 < factor < 1.15:
                length = _LONGEST_WINDOW
        self._anchor = pair
        self._windows += 1
        self._window_end += length
