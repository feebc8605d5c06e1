"""alpaqa's ZeroFPR and PANOC on the paper's problems, with the operator code that we use ourselves."""

from __future__ import annotations

import datetime
import time

import alpaqa
import numpy as np

from benchmarks.paper_problems import Instance
from irpnm_atoms.arrays import Array

PEERS = {"ZeroFPR": alpaqa.ZeroFPRSolver, "PANOC": alpaqa.PANOCSolver}
Trace = list[tuple[float, float]]  # seconds and residual


class _Problem(alpaqa.UnconstrProblem):
    """The latest Ax − b is kept, since the solvers ask for the value and then the gradient at one point."""

    def __init__(self, case: Instance) -> None:
        super().__init__(case.x0.size)
        self.case, self.x, self.misfit = case, np.full(case.x0.size, np.nan), case.b

    def _misfit(self, x: Array) -> Array:
        if not (np.array_equal(x[:64], self.x[:64]) and np.array_equal(x, self.x)):
            self.x[:], self.misfit = x, self.case.misfit(x)
        return self.misfit

    def eval_objective(self, x: Array) -> float:
        return self.case.loss(self._misfit(x))

    def eval_objective_gradient(self, x: Array, gradient: Array) -> None:
        gradient[:] = self.case.gradient(self._misfit(x))

    def eval_objective_and_gradient(self, x: Array, gradient: Array) -> float:
        misfit = self._misfit(x)
        gradient[:] = self.case.gradient(misfit)
        return self.case.loss(misfit)

    def eval_proximal_gradient_step(
        self, gamma: float, x: Array, gradient: Array, new: Array, p: Array
    ) -> float:
        np.multiply(gradient, -gamma, out=p)
        p += x
        new[:], value = self.case.prox(p, gamma)
        np.subtract(new, x, out=p)
        return value


def solve(name: str, case: Instance, cap: float) -> tuple[Array, Trace]:
    """The last point, and the peer's own fixed-point residual against time."""
    settings = {"max_iter": 10**8, "max_time": datetime.timedelta(seconds=cap), "stop_crit": alpaqa.FPRNorm2}
    solver = PEERS[name](settings, alpaqa.LBFGSDirection({"memory": 10}))
    trace: Trace = []
    started = time.perf_counter()
    solver.set_progress_callback(lambda progress: trace.append((time.perf_counter() - started, progress.ε)))
    options = {"tolerance": case.tol, "always_overwrite_results": True}
    return solver(alpaqa.Problem(_Problem(case)), options, case.x0.copy(), asynchronous=False)[0], trace
