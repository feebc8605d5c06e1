"""The yardstick for robust image models: the iteration that an expert would write by hand.

It minimises Σ log(1 + (Ax − b)²/ν) + λ·h(Wx) by relaxed primal-dual steps in float64. The loss is reweighted
at every step, and narrowed over the first 450. It has no stopping test, so it gets hindsight instead.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import irpnm_model as im
from benchmarks.common import Timed, append_row, read_rows

Product = Callable[[np.ndarray], np.ndarray]
SETTINGS = ((300.0, 30.0), (1000.0, 30.0), (2000.0, 200.0))  # ρ and σ
STEPS = 4000
_NARROWING, _RELAXATION = 450, 1.7
_NEAR = 1.005  # objectives this close count as equally good
_TIMED_STEPS = 100
_STRIDE = 10  # steps between two looks at the objective


def _squares(u: np.ndarray) -> np.ndarray:
    return (u * u.conj()).real


@dataclass(frozen=True)
class Robust:
    """On flat real or complex vectors. h sums the norms of the columns of Wx, seen as `width` rows."""

    A: Product
    At: Product
    b: np.ndarray
    W: Product
    Wt: Product
    nu: float
    lam: float
    width: int = 1

    def norms(self, v: np.ndarray) -> np.ndarray:
        rows = v.reshape(self.width, -1)
        return np.abs(v) if self.width == 1 else np.sqrt(np.einsum("ij,ij->j", rows, rows.conj()).real)

    def dual_ball(self, q: np.ndarray) -> np.ndarray:
        if self.width == 1 and np.isrealobj(q):
            return q.clip(-self.lam, self.lam)
        return (q.reshape(self.width, -1) / np.maximum(self.norms(q) / self.lam, 1)).ravel()

    def value(self, u: np.ndarray, v: np.ndarray) -> float:
        return float(np.log1p(_squares(u) / self.nu).sum() + self.lam * self.norms(v).sum())

    def objective(self, x: np.ndarray) -> float:
        return self.value(self.A(x) - self.b, self.W(x))


class Choice(NamedTuple):
    """The setting that hindsight picks, the steps that it needs, and the objective that it ends at."""

    rho: float
    sigma: float
    steps: int
    objective: float


def iterates(model: Robust, rho: float, sigma: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ax − b and Wx after each step."""
    A, At, W, Wt, b, nu = model.A, model.At, model.W, model.Wt, model.b, model.nu
    x = np.random.default_rng(0).normal(size=At(b).size)
    for _ in range(20):
        x /= np.linalg.norm(x)
        x = rho * At(A(x)) + sigma * Wt(W(x))
    L, x = 1.05 * np.linalg.norm(x), np.zeros(x.size)
    u, z, p, v = -b, -b, np.zeros(b.size), W(x)
    q = np.zeros(v.size)
    for k in itertools.count():
        width = nu * (1 + 2500 * 2 ** (-k / 21)) if k < _NARROWING else nu
        x1 = x - (At(p) + Wt(q)) / L
        u1, v1 = A(x1) - b, W(x1)
        s = p / rho + 2 * u1 - u
        z = s * rho / (rho + 2 * (width / nu) ** 0.5 / (width + _squares(z)))
        p1, q1 = rho * (s - z), model.dual_ball(q + sigma * (2 * v1 - v))
        yield u1, v1
        pairs = zip((x, u, v, p, q), (x1, u1, v1, p1, q1), strict=True)
        x, u, v, p, q = (old + _RELAXATION * (new - old) for old, new in pairs)


def hindsight(model: Robust, settings: Sequence[Sequence[float]] = SETTINGS) -> Choice:
    """Among the runs that end within 0.5% of the best, the one that soonest stays within 10⁻⁵ of its end."""
    runs = []
    for rho, sigma in settings:
        looks = itertools.islice(iterates(model, rho, sigma), _STRIDE - 1, STEPS, _STRIDE)
        values = np.array([model.value(u, v) for u, v in looks])
        apart = np.flatnonzero(np.abs(values - values[-1]) > 1e-5 * values[-1])
        runs.append(Choice(rho, sigma, _STRIDE * int(apart.max(initial=-1) + 2), float(values[-1])))
    best = min(run.objective for run in runs)
    return min((run for run in runs if run.objective <= _NEAR * best), key=lambda run: run.steps)


def seconds(model: Robust, choice: Choice) -> float:
    """The time of the chosen run. All steps cost the same, so the first hundred stand for the rest."""
    started, run = time.perf_counter(), iterates(model, choice.rho, choice.sigma)
    next(run)
    stepping, count = time.perf_counter(), min(choice.steps, _TIMED_STEPS) - 1
    for _ in itertools.islice(run, count):
        pass
    return stepping - started + (time.perf_counter() - stepping) * (choice.steps - 1) / count


def compare(model: Robust, ours: Timed[im.Result], key: str, kept: Path | None) -> dict[str, Any]:
    """The baseline's columns of a row. The file `kept` remembers hindsight's choice under the key."""
    known = {row["key"]: Choice(*row["choice"]) for row in read_rows(kept)} if kept and kept.exists() else {}
    if (choice := known.get(key)) is None:
        append_row(kept, {"key": key, "choice": (choice := hindsight(model))})
    spent, share = seconds(model, choice), model.objective(ours.value.x.ravel()) / choice.objective
    counts = ours.value.success and share <= _NEAR
    row = {"baseline (s)": spent, "its steps": choice.steps, "our excess": f"{share - 1:+.2%}"}
    return row | {"ratio": spent / ours.seconds if counts else None}
