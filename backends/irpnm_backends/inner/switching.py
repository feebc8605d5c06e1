"""Two inner solvers, of which the one that makes more progress per product does the work."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner.subproblem import Candidate, Subproblem

_STINT = 1500  # products after which a solver is judged
_OUTER_STEP = 10  # what the rest of a step costs, in products
_GOOD_RATE = math.log(2) / _STINT
_GOOD_STEP = 0.025  # the least fall of log(residual) per step that ends within the default max_iter


class Budgeted(Protocol):
    name: str
    products: int

    def solve(self, subproblem: Subproblem, monitor: Monitor, budget: float = math.inf) -> Candidate:
        """As an `InnerSolver`, but giving up after about this many products."""


class Mark(NamedTuple):
    work: int
    steps: int
    fun: float
    residual: float


class Switching:
    """The active solver keeps the work for as long as it is fast. Work is counted, never timed, so that
    results repeat. Trials of the other one are spaced so that they take a bounded share of it."""

    def __init__(self, first: Budgeted, second: Budgeted) -> None:
        self.active, self.resting = first, second
        self.name = first.name
        self._steps = self._next_trial = 0
        self._marks: list[Mark] = []

    @property
    def _work(self) -> int:
        return self.active.products + self.resting.products + _OUTER_STEP * self._steps

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        self._steps += 1
        turns = [(self.active, 4), (self.resting, 1), (self.active, 16), (self.resting, 8)]
        attempts = [(solver, float(stints * _STINT)) for solver, stints in turns]
        if self._slow(subproblem) and self._work >= self._next_trial:
            attempts.insert(0, (self.resting, self._work / 2))
            self._next_trial = 3 * self._work
        best, least = Candidate(subproblem.point.x), math.inf
        for solver, budget in attempts:
            candidate = solver.solve(subproblem, monitor, budget)
            if candidate.residual is not None and candidate.residual < least:
                best, least, self.name = candidate, candidate.residual, solver.name
            if least <= subproblem.target:
                if solver is self.resting:
                    self.active, self.resting, self._next_trial = self.resting, self.active, 0
                break
        return best

    def _slow(self, subproblem: Subproblem) -> bool:
        """Whether a stint has just ended with little to show."""
        if self._marks and self._work < self._marks[-1].work + _STINT:
            return False
        point = subproblem.point
        self._marks.append(
            now := Mark(self._work, self._steps, point.fun, subproblem.residual(point.x, point.gradient))
        )
        if len(self._marks) == 1:
            return False
        start, before = self._marks[0], self._marks[-2]
        expected = _GOOD_RATE * (now.work - before.work) + _GOOD_STEP * (now.steps - before.steps)
        # Far from a solution the residual says little, and the objective shows the progress.
        descending = before.fun - now.fun > 0.1 * (start.fun - now.fun)
        return not descending and now.residual > before.residual * math.exp(-expected)
