"""General W and constraints, beside the faster of CVXPY with Clarabel and PyProximal's primal-dual method.

python -m benchmarks.general                     every row at full size
python -m benchmarks.general --quick portfolio
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
from scipy.sparse.linalg import svds

import irpnm_model as im
from benchmarks import common
from benchmarks.general_problems import WORKLOADS, Workload

ACCURACY = 1e-6
_TRIAL_SHARE = 0.05  # of the cap, for each step ratio that PyProximal tries before its timed run


def ours(workload: Workload) -> im.Result:
    return im.minimize(*workload.state(im, im.Variable(workload.shape)))


def clarabel(workload: Workload, cap: float) -> np.ndarray | None:
    x = cp.Variable(workload.shape)
    objective, constraints = workload.state(cp, x)
    tol = ACCURACY / 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(cp.Minimize(objective), constraints).solve(
            "CLARABEL", time_limit=cap, tol_gap_rel=tol, tol_feas=tol
        )
    return x.value


class _Finished(Exception):
    pass


def error(workload: Workload, x: np.ndarray | None, best: float) -> float:
    if x is None:
        return math.inf
    x = x.reshape(workload.shape)
    return max((workload.objective(x) - best) / abs(best), workload.violation(x))


def primal_dual(workload: Workload, best: float, cap: float) -> tuple[float, float]:
    """The seconds until the accuracy is reached, and the error then. Only the best step ratio is timed."""
    assert workload.split is not None
    f, terms = workload.split()
    maps = [K if isinstance(K, pylops.LinearOperator) else pylops.MatrixMult(K) for _, K in terms]
    K = pylops.VStack(maps)
    h = pyproximal.VStack([term for term, _ in terms], nn=[part.shape[0] for part in maps])
    step = 0.99 / svds(K, 1, tol=1e-2, return_singular_vectors=False, random_state=0)[0]

    def run(ratio: float, limit: float) -> tuple[float, float]:
        spent, count, resumed = 0.0, 0, time.perf_counter()

        def watch(x: np.ndarray) -> None:
            nonlocal spent, count, resumed
            spent, count = spent + time.perf_counter() - resumed, count + 1
            if count % 20 == 0 and ((found := error(workload, x, best)) <= ACCURACY or spent > limit):
                raise _Finished(found)
            resumed = time.perf_counter()

        try:
            solver = pyproximal.optimization.primaldual.PrimalDual
            solver(f, h, K, np.zeros(K.shape[1]), step * ratio, step / ratio, niter=10**7, callback=watch)
        except _Finished as finished:
            return spent, finished.args[0]
        return spent, math.inf

    trials = {ratio: run(ratio, _TRIAL_SHARE * cap) for ratio in np.logspace(-2.5, 2, 10)}
    chosen = min(trials, key=lambda ratio: (max(trials[ratio][1], ACCURACY), trials[ratio][0]))
    return run(chosen, cap)


def peak_megabytes(workload: Workload) -> float:
    with common.peak_memory() as peak:
        ours(workload)
    return peak.megabytes


def measure(name: str, workload: Workload, megabytes: float, arguments: argparse.Namespace) -> dict[str, Any]:
    mine = common.timed(lambda: ours(workload))
    best = workload.objective(mine.value.x)
    row = {"row": name, "status": mine.value.status, "time (s)": mine.seconds, "MB": megabytes}
    if arguments.no_peer or workload.split is None:
        return row | {"objective": f"{best:.8g}"}
    conic = common.timed(lambda: clarabel(workload, arguments.cap), 3)
    if conic.value is not None and workload.violation(conic.value) <= 1e-9:
        best = min(best, workload.objective(conic.value))
    peers = {"Clarabel": (conic.seconds, error(workload, conic.value, best))}
    # The second peer gets only as long as the first took.
    peers["PyProximal"] = primal_dual(workload, best, min(arguments.cap, conic.seconds))
    reached = [seconds for seconds, missed in peers.values() if missed <= ACCURACY]
    row |= {
        peer: f"{'>' * bool(missed > ACCURACY)}{seconds:.3g}" for peer, (seconds, missed) in peers.items()
    }
    ratio = min(reached or [seconds for seconds, _ in peers.values()]) / mine.seconds
    return row | {"ratio": ratio, "our error": f"{max(error(workload, mine.value.x, best), 0):.0e}"}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--quick", action="store_true", help="a quarter of each dimension")
    parser.add_argument("--seed", type=int, default=100, help="tuning used lower ones")
    parser.add_argument("--cap", type=float, default=600.0, help="seconds after which a peer is stopped")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--json", type=Path, help="append each finished row to this JSON-lines file")
    arguments = parser.parse_args()
    scale, rows = 0.25 if arguments.quick else 1.0, []
    workloads = {
        name: WORKLOADS[name](np.random.default_rng(arguments.seed), scale) for name in arguments.rows
    }
    # Before any peer has run, since a process keeps the memory that they took.
    megabytes = {name: peak_megabytes(workload) for name, workload in workloads.items()}
    for name, workload in workloads.items():
        rows.append(measure(name, workload, megabytes[name], arguments))
        common.append_row(arguments.json, rows[-1])
    print(common.markdown_table(rows))
    if ratios := [row["ratio"] for row in rows if "ratio" in row]:
        print(f"\n{common.summary(ratios)}\n> marks a peer that was stopped short of the accuracy.")


if __name__ == "__main__":
    main()
