"""Solves alone, and beside one busy process: python -m benchmarks.neighbour."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable
from typing import Any

from benchmarks import common
from benchmarks.headline_problems import named_pair
from benchmarks.linear_problems import Workload, design


def measure(name: str, solve: Callable[[], Any]) -> dict[str, Any]:
    alone = common.warmed(solve, 50, 3.0).seconds
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
        try:
            beside = common.warmed(solve, 50, 3.0).seconds
        finally:
            neighbour.kill()
    return {"model": name, "alone (s)": alone, "beside it (s)": beside, "factor": beside / alone}


def main() -> None:
    build, _ = named_pair("blur/db4", 128, "camera", 0)
    lasso = Workload("lasso", 100.0, *design("wide-0.6", 100))
    rows = [measure("blur/db4 at 128²", lambda: build().solve()), measure("wide-0.6:lasso/100", lasso.ours)]
    rows.append(measure("diabetes:lasso/10", Workload("lasso", 10.0, *design("diabetes", 100)).ours))
    print(common.markdown_table(rows))


if __name__ == "__main__":
    main()
