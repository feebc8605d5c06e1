"""The subproblem of a model without g: one linear system."""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import norm, per_entry
from irpnm_backends.irpnm.direct import GramCache, direct_cost, solve_definite
from irpnm_backends.irpnm.krylov import truncated_cg
from irpnm_backends.irpnm.snalm import SNALM
from irpnm_backends.irpnm.stacked import Stacked
from irpnm_backends.irpnm.subproblem import Candidate, Subproblem
from irpnm_backends.monitor import Monitor


class LinearSolver:
    """Conjugate gradients for as long as they cost less than a factorisation would."""

    name = "linear"

    def __init__(self, max_iterations: int | None = None) -> None:
        self.limit = max_iterations or 5000
        self.factorise = False
        self._wide = SNALM(max_iterations)

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        point, G, metric = subproblem.point, subproblem.curvature, subproblem.metric
        size, zero = point.x.size, np.zeros(point.x.size)
        if not G.parts:
            return Candidate(point.x - point.gradient / G.shift, zero, zero)
        system = Stacked(G, point.problem.g)
        cost = direct_cost(system, size)
        if cost > 30 and not self.factorise:
            tolerance = 0.5 * subproblem.target / norm(point.gradient / np.sqrt(metric))
            limit = int(min(cost, self.limit))
            d = truncated_cg(G.apply, -point.gradient, lambda r: r / metric, tolerance, limit, monitor)
            gradient = point.gradient + G.apply(d)
            if limit == self.limit or norm(gradient / np.sqrt(metric)) <= subproblem.target:
                return Candidate(point.x + d, gradient, zero)
            self.factorise = True
        if size > max(system.A.shape[0], 500):
            return self._wide.solve(subproblem, monitor)
        matrix = GramCache()(system, np.arange(size)) + np.diag(per_entry(G.shift, size))
        d = solve_definite(matrix, -point.gradient)
        return Candidate(point.x + d, point.gradient + matrix @ d, zero)
