"""Small programmes with planted answers, in bad units and with nearly dependent columns.

python -m benchmarks.planted [--count 10000] [--first 0]
"""

from __future__ import annotations

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

import irpnm_model as im
from benchmarks.common import markdown_table
from benchmarks.programmes import Known

STATUSES = "optimal", "infeasible", "unbounded"
ORDERS = 8  # of magnitude, over which the units of rows and of columns are spread


def _matrix(rng: np.random.Generator, rows: int, columns: int, nearness: float) -> Any:
    """With a `nearness`, the first two columns add up to almost nothing."""
    matrix = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < rng.choice([0.4, 0.7, 1.0]))
    if nearness:
        matrix[:, 1] = matrix[:, 0] * (nearness * rng.normal(size=rows) - 1)
    return matrix


def _sides(rng: np.random.Generator, at: Any, kinds: Any) -> tuple[Any, Any]:
    """Limits around `at`. Kind 1 is tight above, −1 below, 2 both; other limits are slack or absent."""
    slacks = [np.where(rng.random(at.size) < 0.6, np.inf, rng.uniform(0.1, 3, at.size)) for _ in range(2)]
    return at - np.where(np.isin(kinds, (-1, 2)), 0.0, slacks[0]), at + np.where(kinds > 0, 0.0, slacks[1])


def generate(seed: int) -> Known:
    """The bounds are rows of the identity until the end. Multipliers y go with the tight rows."""
    rng, status = np.random.default_rng(seed), STATUSES[seed % 3]
    n, m, rank = rng.integers(2, 13), rng.integers(1, 15), rng.choice([0, 0, 1, 3, 12])
    nearness = 10 ** rng.uniform(-9, -3) * (rng.random() < 0.5)
    stacked = _matrix(rng, m + rank, n, nearness)
    rows, root = np.vstack([stacked[:m], np.eye(n)]), stacked[m:]
    x = rng.normal(size=n) * (rng.random(n) < 0.7)
    if nearness and status == "optimal" and rng.random() < 0.5:
        # The answer lies far along the direction that the data barely see, but keeps its digits in float64.
        x[:2] += min(1 / nearness, 1e4 if rank else 1e8)
    kinds = np.append(rng.choice([0, 0, 1, -1, 2], m), rng.choice([0, 0, -1, 1], n, p=[0.3, 0.3, 0.3, 0.1]))
    signs = np.where(kinds == 2, rng.choice([-1, 1], m + n), kinds)
    y = signs * rng.uniform(0.1, 2, m + n) * (rng.random(m + n) < 0.85)
    q, d = rng.normal(size=n), rng.normal(size=n) * (rng.random(n) < 0.7)
    d[rng.integers(n)] = rng.choice([-1.0, 1.0])
    has_ray = status == "unbounded" or (status == "infeasible" and rng.random() < 0.3)
    if has_ray:
        level = np.append(kinds[:m] != 0, np.zeros(n, dtype=bool))
        for matrix, chosen in (rows, level), (root, np.ones(rank, dtype=bool)):
            last = np.argmax(np.abs(d))  # one entry of each row makes up for the others
            matrix[chosen, last] = 0.0
            matrix[chosen, last] = -(matrix[chosen] @ d) / d[last]
        y[m:][d != 0] = 0.0
        q -= (q @ d + rng.uniform(0.01, 1)) * d / (d @ d)
    if status == "infeasible":
        kinds[0], y[0] = 1, 1.0
        rows[0] = -y[1:] @ rows[1:]
    low, high = _sides(rng, rows @ x, kinds)
    if has_ray:
        moves = np.where(level | (y != 0), 0.0, rows @ d)
        low[moves < 0], high[moves > 0] = -np.inf, np.inf
    if status == "infeasible":
        high[0] -= 10 ** rng.uniform(-3, 0)
        low[0] = -np.inf
    P = root.T @ root
    if status == "optimal":
        q = -P @ x - rows.T @ y
    return Known(P, q, 0.0, rows[:m], low[:m], high[:m], low[m:], high[m:], status, x @ P @ x / 2 + q @ x)


def units(seed: int, known: Known) -> tuple[Any, Any]:
    rng = np.random.default_rng([seed, 1])
    return tuple(
        10 ** (rng.choice([0, ORDERS, ORDERS]) * rng.uniform(-0.5, 0.5, size)) for size in known.A.shape
    )


def rescaled(known: Known, rows: Any, columns: Any) -> Known:
    """The same programme in the unknowns x/columns."""
    P, A = columns[:, None] * known.P * columns, rows[:, None] * known.A * columns
    limits = {"low": rows * known.low, "high": rows * known.high}
    return replace(
        known, P=P, q=columns * known.q, A=A, least=known.least / columns, most=known.most / columns, **limits
    )


def trial(seed: int) -> tuple[str, str]:
    """The planted status, and the judgement. It is made in the good units, where no row can hide."""
    known = generate(seed)
    rows, columns = units(seed, known)
    _, objective, constraints = rescaled(known, rows, columns).stated()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", im.ConvergenceWarning)
        result = im.minimize(objective, constraints, time_limit=10)
    return known.status, known.judge(result.status, columns * result.x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=None)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    counts: Counter[tuple[str, str]] = Counter()
    with ProcessPoolExecutor(arguments.workers) as pool:
        for seed, outcome in zip(seeds, pool.map(trial, seeds, chunksize=50), strict=True):
            counts[outcome] += 1
            if outcome[1] != "right":
                print(f"seed {seed}, planted {outcome[0]}: {outcome[1]}", flush=True)
    kinds = "right", "unfinished", "false"
    print(markdown_table([{"planted": s} | {kind: counts[s, kind] for kind in kinds} for s in STATUSES]))
    unfinished, false = (sum(counts[status, kind] for status in STATUSES) for kind in kinds[1:])
    print(f"\n{len(seeds):,} models: {false} false verdicts, {unfinished / len(seeds):.2%} unfinished.")


if __name__ == "__main__":
    main()
