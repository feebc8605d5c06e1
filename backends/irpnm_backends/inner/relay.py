"""Inner solvers in a row, each taking over where the one before fell short."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner.subproblem import Candidate, InnerSolver, Pursuer, Step, Subproblem


class Relay:
    """The solver that meets a target keeps the work for the steps that follow."""

    def __init__(self, *solvers: InnerSolver) -> None:
        self.solvers, self.name = list(solvers), solvers[0].name

    @property
    def majorises(self) -> bool:
        return getattr(self.solvers[0], "majorises", False)

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        best: Candidate | None = None
        for number, solver in enumerate(self.solvers):
            found = solver.solve(replace(subproblem, guess=best) if best else subproblem, monitor)
            assert found.residual is not None
            if best is None or best.residual is None or found.residual <= best.residual:
                best, self.name = found, solver.name
            if found.residual <= subproblem.target:
                del self.solvers[:number]
                break
        assert best is not None
        return best

    def pursue(self, step: Step, monitor: Monitor) -> Candidate | None:
        pursuer = next((solver for solver in self.solvers if isinstance(solver, Pursuer)), None)
        return None if pursuer is None else pursuer.pursue(step, monitor)


class Deferred:
    """An inner solver that is chosen and made only if it is needed."""

    name = "deferred"

    def __init__(self, build: Callable[[], InnerSolver]) -> None:
        self._build = build
        self._solver: InnerSolver | None = None

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        solver = self._solver = self._solver or self._build()
        found = solver.solve(subproblem, monitor)
        self.name = solver.name
        return found

    def pursue(self, step: Step, monitor: Monitor) -> Candidate | None:
        return self._solver.pursue(step, monitor) if isinstance(self._solver, Pursuer) else None
