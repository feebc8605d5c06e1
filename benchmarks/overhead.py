"""What a small model costs before and around its solve: python -m benchmarks.overhead."""

from __future__ import annotations

import statistics
import subprocess
import sys

import numpy as np

import irpnm_model as im
from benchmarks import common

FIRST_SOLVE = """
import time
started = time.perf_counter()
import irpnm_model as im
x = im.Variable(3)
assert im.minimize(im.studentt(x - [1, 2, 3]) + 0.1 * im.norm1(x)).success
print(time.perf_counter() - started)
"""


def main() -> None:
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(50, 20)), rng.normal(size=50)
    x, lam = im.Variable(20), im.Parameter(value=1.0)

    def build() -> im.Problem:
        return im.Problem(im.studentt(A @ x - b) + lam * im.norm1(x))

    def rebind() -> None:
        lam.value = 1 + rng.random()
        problem.compile()

    def many_terms(count: int) -> im.Result:
        return im.minimize(sum(im.studentt(x[i % 20] - b[i % 50]) for i in range(count)) + im.norm1(x))

    problem = build()
    fresh = [float(subprocess.check_output([sys.executable, "-c", FIRST_SOLVE])) for _ in range(5)]
    seconds = {
        "import and a first solve": statistics.median(fresh),
        "build and compile": common.timed(lambda: build().compile(), 200).seconds,
        "bind a new parameter value": common.timed(rebind, 200).seconds,
        "build and solve 10,000 terms": common.timed(lambda: many_terms(10_000), 1).seconds,
        "build and solve 100,000 terms": common.timed(lambda: many_terms(100_000), 1).seconds,
    }
    print(
        common.markdown_table([{"what": what, "time (ms)": 1e3 * value} for what, value in seconds.items()])
    )


if __name__ == "__main__":
    main()
