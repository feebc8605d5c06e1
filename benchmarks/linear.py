"""Sparse linear models and paths, beside the fastest of skglm, celer and scikit-learn.

python -m benchmarks.linear                       every row at full size
python -m benchmarks.linear --other               data of other shapes and kinds
python -m benchmarks.linear --quick 'tall:*' '*:lasso/10'
python -m benchmarks.linear --scaling             ten times the nonzeros
python -m benchmarks.linear --cold                a path against as many cold solves
"""

from __future__ import annotations

import argparse
import fnmatch
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.linear_problems import DATA, MODELS, OTHER_DATA, Array, Workload, design

ACCURACY = 1e-8


def loosest(
    solve: Callable[[float], Array], workload: Workload, best: Array, limit: float
) -> tuple[float, bool]:
    """The time at the loosest tolerance that reaches the accuracy, and whether one did within the limit."""
    seconds = 0.0
    for tol in np.logspace(-3, -12, 10):
        run = common.timed(lambda tol=tol: solve(tol), 1)
        seconds = run.seconds
        if np.all(workload.objectives(run.value) <= best * (1 + ACCURACY)):
            return min(
                seconds, common.timed(lambda tol=tol: solve(tol), 3, 0.5).seconds
            ) if seconds < 0.5 else seconds, True
        if seconds > limit:
            break
    return seconds, False


def measure(name: str, workload: Workload, arguments: argparse.Namespace) -> dict[str, Any]:
    mine = common.timed(workload.ours, 5, 1.0)
    solutions = np.array([result.x for result in mine.value])
    row = {"row": name, "nonzeros": int(np.count_nonzero(solutions[-1])), "time (s)": mine.seconds}
    row |= {"steps": sum(result.nit for result in mine.value)}
    if not all(result.success for result in mine.value):
        row["row"] += " (failed)"
    if arguments.no_peer:
        return row
    row["MB allocated"] = common.allocated(workload.ours)
    best, limit, times = workload.objectives(solutions), arguments.cap, {}
    toy = Workload(
        workload.kind,
        2,
        workload.X[:40, :20].copy("F") if isinstance(workload.X, np.ndarray) else workload.X[:2000, :20],
        workload.response[: 40 if isinstance(workload.X, np.ndarray) else 2000],
    )
    for (peer, solve), warm_up in zip(workload.peers().items(), toy.peers().values(), strict=True):
        warm_up(1e-4)
        # In a forked process, since a peer cannot be stopped otherwise. Its search gets a few runs' time.
        found = common.capped(
            lambda s=solve, t=limit: loosest(s, workload, best, t), 6 * limit + 0.5, repeats=1
        )
        times[peer] = found.value if found else (limit, False)
        limit = min(limit, times[peer][0]) if times[peer][1] else limit
    peer = min(times, key=lambda name: (not times[name][1], times[name][0]))
    seconds, reached = times[peer]
    return row | {
        "peer": peer,
        "peer's time": f"{'' if reached else '>'}{seconds:.3g}",
        "ratio": seconds / mine.seconds,
    }


def print_last(rows: list[dict[str, Any]]) -> None:
    """One more line of a Markdown table, with its head before the first."""
    print(*common.markdown_table(rows[-1:]).splitlines()[2 * (len(rows) > 1) :], sep="\n", flush=True)


def scaling(seed: int) -> list[dict[str, Any]]:
    rows = []
    for density in (1e-3, 1e-2):
        workload = Workload("lasso", 10, *design("sparse", seed, density=density))
        run = common.timed(workload.ours, 3)
        row = {"nonzeros in X": workload.X.nnz, "time (s)": run.seconds, "steps": run.value[0].nit}
        rows.append(row | {"MB allocated": common.allocated(workload.ours)})
    return rows


def cold(seed: int) -> list[dict[str, Any]]:
    rows = []
    for name in ("wide-0.6", "tall", "cancer"):
        data = design(name, seed)
        path = common.timed(Workload("path", 100, *data).ours, 3).seconds
        singles = [Workload("lasso", divisor, *data) for divisor in np.geomspace(1, 100, 50)]
        total = math.fsum(common.timed(single.ours, 1).seconds for single in singles if single.alphas.size)
        rows.append({"data": name, "path (s)": path, "50 cold solves (s)": total, "share": path / total})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "rows",
        nargs="*",
        default=["*"],
        help=f"patterns of data:model, from {DATA + OTHER_DATA} and {MODELS}",
    )
    parser.add_argument("--quick", action="store_true", help="a fifth of each dimension")
    parser.add_argument("--seed", type=int, default=100, help="tuning used lower ones")
    parser.add_argument("--cap", type=float, default=600.0, help="seconds after which a peer is stopped")
    for flag in ("--other", "--no-peer", "--scaling", "--cold"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("--json", type=Path, help="append each finished row to this JSON-lines file")
    arguments = parser.parse_args()
    if arguments.scaling or arguments.cold:
        return print(common.markdown_table((scaling if arguments.scaling else cold)(arguments.seed)))
    warnings.filterwarnings("ignore", module="celer|skglm|sklearn|numba")
    rows = []
    for data in OTHER_DATA if arguments.other else DATA:
        names = [
            model for model in MODELS if any(fnmatch.fnmatch(f"{data}:{model}", p) for p in arguments.rows)
        ]
        X, y = design(data, arguments.seed, 0.2 if arguments.quick else 1.0) if names else (None, None)
        for model in names:
            kind, divisor = model.split("/")
            rows.append(measure(f"{data}:{model}", Workload(kind, float(divisor), X, y), arguments))
            common.append_row(arguments.json, rows[-1])
            print_last(rows)
    if not arguments.no_peer:
        print(f"\n{common.summary(row['ratio'] for row in rows)}")
    return None


if __name__ == "__main__":
    main()
