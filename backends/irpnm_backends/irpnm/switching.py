"""Two inner solvers, of which the one that makes more progress per product does the work."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from irpnm_backends.irpnm.subproblem import Candidate, Subproblem
from irpnm_backends.monitor import Monitor

_STINT = 1500  # products after which a solver is judged
_OUTER_STEP = 10  # what the rest of a step costs, in products
_GOOD_RATE = math.log(2) / _STINT
_GOOD_STEP = 0.025  # the least fall of log(residual) per step that ends within the default max_iter
_ROUNDS = 3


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
    """The first solver keeps the work for as long as it is fast. Work is counted, never timed, so that
    results repeat."""

    def __init__(self, first: Budgeted, second: Budgeted) -> None:
        self.active, self.resting = first, second
        self.name = first.name
        self._steps = 0
        self._resting_rate = math.inf
        self._marks: list[Mark] = []

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        self._steps += 1
        self._review(subproblem)
        best, least, budget = Candidate(subproblem.point.x), math.inf, 4.0 * _STINT
        for _ in range(_ROUNDS):
            for solver, share in (self.active, 1.0), (self.resting, 0.25):
                candidate = solver.solve(subproblem, monitor, share * budget)
                if candidate.residual is not None and candidate.residual < least:
                    best, least, self.name = candidate, candidate.residual, solver.name
                if least <= subproblem.target:
                    if solver is self.resting:
                        self._swap(0.0)
                    return best
            budget *= 2
        return best

    def _review(self, subproblem: Subproblem) -> None:
        work = self.active.products + self.resting.products + _OUTER_STEP * self._steps
        if self._marks and work < self._marks[-1].work + _STINT:
            return
        point = subproblem.point
        self._marks.append(
            now := Mark(work, self._steps, point.fun, subproblem.residual(point.x, point.gradient))
        )
        if len(self._marks) == 1:
            return
        start, before = self._marks[0], self._marks[-2]
        rate = math.log(before.residual / now.residual) if before.residual and now.residual else 0.0
        rate -= _GOOD_STEP * (now.steps - before.steps)
        rate /= now.work - before.work
        # Far from a solution the residual says little, and the objective shows the progress.
        descending = len(self._marks) > 2 and before.fun - now.fun > 0.1 * (start.fun - now.fun)
        if rate >= _GOOD_RATE or descending:
            return
        if rate < self._resting_rate:
            self._swap(rate)
        else:
            self._resting_rate += _GOOD_RATE / 8  # an old verdict fades

    def _swap(self, rate: float) -> None:
        self.active, self.resting, self._resting_rate = self.resting, self.active, rate
