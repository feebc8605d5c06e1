"""The headline model with the constants and atoms that a user tries next.

    python -m benchmarks.knobs                        every knob on six pairs, at 128²
    python -m benchmarks.knobs --knobs lq --pairs 'blur/*'

A knob holds if the solve succeeds within ten times its pair's usual time, or 3 s.
"""

from __future__ import annotations

import argparse
import fnmatch
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import irpnm_model as im
from benchmarks import common
from benchmarks.headline_problems import GRID, MAPS, NOISE, NU, WEIGHT, photograph

PAIRS = "identity/tv", "mask/differences", "blur/db4", "motion/differences", "zoom/bior4.4", "sensing/db4"
SLOWDOWN, LEAST_SECONDS = 10, 3.0
COEFFICIENTS: dict[str, Callable[[Any], list[Any]]] = {
    "db4": lambda x: [im.wavelet(x.shape, "db4", level=3) @ x],
    "bior4.4": lambda x: [im.wavelet(x.shape, "bior4.4", level=3) @ x],
    "differences": lambda x: [im.diff(x, axis=0), im.diff(x, axis=1)],
    "tv": lambda x: [im.hypot(x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1])],
}


class Knob(NamedTuple):
    loss: Callable[[Any], Any] = partial(im.studentt, nu=NU)
    penalty: Callable[[Any], Any] = lambda u: WEIGHT * im.norm1(u)


KNOBS = {
    "usual": Knob(),
    "light": Knob(penalty=lambda u: WEIGHT / 10 * im.norm1(u)),
    "heavy": Knob(penalty=lambda u: 20 * WEIGHT * im.norm1(u)),
    "narrow": Knob(partial(im.studentt, nu=1e-5)),
    "wide": Knob(partial(im.studentt, nu=0.1)),
    "tukey": Knob(lambda r: im.tukey(r, 0.08) * (2 / NU)),
    "norm1": Knob(lambda r: im.norm1(r) / NU**0.5),
    "mcp": Knob(penalty=lambda u: im.mcp(u, WEIGHT, 0.25)),
    "log_sum": Knob(penalty=lambda u: 0.2 * WEIGHT * im.log_sum(u, 0.1)),
    "lq": Knob(penalty=lambda u: 0.3 * WEIGHT * im.lq(u, 0.5)),
    "norm0": Knob(penalty=lambda u: 0.1 * WEIGHT * im.norm0(u)),
}


def model(pair: str, knob: str, side: int = 128, picture: str = "astronaut", seed: int = 1) -> im.Problem:
    (name, coefficients), rng, (loss, penalty) = pair.split("/"), np.random.default_rng(seed), KNOBS[knob]
    A, x = MAPS[name](side, rng), im.Variable((side, side))
    clean, seen = A.apply(photograph(picture, side).ravel()), A.written(x)
    b = (clean + NOISE * rng.standard_t(1.5, clean.size)).reshape(seen.shape)
    return im.Problem(loss(seen - b) + sum(map(penalty, COEFFICIENTS[coefficients](x))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--knobs", nargs="*", default=list(KNOBS)[1:], help=", ".join(KNOBS))
    parser.add_argument("--pairs", nargs="*", default=PAIRS, help="patterns such as 'blur/*'")
    parser.add_argument("--picture", default="astronaut", help="one of scikit-image's")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--overtime", type=float, default=1.0, help="stop at this multiple of the limit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", im.ConvergenceWarning)
    build, rows = partial(model, picture=arguments.picture, seed=arguments.seed), []
    build("mask/tv", "usual").solve()  # loads the compiled loops
    for pair in (name for name in GRID if any(fnmatch.fnmatch(name, each) for each in arguments.pairs)):
        limit = np.inf
        for knob in "usual", *arguments.knobs:
            problem, started = build(pair, knob), time.perf_counter()
            result = problem.solve(time_limit=min(arguments.overtime * limit, 600))
            seconds = time.perf_counter() - started
            if knob == "usual":
                limit = max(SLOWDOWN * seconds, LEAST_SECONDS)
                continue
            row = {"pair": pair, "knob": knob, "status": result.status, "objective": f"{result.fun:.7g}"}
            rows.append(
                row | {"time (s)": seconds, "limit": limit, "holds": result.success and seconds <= limit}
            )
            common.print_last(rows)
    print(f"\n{sum(row['holds'] for row in rows)} of {len(rows)} hold.")


if __name__ == "__main__":
    main()
