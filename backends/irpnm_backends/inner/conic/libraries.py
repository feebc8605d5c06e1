"""The calls of Clarabel and HiGHS, each within the time that is left."""

from __future__ import annotations

import math
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner.conic.programme import Answer, Programme

_BRIEF = 20_000  # entries, below which a solve takes a moment
_STATUSES: dict[str | int, Any] = {  # Clarabel's names, and the numbers of SciPy's linprog
    2: "infeasible",
    3: "unbounded",
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


def _cones(programme: Programme) -> list[Any]:
    import clarabel

    makers = {
        "zero": clarabel.ZeroConeT,
        "nonnegative": clarabel.NonnegativeConeT,
        "second_order": clarabel.SecondOrderConeT,
        "exponential": lambda _: clarabel.ExponentialConeT(),
        "semidefinite": lambda rows: clarabel.PSDTriangleConeT(math.isqrt(2 * rows)),
    }
    cones: list[Any] = []
    for block in programme.blocks:
        if block.exponents is None:
            cones += map(makers[block.kind], block.sizes.tolist())
        else:
            cones += map(clarabel.PowerConeT, block.exponents.tolist())
    return cones


def _upper(programme: Programme) -> Any:
    P = programme.P
    kept = P.indices <= np.repeat(np.arange(P.shape[1]), np.diff(P.indptr))
    if kept.all():
        return P
    return sp.csc_array(
        (P.data[kept], P.indices[kept], np.append(0, np.cumsum(kept))[P.indptr]), shape=P.shape
    )


def by_clarabel(programme: Programme, monitor: Monitor, accuracy: float, **options: Any) -> Answer:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, monitor.seconds_left(), 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    for name, value in options.items():
        setattr(settings, name, value)
    data = _upper(programme), programme.q, programme.A, programme.b, _cones(programme)
    try:
        solver = clarabel.DefaultSolver(*data, settings)
        small = programme.A.nnz + programme.P.nnz < _BRIEF and not programme.rows_of("semidefinite").any()
        solution = solver.solve() if small else _interruptibly(solver, monitor)
    except BaseException as error:
        # A panic in Rust, as after an eigendecomposition of NaN, is no Exception and has no public class.
        if type(error).__name__ != "PanicException":
            raise
        return _failure(programme)
    x, z = np.array(solution.x), np.array(solution.z)
    if not (np.isfinite(x).all() and np.isfinite(z).all()):
        return _failure(programme)
    return Answer(_STATUSES.get(str(solution.status), "failed"), x, z)


def _interruptibly(solver: Any, monitor: Monitor) -> Any:
    """Clarabel reads its clock only between factorisations and never hears Ctrl-C, so it gets a thread."""
    abandoned, pool = threading.Event(), ThreadPoolExecutor(1)
    solver.set_termination_callback(lambda _: abandoned.is_set())
    running = pool.submit(solver.solve)
    try:
        while not wait([running], timeout=0.02).done:
            monitor.tick()
        return running.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)


def by_highs(programme: Programme, monitor: Monitor, most_pivots: int | None = None) -> Answer:
    """A vertex of a linear programme. Other verdicts come without their certificates."""
    from scipy.optimize import linprog

    equal, A, b = programme.rows_of("zero"), programme.A.tocsr(), programme.b
    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    if most_pivots is not None:
        options["maxiter"] = most_pivots
    if (seconds := monitor.seconds_left()) < math.inf:
        options["time_limit"] = seconds
    found = linprog(programme.q, A[~equal], b[~equal], A[equal], b[equal], (None, None), options=options)
    monitor.tick()
    if found.status != 0:
        return _failure(programme)._replace(status=_STATUSES.get(found.status, "failed"))
    z = np.empty(b.size)
    z[equal], z[~equal] = -found.eqlin.marginals, -found.ineqlin.marginals
    return Answer("solved", found.x, z)


def _failure(programme: Programme) -> Answer:
    return Answer("failed", np.zeros(programme.q.size), np.zeros(programme.b.size))
