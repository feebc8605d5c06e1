"""The epigraph of any convex function."""

from __future__ import annotations

import math

import numpy as np

from irpnm_atoms.arrays import EPS, Array, PerEntry, norm
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.conic.traits import write
from irpnm_atoms.epigraphs.base import ProjectedSet, increasing_root
from irpnm_atoms.epigraphs.entrywise import EDGE, closed_domain, support, way_inside
from irpnm_atoms.function import Formulas
from irpnm_atoms.last_result import LastResult
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.thresholds import falling_root, restricted
from irpnm_atoms.smooth.base import EntrywiseSmooth, Smooth
from irpnm_atoms.symmetric import Diagonal, Symmetric, block_diagonal

_MOST_NEWTON_STEPS = 100


class Epigraph(ProjectedSet):
    """f(u) ≤ t, on the argument (u, t). The projection is (prox of λf at u, t + λ) for one λ ≥ 0."""

    formulas = Formulas(
        "indicator of f(u) ≤ t",
        r"\iota_{f(u) \le t}",
        prox="(the prox of λ·f at u, t + λ), with the λ that brings f to t + λ",
    )

    def __init__(self, function: Penalty | Smooth) -> None:
        self.function, self.size = function, function.size + 1
        self._penalty = function if isinstance(function, Penalty) else _ByNewton(function)
        if isinstance(function, EntrywiseSmooth):
            self.inward = np.append(way_inside(function), 0.0)
        self._projection = LastResult(self._project)

    def _project(self, v: Array) -> tuple[Array, float]:
        penalty, u, t = self._penalty, v[:-1], float(v[-1])
        inside = penalty.project(u)
        with np.errstate(all="ignore"):
            start = penalty.value(inside)
        if start <= t:
            return inside, 0.0

        def excess(step: float) -> tuple[float, float]:
            x = penalty.prox(u, step)
            height, slope = penalty.value(x), (u - x) / step
            if abs(height - t - step) <= 4 * EPS * (abs(height) + abs(t)):
                return 0.0, 0.0
            return height - t - step, 1 + float(slope @ penalty.jacobian(u, step).apply(slope))

        guess = min(start - t, norm(v) or 1.0) / 2
        step = falling_root(excess, guess, guess, low=0.0)
        return penalty.prox(u, step), step

    def prox(self, v: Array, step: PerEntry) -> Array:
        x, lift = self._projection(v.astype(float, copy=False))
        return np.append(x, v[-1] + lift)

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        (x, lift), u = self._projection(v.astype(float, copy=False)), v[:-1]
        if lift == 0:
            return Diagonal(np.append(x == u, True).astype(float))
        blocks = (
            (slice(0, u.size), self._penalty.jacobian(u, lift)),
            (slice(u.size, None), Diagonal(np.ones(1))),
        )
        return restricted(block_diagonal(self.size, blocks), np.append(u - x, -lift))

    def conjugate(self, y: Array) -> float:
        a, s = y[:-1], -float(y[-1])
        if isinstance(self.function, EntrywiseSmooth):
            return support(self.function, a, s)
        if s > 0:
            return s * self._penalty.conjugate(a / s)
        return math.inf if y.any() else 0.0

    @property
    def homogeneous(self) -> bool:
        return self._penalty.homogeneous

    @property
    def trusted(self) -> bool:
        return self.function.trusted

    def recession(self, d: Array) -> float:
        return 0.0 if self.function.recession(d[:-1]) <= d[-1] + 1e-12 * abs(d[-1]) else math.inf

    def conic(self, u: Rows, cones: Cones) -> float:
        cones.nonnegative(u[-1:] - write(self.function, u[:-1], cones))
        return 0.0


class _ByNewton(Penalty):
    """A smooth convex function, with its prox found by Newton's method."""

    def __init__(self, loss: Smooth) -> None:
        self.loss, self.size = loss, loss.size
        entrywise = isinstance(loss, EntrywiseSmooth)
        self._solve = LastResult(self._entry_by_entry if entrywise else self._jointly)

    def value(self, u: Array) -> float:
        return self.loss.value(u)

    def project(self, x: Array) -> Array:
        return self.loss.interior(x, EDGE)

    def prox(self, v: Array, step: PerEntry) -> Array:
        return self._solve(v, step)

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        x = self.prox(v, step)
        if isinstance(self.loss, EntrywiseSmooth) and not self.loss.full_domain:
            low, high = closed_domain(self.loss)
            free = (x > low + 2 * EDGE) & (x < high - 2 * EDGE)
            return Diagonal(free * self._inverse(x, step).diagonal())
        return self._inverse(x, step)

    def _inverse(self, x: Array, step: float) -> Symmetric:
        return self.loss.hessian(x).map_eigenvalues(lambda values: 1 / (1 + step * values.clip(0.0)))

    def _entry_by_entry(self, v: Array, step: float) -> Array:
        loss = self.loss
        assert isinstance(loss, EntrywiseSmooth)

        def equation(p: Array) -> tuple[Array, Array]:
            return p - v + step * loss.gradient(p), 1 + step * loss.hessian(p).diagonal()

        # The equation's slope is at least 1, so the root lies within the value of any point from it.
        low, high = closed_domain(loss)
        start = loss.interior(v, math.sqrt(step))
        with np.errstate(all="ignore"):
            for p in (start, loss.interior(0 * v, 1.0)):
                other = p - equation(p)[0]
                low, high = np.fmax(low, np.minimum(p, other)), np.fmin(high, np.maximum(p, other))
        return increasing_root(equation, start, low, np.maximum(low, high))

    def _jointly(self, v: Array, step: float) -> Array:
        loss = self.loss

        def merit(p: Array) -> float:
            return step * loss.value(p) + float((p - v) @ (p - v)) / 2

        x = loss.interior(v, math.sqrt(step))
        for _ in range(_MOST_NEWTON_STEPS):
            gradient, height = x - v + step * loss.gradient(x), merit(x)
            d = -self._inverse(x, step).apply(gradient)
            slack = 16 * EPS * (abs(height) + norm(x) * norm(x - v))
            gain = -float(gradient @ d)
            if not math.isfinite(height + gain):
                break
            while (x + d != x).any() and not merit(x + d) <= height + 1e-4 * float(gradient @ d) + slack:
                d = d / 2
            x = x + d
            if gain <= EPS * slack or norm(d) <= 1e-14 * (norm(x) + norm(v)):
                break
        return x
