"""The proximal method of multipliers, with semismooth Newton steps on each augmented Lagrangian."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import EPS, Array, PerEntry
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.merge import is_zero
from irpnm_backends.canonical import Point, Term
from irpnm_backends.certificate import valid_metric
from irpnm_backends.irpnm.hessian import Convexifier
from irpnm_backends.monitor import Multipliers, Stop
from irpnm_backends.multipliers.augmented import Envelope, Lagrangian, scaled_norm
from irpnm_backends.multipliers.feasibility import require_feasible
from irpnm_backends.multipliers.kkt import Judge, lagrangian_gradient

if TYPE_CHECKING:
    from irpnm_backends.options import IRPNM

_LARGEST_FACTOR = 1e12
_PATIENCE = 25


class Iterate(NamedTuple):
    """x, which may lie outside dom g, with the multipliers of the coupled terms and a subgradient of g."""

    x: Array
    multipliers: Multipliers
    subgradient: Array


def from_start(point: Point, multipliers: Multipliers, metric: Array) -> Iterate:
    g, step = point.problem.g, valid_metric(1 / metric, point.problem.g)
    shifted = point.x - step * lagrangian_gradient(point, multipliers)
    return Iterate(point.x, multipliers, (shifted - g.prox(shifted, step)) / step)


class MethodOfMultipliers:
    """g gets a multiplier too, so that each subproblem is smooth. Its prox gives the recorded point.

    The penalties are `factor` times their natural size. The factor grows while Newton's method copes.
    """

    def __init__(self, point: Point, judge: Judge, options: IRPNM, factor: float) -> None:
        self.problem, self.judge, self.monitor = point.problem, judge, judge.monitor
        self.convexify, self.most_steps = Convexifier(options), options.max_inner or 30
        self.with_g = not is_zero(self.problem.g)
        self.terms = (
            list(self.problem.coupled) + [Term(self.problem.g, Selection(self.problem.size))] * self.with_g
        )
        self.factor = self.least_factor = factor
        self.proximal = 1e-2 / factor

    def run(self, iterate: Iterate) -> None:
        best, idle, largest, checked = math.inf, 0, 0.0, False
        for count in range(1, 2**62):
            solved, steps, converged = self._minimise(iterate)
            multipliers = tuple(envelope.multiplier for envelope in solved.envelopes)
            subgradient = multipliers[-1] if self.with_g else iterate.subgradient
            iterate = Iterate(solved.point.x, multipliers[: len(self.problem.coupled)], subgradient)
            size = scaled_norm(iterate.x, 1 / self.judge.scales.diagonal)
            largest = max(largest, float(np.abs(iterate.x).max()))
            point = self._recorded(solved, vanished=np.abs(iterate.x).max() < 1e-13 * largest)
            details: dict[str, Any] = {
                "inner": "semismooth Newton",
                "inner_steps": steps,
                "mu": self.proximal,
            }
            if self.judge.record(point, iterate.multipliers, penalty=self.factor, **details):
                return
            if not math.isfinite(size):
                raise Stop("stalled", "The iterates overflowed.")
            progress = self.judge.excess < 0.9 * best or (not self.problem.convex and steps > 1)
            best, idle = min(best, self.judge.excess), 0 if progress else idle + 1
            if not checked and best > 1e2 and (idle >= 4 or count >= 30):
                checked = True
                require_feasible(self.problem, self.monitor)
            if idle >= (_PATIENCE if best > 1e2 else 6):
                raise Stop("stalled")
            self._adapt(steps, converged)

    def _adapt(self, steps: int, converged: bool) -> None:
        errors = self.judge.errors
        self.proximal = max(self.proximal / (10 if converged else 2), 1e-15)
        if converged and errors.primal > 0.01 * errors.dual:
            self.factor = min(self.factor * (10 if steps <= 4 else 4 if steps <= 10 else 2), _LARGEST_FACTOR)
        elif errors.dual > 10 * errors.primal and (not converged or self.factor > 1e4):
            # A large penalty multiplies the rounding errors of Wx into the multipliers.
            self.factor = max(self.factor / 4, min(self.least_factor, 1e2))

    def _recorded(self, solved: Lagrangian, vanished: bool) -> Point:
        """The nearby point of dom g, with exact zeros. No relative test holds on the way to x = 0."""
        problem, x = self.problem, solved.point.x
        candidates = [problem.g.project(0 * x)] if vanished else []
        candidates += [solved.envelopes[-1].slack, problem.g.project(x)] if self.with_g else [x]
        points = (problem.at(candidate) for candidate in candidates)
        previous = self.monitor.best.point if self.monitor.best else solved.point
        return next((point for point in points if math.isfinite(point.f)), previous)

    def _minimise(self, iterate: Iterate) -> tuple[Lagrangian, int, bool]:
        """The last point, the number of Newton steps, and whether they reached their target."""
        scales = self.judge.scales
        metric = scales.diagonal
        natural: Sequence[PerEntry] = [
            *scales.penalties,
            *[1 / valid_metric(1 / metric, self.problem.g)] * self.with_g,
        ]
        multipliers = [*iterate.multipliers, *[iterate.subgradient] * self.with_g]
        envelopes = [
            Envelope(term, term.argument(iterate.x), y, self.factor * sigma)
            for term, y, sigma in zip(self.terms, multipliers, natural, strict=True)
        ]
        current = Lagrangian(self.problem.at(iterate.x), envelopes, iterate.x, self.proximal * metric)
        floor = EPS * (scales.energy**0.5 + scales.magnitude) * max(4.0, self.factor / 4)
        for steps in range(1, self.most_steps + 1):
            system = current.newton_system(self.convexify, metric, self.monitor)
            found = current.search(
                system.solve(-current.gradient, 1e-6 if system.exact else 1e-2), self.monitor
            )
            if found is None:
                return current, steps, scaled_norm(current.gradient, metric) <= 100 * floor
            current, away = found, found.point.x - iterate.x
            misses = (e.z - e.slack for e in current.envelopes)
            moved = sum(float(miss @ (sigma * miss)) for miss, sigma in zip(misses, natural, strict=True))
            moved = moved * self.factor**0.5 + self.proximal**2 * float(away @ (metric * away))
            if scaled_norm(current.gradient, metric) <= max(0.1 * moved**0.5, floor):
                return current, steps, True
        return current, self.most_steps, False
