"""MRI, colour deblurring, tomography and deconvolution, against SigPy, PyProximal and the robust baseline.

    python -m benchmarks.imaging [CASE ...] [--robust] [--shrink 2] [--seed 1]

With least squares, a peer runs until its objective is within 10⁻⁵ of ours, or for `--cap` times our time.
With `--robust`, the loss is `studentt`, the data has spikes, and the yardstick is `benchmarks.baseline`.
Its hindsight takes 12,000 steps: about half an hour in all at full size, and a minute with `--shrink 4`.
"""

from __future__ import annotations

import argparse
import itertools
import time
import warnings
from typing import Any

import numpy as np

import irpnm_model as im
from benchmarks import baseline
from benchmarks.common import hardware, markdown_table, peak_memory, summary, timed
from benchmarks.imaging_peers import Steps, peer_of
from benchmarks.imaging_problems import CASES, Case

ACCURACY = 1e-5
_STRIDE = 10  # steps between two looks at a peer's objective, which are not timed


def race(case: Case, b: np.ndarray, steps: Steps, target: float, cap: float) -> tuple[float, float]:
    """A peer's time, and by how much it then lies above the target. Its first step sets it up, untimed."""
    next(steps)
    spent, excess = 0.0, np.inf
    while excess > ACCURACY and spent < cap:
        started = time.perf_counter()
        *_, x = itertools.islice(steps, _STRIDE)
        spent += time.perf_counter() - started
        excess = case.objective(b, x) / target - 1
    return spent, excess


def measure(name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    rng = np.random.default_rng(arguments.seed)
    case = CASES[name](arguments.shrink, rng)
    b = case.observed(rng, spikes=arguments.robust)
    with peak_memory() as peak:
        ours = timed(lambda: case.problem(b, arguments.robust).solve(time_limit=120), repeats=1)
    result = ours.value
    row = {"case": name, "status": result.status, "ours (s)": ours.seconds, "peak (MB)": peak.megabytes}
    if arguments.robust:
        model = case.robust(b)
        choice = baseline.hindsight(model)
        peer, seconds = f"baseline, {choice.steps} steps", baseline.seconds(model, choice, 100)
        excess = choice.objective / model.objective(result.x.ravel()) - 1
        counts = result.success and 1.005 * (1 + excess) >= 1
    else:
        (peer, steps), counts = peer_of(case), result.success
        seconds, excess = race(
            case, b, steps(case, b), case.objective(b, result.x), arguments.cap * ours.seconds
        )
        peer += ", unfinished" * (excess > ACCURACY)
    ratio = seconds / ours.seconds if counts else None
    return row | {"peer": peer, "peer (s)": seconds, "peer's excess": f"{excess:.0e}", "ratio": ratio}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--robust", action="store_true")
    parser.add_argument("--shrink", type=int, default=1, choices=(1, 2, 4), help="divides each side")
    parser.add_argument("--cap", type=float, default=4.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", im.ConvergenceWarning)
    print(hardware("sigpy", "pyproximal", "pylops"))
    rows = []
    for name in arguments.cases:
        rows.append(measure(name, arguments))
        print(*markdown_table(rows).splitlines()[-1 if len(rows) > 1 else 0 :], sep="\n", flush=True)
    ratios = [row["ratio"] for row in rows if row["ratio"]]
    print(f"{len(ratios)} of {len(rows)} count.", summary(ratios) if ratios else "")


if __name__ == "__main__":
    main()
