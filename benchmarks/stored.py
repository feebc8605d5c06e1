"""`studentt(A@x - b) + lam*norm1(W@x)` with stored matrices, beside reweighted solves by Clarabel.

    python -m benchmarks.stored ['trend*' ...]

Each of the peer's solves puts a weighted sum of squares in the place of the loss. It starts from equal
weights, and stops when the objective falls by less than 10⁻⁶. Only Clarabel's own time is counted.
"""

from __future__ import annotations

import argparse
import fnmatch
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import irpnm_model as im
from benchmarks import common

NOISE = 0.3
_SETTLED, _NEAR = 1e-6, 1.001


class Model(NamedTuple):
    """`written` gives Ax and Wx as a user would write them."""

    A: Any
    W: Any
    truth: np.ndarray
    lam: float
    written: Callable[[im.Variable], tuple[Any, Any]]


def _trend(order: int, n: int, rng: np.random.Generator) -> Model:
    """A curve with a knot every 400 points or so."""
    t, W = np.arange(n), sp.eye_array(n, format="csr")
    knots = np.sort(rng.choice(n, n // 400, replace=False))
    truth = np.interp(t, knots, rng.normal(0, 2, knots.size)) + (order > 2) * np.sin(t / 150)
    for _ in range(order):
        W = W[1:] - W[:-1]
    return Model(sp.eye_array(n), W, truth, 10.0**order, lambda x: (x, im.diff(x, order)))


def _graph(rows: int, n: int, dense: bool, rng: np.random.Generator) -> Model:
    """Points in a square, each joined to its three nearest, with one level in each of nine cells."""
    points, eye = rng.random((n, 2)), sp.eye_array(n, format="csr")
    pairs = np.column_stack([np.repeat(np.arange(n), 3), KDTree(points).query(points, 4)[1][:, 1:].ravel()])
    first, second = np.unique(np.sort(pairs), axis=0).T
    W, truth = eye[first] - eye[second], rng.normal(0, 2, (3, 3))[tuple((3 * points).astype(int).T)]
    if dense:
        A = rng.normal(size=(rows, n)) / n**0.5
    else:
        A = sp.random_array((rows, n), density=5 / n, format="csr", rng=rng, data_sampler=rng.standard_normal)
    return Model(A, W, truth, 0.2 if dense else 1.0, lambda x: (A @ x, W @ x))


MODELS: dict[str, Callable[[np.random.Generator], Model]] = {
    **{f"trend {k}, n = {n:,}": partial(_trend, k, n) for k in (2, 3) for n in (4000, 10_000, 100_000)},
    "graph, sparse 6,000 × 2,000": partial(_graph, 6000, 2000, False),
    "graph, dense 600 × 400": partial(_graph, 600, 400, True),
}


def objective(model: Model, b: np.ndarray, x: np.ndarray) -> float:
    return float(np.log1p((model.A @ x - b) ** 2).sum() + model.lam * np.abs(model.W @ x).sum())


def reweighted(model: Model, b: np.ndarray, cap: float) -> tuple[float, float, bool]:
    """The time, the objective, and whether it has settled. The unknowns are x and bounds t ≥ |Wx|."""
    A, W, settings = sp.csr_array(model.A), model.W, clarabel.DefaultSettings()
    settings.verbose, (rows, n), eye = False, W.shape, sp.eye_array(W.shape[0])
    G = sp.csc_matrix(sp.block_array([[W, -eye], [-W, -eye]]))
    weights, spent, values = np.ones(b.size), 0.0, [np.inf]
    while spent < cap:
        P = sp.triu(sp.block_diag([2 * A.T @ sp.diags_array(weights) @ A, 0 * eye]), format="csc")
        q = np.concatenate([-2 * A.T @ (weights * b), np.full(rows, model.lam)])
        started, cones = time.perf_counter(), [clarabel.NonnegativeConeT(2 * rows)]
        solution = clarabel.DefaultSolver(sp.csc_matrix(P), q, G, np.zeros(2 * rows), cones, settings).solve()
        spent += time.perf_counter() - started
        x = np.array(solution.x[:n])
        weights = 1 / (1 + (A @ x - b) ** 2)
        values.append(objective(model, b, x))
        if values[-2] - values[-1] < _SETTLED * values[-1]:
            return spent, min(values), True
    return spent, min(values), False


def measure(name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    rng = np.random.default_rng(arguments.seed)
    model = MODELS[name](rng)
    b = model.A @ model.truth + NOISE * rng.standard_t(1.5, model.A.shape[0])

    def solve() -> im.Result:
        fitted, rough = model.written(im.Variable(model.truth.size))
        return im.minimize(im.studentt(fitted - b, nu=1.0) + model.lam * im.norm1(rough))

    ours = common.timed(solve, repeats=3, budget=1.0)
    row = {"row": name, "status": ours.value.status, "steps": ours.value.nit, "time (s)": ours.seconds}
    seconds, value, settled = reweighted(model, b, arguments.cap)
    share = objective(model, b, ours.value.x) / value
    row |= {"Clarabel (s)": f"{'>' * (not settled)}{seconds:.3g}", "our excess": f"{share - 1:+.3%}"}
    return row | {"ratio": seconds / ours.seconds if ours.value.success and share <= _NEAR else None}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", default=["*"])
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument(
        "--cap", type=float, default=60.0, help="seconds after which the peer starts no solve"
    )
    arguments = parser.parse_args()
    chosen = [name for name in MODELS if any(fnmatch.fnmatch(name, pattern) for pattern in arguments.rows)]
    common.report(measure(name, arguments) for name in chosen)


if __name__ == "__main__":
    main()
