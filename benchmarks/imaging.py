"""MRI, colour deblurring, tomography and deconvolution, against SigPy, PyProximal and the robust baseline.

    python -m benchmarks.imaging [CASE ...] [--robust] [--shrink 2] [--seed 1]

With least squares, a peer runs until its objective is within 10⁻⁵ of ours, or for `--cap` times our time.
With `--robust`, the loss is `studentt`, the data has spikes, and the yardstick is `benchmarks.baseline`.
Its hindsight takes 12,000 steps: about 35 minutes in all at full size, and a minute with `--shrink 4`.
"""

from __future__ import annotations

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import irpnm_model as im
from benchmarks import baseline
from benchmarks.common import hardware, peak_memory, report, timed
from benchmarks.imaging_peers import peer_of, race
from benchmarks.imaging_problems import CASES


def measure(name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    rng = np.random.default_rng(arguments.seed)
    case = CASES[name](arguments.shrink, rng)
    b = case.observed(rng, spikes=arguments.robust)
    case.problem(b, arguments.robust).solve(time_limit=1)  # loading compiled code is not counted
    with peak_memory() as peak:
        ours = timed(lambda: case.problem(b, arguments.robust).solve(time_limit=300), repeats=3)
    result = ours.value
    row = {"case": name, "status": result.status, "ours (s)": ours.seconds, "peak (MB)": peak.megabytes}
    if arguments.robust:
        key = f"{name} {arguments.shrink} {arguments.seed}"
        return row | baseline.compare(case.robust(b), ours, key, arguments.hindsight)
    peer, steps = peer_of(case)
    return row | {"peer": peer} | race(steps(case, b), partial(case.objective, b), ours, arguments.cap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--robust", action="store_true")
    parser.add_argument("--shrink", type=int, default=1, choices=(1, 2, 4), help="divides each side")
    parser.add_argument("--cap", type=float, default=4.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--hindsight", type=Path, help="a file that keeps the baseline's choices")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", im.ConvergenceWarning)
    print(hardware("sigpy", "pyproximal", "pylops"))
    report(measure(name, arguments) for name in arguments.cases)


if __name__ == "__main__":
    main()
