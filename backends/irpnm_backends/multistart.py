"""Further starts for a nonconvex model, scattered around its first solution."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_backends import driver
from irpnm_backends.form.canonical import Canonical
from irpnm_backends.form.options import Backend


class Search:
    """All that a worker needs. Each start depends on its seed alone, so the executor changes nothing."""

    def __init__(
        self, problem: Canonical, backend: Backend, first: driver.Outcome, request: driver.Request
    ) -> None:
        self.problem, self.backend, self.centre = problem, backend, first.point.x
        self.request = driver.Request(tol=request.tol, max_iter=request.max_iter)
        self.ends = time.time() + request.deadline - time.perf_counter()  # a clock that processes share
        self.spread = _spread(first)

    def best(self, first: driver.Outcome, attempts: Sequence[tuple[Array, driver.Outcome]]) -> driver.Outcome:
        others = [outcome._replace(point=self.problem.at(x)) for x, outcome in attempts]
        outcomes = [first, *others]
        converged = [outcome for outcome in outcomes if outcome.status == "converged"]
        best = min(converged or outcomes, key=lambda outcome: outcome.point.fun)
        cut_short = next((o for o in others if o.status in ("interrupted", "unbounded")), None)
        return best if cut_short is None else best._replace(status=cut_short.status, detail=cut_short.detail)


def _spread(first: driver.Outcome) -> Array:
    """How far each entry must move to change the terms' arguments by about their own size."""
    point, problem = first.point, first.point.problem
    reach = np.zeros(problem.size)
    for term, u in zip(problem.smooth, point.arguments, strict=True):
        size = max(float(u @ u), float(np.sum((u + term.offset) ** 2)))
        reach += term.operator.gram_diagonal(1.0) / size if size else 0.0
    typical = float(np.sqrt(np.mean(point.x**2))) or 1.0
    spread = np.divide(1, np.sqrt(reach * problem.size), out=np.full(problem.size, typical), where=reach > 0)
    return np.maximum(spread, np.abs(point.x))


def attempt(search: Search, seed: int) -> tuple[Array, driver.Outcome]:
    random = np.random.default_rng(seed)
    centre = search.centre * random.integers(2)
    x = centre + 3 ** random.uniform(-1, 1) * search.spread * random.standard_normal(centre.size)
    request = replace(
        search.request, x=x, workspace={}, deadline=time.perf_counter() + search.ends - time.time()
    )
    outcome = driver.solve(search.problem, search.backend, request)
    if outcome.status == "interrupted":
        search.ends = 0.0
    # Only x travels back: a Point would carry the data with it.
    return outcome.point.x, outcome._replace(point=None)  # type: ignore[arg-type]
