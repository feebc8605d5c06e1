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
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.linear_problems import DATA, MODELS, OTHER_DATA, Array, Workload, design
from benchmarks.tolerances import Found, loosest

ACCURACY = 1e-8
_FIRST_GUESS = 3

# For each model, what each peer needed on the last data. It only orders the search.
_LAST: dict[str, dict[str, Found]] = defaultdict(dict)


def fastest_peer(workload: Workload, best: Array, cap: float) -> tuple[str, Found]:
    """A peer is stopped once it has taken longer than another one that reached the accuracy."""
    rows = 40 if isinstance(workload.X, np.ndarray) else 2000
    corner = workload.X[:rows, :20]
    toy = Workload(workload.kind, 2, corner.copy("F") if rows == 40 else corner, workload.response[:rows])
    peers, last = workload.peers(), _LAST[f"{workload.kind}/{workload.divisor}"]

    def accurate(solutions: Array) -> bool:
        return bool(np.all(workload.objectives(solutions) <= best * (1 + ACCURACY)))

    def rank(peer: str) -> tuple[bool, float]:
        return (not last[peer].reached, last[peer].seconds) if peer in last else (False, 0.0)

    for peer in sorted(peers, key=rank):
        toy.peers()[peer](1e-4)  # compiles it
        guess = last[peer].place if peer in last else _FIRST_GUESS
        last[peer] = found = loosest(peers[peer], accurate, guess, cap, forked=True)
        cap = min(cap, found.seconds) if found.reached else cap
    return (peer := min(peers, key=rank)), last[peer]


def measure(name: str, workload: Workload, arguments: argparse.Namespace) -> dict[str, Any]:
    mine = common.warmed(workload.ours, 15, 0.4)  # as with a peer, loading compiled code is not counted
    solutions = np.array([result.x for result in mine.value])
    row = {"row": name, "nonzeros": int(np.count_nonzero(solutions[-1])), "time (s)": mine.seconds}
    row |= {"steps": sum(result.nit for result in mine.value)}
    if not all(result.success for result in mine.value):
        row["row"] += " (failed)"
    if arguments.no_peer:
        return row
    row["MB allocated"] = common.allocated(workload.ours)
    peer, (seconds, reached, *_) = fastest_peer(workload, workload.objectives(solutions), arguments.cap)
    return row | {
        "peer": peer,
        "peer's time": f"{'' if reached else '>'}{seconds:.3g}",
        "ratio": seconds / mine.seconds,
    }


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
    parser.add_argument("--cap", type=float, default=10.0, help="seconds after which a peer is stopped")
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
            common.print_last(rows)
    if not arguments.no_peer:
        print(f"\n{common.summary(row['ratio'] for row in rows)}")
    return None


if __name__ == "__main__":
    main()
