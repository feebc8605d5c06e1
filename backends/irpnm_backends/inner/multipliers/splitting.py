"""A linearised alternating direction method, for large models whose Newton systems are dear."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from irpnm_atoms.arrays import Array, norm
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.merge import is_zero
from irpnm_atoms.symmetric import Diagonal
from irpnm_backends.form.canonical import Point, Term
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner.judge import Judge
from irpnm_backends.inner.multipliers.method import Iterate, from_start
from irpnm_backends.inner.subproblem import Candidate, Subproblem
from irpnm_backends.linalg.krylov import truncated_cg
from irpnm_backends.linalg.majorants import largest_eigenvalue, loosely_bounded, shared_bounds

_RELAXATION = 1.8
_CG_STEPS = 3
_ROUND = 40  # steps between two tests
_PATIENCE = 50  # rounds; they cost less than one subproblem of the Newton method that would follow


class Splitting:
    name = "splitting"

    def __init__(self, most_rounds: float) -> None:
        self.most_rounds = most_rounds

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        judge, point = Judge(subproblem, monitor), subproblem.model.at(subproblem.point.x)
        _Run(point, judge).run(
            from_start(point, subproblem.multipliers, judge.scales.diagonal), self.most_rounds
        )
        return judge.candidate


class _Run:
    """Each step minimises a majorant of the augmented Lagrangian in x, then takes each term's prox."""

    def __init__(self, point: Point, judge: Judge) -> None:
        self.problem, self.judge = point.problem, judge
        problem, scales = self.problem, judge.scales
        self.with_g = not is_zero(problem.g)
        self.terms = list(problem.coupled) + [Term(problem.g, Selection(problem.size))] * self.with_g
        self.basis, bounds = shared_bounds([term.operator for term in (*problem.smooth, *self.terms)])
        self.loss_bounds, self.bounds = bounds[: len(problem.smooth)], bounds[len(problem.smooth) :]
        self.loose = loosely_bounded([term.operator for term in problem.smooth], self.loss_bounds, self.basis)
        natural = [*scales.penalties, *[scales.diagonal] * self.with_g]
        self.sigmas = [float(np.mean(sigma)) for sigma in natural]
        self.least = [1e-6 * sigma for sigma in self.sigmas]

    def run(self, iterate: Iterate, most_rounds: float) -> tuple[bool, Iterate]:
        """Whether a point passed, and the last iterate. It gives up when doubling its work gains little."""
        x = iterate.x
        ys = [*iterate.multipliers, *[iterate.subgradient] * self.with_g]
        slacks = [term.function.project(term.argument(x)) for term in self.terms]
        excesses: list[float] = []
        while True:
            before = slacks, ys
            x, slacks, ys = self._round(x, slacks, ys)
            if not np.isfinite(x).all():
                return False, iterate
            iterate = Iterate(
                x, tuple(ys[: len(self.problem.coupled)]), ys[-1] if self.with_g else iterate.subgradient
            )
            if self.judge.passes(slacks[-1] if self.with_g else x, iterate.multipliers):
                return True, iterate
            excesses.append(self.judge.excess)
            half = len(excesses) // 2
            slow = half >= _PATIENCE and min(excesses[half:]) > 0.7 * min(excesses[:half])
            if slow or len(excesses) >= most_rounds:
                return False, iterate
            self._balance(*before, slacks, ys)

    def _round(
        self, x: Array, slacks: list[Array], ys: list[Array]
    ) -> tuple[Array, list[Array], list[Array]]:
        terms, sigmas = self.terms, self.sigmas
        inverse = self._inverse(self.problem.at(x))
        slacks, scaled = list(slacks), [y / sigma for y, sigma in zip(ys, sigmas, strict=True)]
        misses = [term.argument(x) - slack for term, slack in zip(terms, slacks, strict=True)]
        for _ in range(_ROUND):
            self.judge.monitor.tick()
            gradient = self.problem.at(x).gradient
            for term, sigma, miss, u in zip(terms, sigmas, misses, scaled, strict=True):
                gradient = gradient + sigma * term.operator.adjoint(miss + u)
            x = x - self.basis.adjoint(inverse(self.basis.apply(gradient)))
            for i, term in enumerate(terms):
                z = term.argument(x)
                shifted = z - slacks[i]
                shifted *= _RELAXATION
                shifted += slacks[i]
                shifted += scaled[i]
                slacks[i] = term.function.prox(shifted, 1 / sigmas[i])
                scaled[i] = np.subtract(shifted, slacks[i], out=shifted)
                misses[i] = z - slacks[i]
        return x, slacks, [sigma * u for sigma, u in zip(sigmas, scaled, strict=True)]

    def _inverse(self, point: Point) -> Callable[[Array], Array]:
        """Of the majorant, in the basis. A few conjugate gradient steps deal with the `loose` maps."""
        pairs = zip(self.sigmas, self.bounds, strict=True)
        known, loose = sum((sigma * bound for sigma, bound in pairs), np.zeros(point.x.size)), []
        for number, (term, u) in enumerate(zip(self.problem.smooth, point.arguments, strict=True)):
            hessian = point.hessians[number]
            if isinstance(hessian, Diagonal):
                level = max(np.max(term.function.typical_curvature(u)), np.abs(hessian.values).max())
            else:
                level = largest_eigenvalue(hessian.apply, u.size)
            if number in self.loose:
                loose.append((level, *self.loose[number]))
            else:
                known += level * self.loss_bounds[number]
        total = sum((level * estimate for level, _, estimate in loose), known)
        inverse = 1 / np.maximum(total, 1e-10 * total.max())
        if not loose:
            return lambda rhs: inverse * rhs

        def product(v: Array) -> Array:
            return sum((level * A.adjoint(A.apply(v)) for level, A, _ in loose), (known + 1e-10 * total) * v)

        monitor = self.judge.monitor
        return lambda rhs: truncated_cg(
            product, rhs, lambda r: inverse * r, lambda _: False, _CG_STEPS, monitor
        )

    def _balance(
        self, slacks: list[Array], ys: list[Array], new_slacks: list[Array], new_ys: list[Array]
    ) -> None:
        """Move each σ towards the ratio of how far its multiplier and its slack have travelled.

        That ratio overshoots in the tail, so it is weighed by which of the two KKT errors is the larger.
        """
        errors = self.judge.errors
        lag = min(max(errors.primal / (errors.dual or 1e-300), 1e-3), 3.0) ** 0.5
        for i, sigma in enumerate(self.sigmas):
            primal, dual = norm(new_slacks[i] - slacks[i]), norm(new_ys[i] - ys[i])
            ratio = lag * dual / (primal * sigma) if primal else math.inf if dual else 1.0
            self.sigmas[i] = max(sigma * min(max(ratio, 0.04), 25.0) ** 0.5, self.least[i])
