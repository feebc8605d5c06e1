"""Newton steps along the central path, for a convex quadratic with piecewise linear terms and bounds.

Such models have a kink in every row, and a semismooth method crosses only a few of them with each step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, per_entry
from irpnm_atoms.maps import algebra
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.symmetric import Diagonal
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.monitor import Monitor, Multipliers
from irpnm_backends.form.request import TRAIL
from irpnm_backends.form.scales import squared_rows, valid_metric
from irpnm_backends.inner.inexactness import InexactnessTest
from irpnm_backends.inner.kinked_rows import kinked_rows
from irpnm_backends.inner.kkt_polish import polish_kkt
from irpnm_backends.inner.mehrotra import PathPoint, PathSolve, Sides
from irpnm_backends.inner.subproblem import Candidate, Subproblem
from irpnm_backends.linalg.entries import banded
from irpnm_backends.linalg.hessian import Hessian, true_hessian
from irpnm_backends.linalg.saddle import Compliant
from irpnm_backends.linalg.systems import NewtonSystem, readable
from irpnm_backends.verdict.stopping import tolerances

_MOST_STEPS = 80  # a healthy path takes 10 to 40
_STIFFEST = 1e14  # times a row's natural penalty; stiffer rows would swamp the normal equations
_EQUALITY = 1e9  # the same for an equation, which is that stiff from the first step
_LEAST_COMPLIANCE = 1e-28  # only so that repeated rows leave the system regular
_WARM_MARGIN = 3.0  # a warm start's excess, over that of the point where the new subproblem begins
_WARM_STEPS = 20  # after these a cold start would have been no slower
_FAR, _MOST_UNJUDGED = 10.0, 4  # a gap this many times the target's needs no verdict, for so many steps


class _Stepping(NamedTuple):
    """The predictor-corrector steps, and when they end."""

    start_ridge: float = 1e-8  # keeps the least-squares start bounded where no row holds it
    start_accuracy: float = 1e-3  # the start is moved inside anyway
    stiff_start: float = 1e3  # on the first gaps; too wide costs a step or two, and too narrow dozens
    headway: float = 0.7  # a step that leaves more of the excess and of the gap is idle
    patience: int = 8  # idle steps in a row
    closed: float = 1e-15  # a relative gap that only rounding is left of
    ridge: float = 1e-13  # makes dependent columns factorisable
    accuracy: float = 1e-7  # of each Newton system; the next step corrects the rest


_STEP = _Stepping()


def polyhedral_terms(problem: Canonical) -> list[Term[Penalty]] | None:
    """The coupled terms and then those of g, if the model suits this method."""
    terms = list(problem.coupled)
    for term in problem.g_terms:
        if (unfolded := term.function.unfold()) is not None:
            h, outer = unfolded
            offset = outer.apply(term.offset + np.zeros(outer.shape[1]))
            term = Term(h, algebra.compose(outer, term.operator), offset, term.label)
        terms.append(term)
    suits = bool(terms) and all(term.function.polyhedral for term in terms)
    return terms if suits and all(readable(t.operator) for t in (*terms, *problem.smooth)) else None


class _Waypoint(NamedTuple):
    """An iterate, with the excess that it had in the subproblem that made it."""

    excess: float
    at: PathPoint


class CentralPath:
    """Each subproblem after the first rejoins the last path, as far back as the model has changed."""

    def __init__(self, terms: Sequence[Term[Penalty]], workspace: dict[str, Any] | None = None) -> None:
        self._terms = terms
        self._workspace = {} if workspace is None else workspace
        self._kind = _NormalEquationsPath  # a model that once needed care keeps it
        self._settled = False  # whether the last subproblem was finished on its active set

    def _trail_for(self, problem: Canonical) -> list[_Waypoint]:
        """That of any model with the same nonsmooth terms, such as the one that gave the start."""
        coupled, g, trail = self._workspace.get(TRAIL, (None, None, []))
        trail = trail if coupled is problem.coupled and g is problem.g else []
        self._workspace[TRAIL] = problem.coupled, problem.g, trail
        return trail

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        test, trail = InexactnessTest(subproblem, monitor), self._trail_for(subproblem.point.problem)
        x = subproblem.point.x
        if self._settled and (test.passes(x, subproblem.multipliers) or polish_kkt(test)):
            return test.candidate
        path = self._kind(subproblem.model.at(x), self._terms, test)
        while trail and trail[-1].excess < _WARM_MARGIN * subproblem.assessment.excess:
            trail.pop()
        warm = [list(trail)] if trail and not subproblem.exact else []
        for shared in [*warm, []]:  # the last try is cold
            if self._follow(path, trail, shared):
                break
            if self._kind is _NormalEquationsPath and _AugmentedSystemPath.suits(path):
                self._kind = _AugmentedSystemPath
                if self._follow(path := _AugmentedSystemPath(path.origin, self._terms, test), trail, shared):
                    break
        return test.candidate

    def _follow(self, path: _NormalEquationsPath, trail: list[_Waypoint], shared: list[_Waypoint]) -> bool:
        """From the end of the shared part of the trail, or from a cold start."""
        trail[:] = shared
        if shared:
            path.at = shared[-1].at
        else:
            path.start()
        if path.run(trail, _WARM_STEPS if shared else _MOST_STEPS):
            return True
        self._settled = polish_kkt(path.test)
        return self._settled


class _NormalEquationsPath:
    good_enough = 1e3  # from this excess on, a step without gain hands over to the finish

    def __init__(self, point: Point, terms: Sequence[Term[Penalty]], test: InexactnessTest) -> None:
        self.origin, self.problem, self.test, self.terms = point, point.problem, test, terms
        self.hessian, self.metric = true_hessian(point), test.scales.diagonal
        kinks = kinked_rows([term.function for term in terms], [term.offset for term in terms])
        assert kinks is not None
        self.kinks, self.sides = kinks, Sides(kinks)
        squares = [per_entry(squared_rows(t.operator, 1 / self.metric), t.function.size) for t in terms]
        sigma = 1 / valid_metric(np.concatenate(squares), terms[0].function)
        self.sigma = per_entry(sigma, kinks.ends[-1])[kinks.rows]
        self.softness = 1 / (self.sigma * np.where(kinks.equations, _EQUALITY, _STIFFEST))

    def _images(self, x: Array) -> Array:
        return np.concatenate([term.operator.apply(x) for term in self.terms])[self.kinks.rows]

    def _pulled(self, y: Array, gradient: Array) -> Array:
        pairs = zip(self.terms, self.kinks.by_term(y), strict=True)
        return sum((term.operator.adjoint(part) for term, part in pairs), gradient)

    def _system(self, stiffness: Array, proximal: float) -> NewtonSystem:
        pairs = zip(self.terms, self.kinks.by_term(stiffness), strict=True)
        parts = [(term.operator, Diagonal(part)) for term, part in pairs]
        system = Hessian([*self.hessian.parts, *parts], self.hessian.shift + proximal * self.metric)
        return system.factor(self.metric, self.test.monitor)

    def start(self) -> None:
        """A least-squares point, with every product gap·room of one size."""
        point, kinks, root = self.origin, self.kinks, np.sqrt(self.sigma)
        owner, sign = self.sides.owner, self.sides.sign
        two_sided = np.isfinite(kinks.low) == np.isfinite(kinks.high)

        def violations(miss: Array) -> Array:
            """A bound that holds with room to spare must not attract the start."""
            return np.where(two_sided | (np.isfinite(kinks.low) == (miss > 0)), miss, 0.0)

        gradient = self._pulled(self.sigma * violations(self._images(point.x) - kinks.kink), point.gradient)
        x = point.x + self._system(self.sigma, _STEP.start_ridge).solve(-gradient, _STEP.start_accuracy)
        self.test.rescale(self.test.problem.at(self.problem.g.project(x)))
        miss = self._images(x) - kinks.kink
        size = max(np.mean((root * violations(miss)) ** 2), self.test.scales.energy / miss.size) ** 0.5 or 1.0
        gaps = np.maximum(sign * miss[owner], 0.0) + (size / root)[owner]
        width = (kinks.high - kinks.low)[owner]
        rooms, y = np.where(np.isfinite(width), width / 2, size**2 / gaps), np.zeros(miss.size)
        y[owner] = self.sides.limit - sign * rooms
        # Without multipliers only a stiff f leads here, whose diagonal understates how far x moves.
        self.at = PathPoint(x, y, gaps if self.problem.coupled else _STEP.stiff_start * gaps, rooms)

    def run(self, trail: list[_Waypoint], most_steps: int) -> bool:
        """Whether a point passed."""
        test, least, idle, lowest = self.test, math.inf, 0, math.inf
        # Only constraints can fail to be met, which the monitor sees from the points that are judged.
        hasty = test.monitor.tol is None and all(t.function.full_domain for t in self.problem.coupled)
        allowed = tolerances(self.problem).gap * test.scales.energy
        for number in range(1, most_steps + 1):
            at, solve = self.at, self._solver(self.sides.compliance(self.at))
            dual = self._pulled(at.y, self.problem.at(at.x).gradient)
            self.at = at = self.sides.advanced(at, dual, self._images(at.x) - self.kinks.kink, solve)[0]
            if not np.isfinite(at.x).all():
                break
            gap = float(at.gaps @ at.rooms)
            mean = gap / max(at.gaps.size, 1)
            if hasty and number % _MOST_UNJUDGED and gap > _FAR * test.subproblem.target * allowed > 0:
                passed, excess, recorded = False, least, gap / allowed
            else:
                passed = test.passes(*self._snapped(), fresh=False)
                excess, recorded = test.errors.excess, test.excess
                allowed = tolerances(self.problem).gap * test.scales.energy
            if not test.subproblem.exact:
                trail.append(_Waypoint(recorded, at))
            if passed:
                return True
            idle = 0 if excess < _STEP.headway * least or mean < _STEP.headway * lowest else idle + 1
            lowest, least = min(lowest, mean), min(least, excess)
            if (
                idle >= _STEP.patience
                or (idle and least < self.good_enough)
                or gap < _STEP.closed * test.scales.energy
            ):
                break
        return False

    def _snapped(self) -> tuple[Array, Multipliers]:
        """The nearby point of dom g, with exact zeros, and the multipliers of the coupled terms."""
        count, ys, g = len(self.problem.coupled), self.kinks.by_term(self.at.y), self.problem.g
        in_g = (t.operator.adjoint(y) for t, y in zip(self.terms[count:], ys[count:], strict=True))
        step = 1 / valid_metric(self.metric, g)
        return g.prox(self.at.x + step * sum(in_g, np.zeros(g.size)), step), tuple(ys[:count])

    def _solver(self, compliance: Array) -> PathSolve:
        stiffness = 1 / (compliance + self.softness)
        system = self._system(stiffness, _STEP.ridge)

        def solve(dual: Array, primal: Array) -> tuple[Array, Array]:
            dx = system.solve(-self._pulled(stiffness * primal, dual), _STEP.accuracy)
            return dx, stiffness * (self._images(dx) + primal)

        return solve


class _AugmentedSystemPath(_NormalEquationsPath):
    """The same steps without normal equations: dearer, but right where those lose all their digits."""

    good_enough = 0.0

    @staticmethod
    def suits(path: _NormalEquationsPath) -> bool:
        maps = [term.operator for term in path.terms] + [A for A, _ in path.hessian.parts]
        return all(map(banded, maps)) and all(isinstance(D, Diagonal) for _, D in path.hessian.parts)

    @cached_property
    def _saddle(self) -> tuple[Compliant, int]:
        """For the kinks' rows and then so many of the Hessian's square root, in the units of the metric."""
        stacked = sp.vstack([sp.csr_array(term.operator.matrix()) for term in self.terms], format="csr")
        parts = [(stacked[self.kinks.rows], self.sigma)]
        parts += [(sp.csr_array(A.matrix()), D.diagonal()) for A, D in self.hessian.parts]
        rows = sp.vstack([sp.diags_array(np.sqrt(weights)) @ matrix for matrix, weights in parts])
        scaled = sp.csr_array(rows @ sp.diags_array(self.metric**-0.5))
        return Compliant(scaled), scaled.shape[0] - self.sigma.size

    def _solver(self, compliance: Array) -> PathSolve:
        root, lengths, (saddle, further) = np.sqrt(self.sigma), self.metric**-0.5, self._saddle
        yielding = np.append(self.sigma * compliance + _LEAST_COMPLIANCE, np.ones(further))
        system = saddle.factorise(self.hessian.shift / self.metric + _STEP.ridge, yielding)

        def solve(dual: Array, primal: Array) -> tuple[Array, Array]:
            dx, dy = system(-lengths * dual, np.append(-root * primal, np.zeros(further)))
            return lengths * dx, root * dy[: root.size]

        return solve
