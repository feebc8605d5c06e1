"""A Student-t lasso whose matrix lives on a local Dask cluster, beside the same solve in memory.

python -m benchmarks.distributed --gigabytes 4
"""

from __future__ import annotations

import argparse
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import irpnm_model as im
from benchmarks import common

COLUMNS, BLOCK_ROWS = 2000, 15_625  # blocks of 250 MB


def solve(A: Any, b: np.ndarray) -> im.Result:
    x, intercept = im.Variable(COLUMNS), im.Variable()
    return im.minimize(im.studentt(A @ x + intercept - b, nu=4) + 0.01 * b.size * im.norm1(x))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--gigabytes", type=float, default=4.0)
    rows = int(parser.parse_args().gigabytes * 1e9 / 8 / COLUMNS)
    random = np.random.default_rng(0)
    truth = random.normal(size=COLUMNS) * (random.random(COLUMNS) < 0.025)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster):
        A = da.random.default_rng(0).standard_normal((rows, COLUMNS), chunks=(BLOCK_ROWS, -1)).persist()
        b = A.map_blocks(np.dot, truth, drop_axis=1, dtype=float).compute() + random.standard_t(2, rows)

        def remotely() -> tuple[im.Result, int]:
            blocks = im.linear_map(A)
            return solve(blocks, b), blocks.operator.round_trips  # type: ignore[attr-defined]

        with common.peak_memory() as peak:
            remote = common.timed(remotely, 1)
        result, trips = remote.value
        whole = np.empty(A.shape)
        for number, start in enumerate(range(0, rows, BLOCK_ROWS)):
            whole[start : start + BLOCK_ROWS] = A.blocks[number].compute()
    local = common.timed(lambda: solve(whole, b), 1)
    row = {"matrix": f"{rows:,} × {COLUMNS:,}", "status": result.status, "client MB": peak.megabytes}
    row |= {"round trips": trips, "steps after the start": result.nit, "time (s)": remote.seconds}
    row |= {
        "in memory (s)": local.seconds,
        "largest difference": f"{np.abs(result.flat - local.value.flat).max():.0e}",
    }
    print(common.markdown_table([row]))


if __name__ == "__main__":
    main()
