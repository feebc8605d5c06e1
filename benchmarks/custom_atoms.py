"""Atoms from formulas against the same atoms written by hand: python -m benchmarks.custom_atoms."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import special

import irpnm_model as im
from benchmarks.common import hardware, markdown_table, timed
from irpnm_atoms.arrays import Array


class Handwritten(im.Penalty):
    """Stands in for a built-in atom where the catalogue has none, with the same traits."""

    elementwise = coercive = True
    lower_bound = 0.0


class BerHu(Handwritten):
    def value(self, x: Array) -> float:
        size = np.abs(x)
        return float(size.sum() + (np.maximum(size - 1, 0) ** 2).sum() / 2)

    def prox(self, v: Array, step: float) -> Array:
        size = np.abs(v)
        return np.copysign(np.minimum(np.maximum(size - step, 0), size / (1 + step)), v)

    def jacobian(self, v: Array, step: float) -> Array:
        size = np.abs(v)
        return np.where(size > 1 + step, 1 / (1 + step), size > step)


class ThreeHalves(Handwritten):
    def value(self, x: Array) -> float:
        return float(np.abs(x) @ np.sqrt(np.abs(x)))

    def _root(self, v: Array, step: float) -> Array:
        return np.abs(v) / (0.75 * step + np.sqrt((0.75 * step) ** 2 + np.abs(v)))

    def prox(self, v: Array, step: float) -> Array:
        return np.copysign(self._root(v, step) ** 2, v)

    def jacobian(self, v: Array, step: float) -> Array:
        root = self._root(v, step)
        return root / (root + 0.75 * step)


class Probit(im.Smooth):
    convex = True
    lower_bound = 0.0

    def value(self, x: Array) -> float:
        return -float(special.log_ndtr(x).sum())

    def gradient(self, x: Array) -> Array:
        return -np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))

    def hessian(self, x: Array) -> Array:
        slope = self.gradient(x)
        return slope * (slope - x)


class Case(NamedTuple):
    name: str
    role: str  # "loss", "classification" or "penalty"
    formula: Callable[[Any], Any]
    reference: Callable[[Any], Any]
    against: str


def _pieces(inner: Any, u: Any, width: float, outer: Any) -> Any:
    return sympy.Piecewise((inner, abs(u) <= width), (outer, True))


CASES = [
    Case("l1", "penalty", lambda u: abs(u), im.norm1, "norm1"),
    Case("Huber", "loss", lambda u: _pieces(u**2, u, 1, 2 * abs(u) - 1), im.huber, "huber"),
    Case("berHu", "penalty", lambda u: _pieces(abs(u), u, 1, (u**2 + 1) / 2), BerHu(), "a class"),
    Case("abs(u)^1.5", "penalty", lambda u: abs(u) ** 1.5, ThreeHalves(), "a class"),
    Case("MCP", "penalty", lambda u: _pieces(abs(u) - u**2 / 6, u, 3, 1.5), lambda u: im.mcp(u, 1), "mcp"),
    Case("Student-t", "loss", lambda u: sympy.log(1 + u**2), im.studentt, "studentt"),
    Case(
        "probit",
        "classification",
        lambda u: -sympy.log((1 + sympy.erf(u / sympy.sqrt(2))) / 2),
        Probit(),
        "a class",
    ),
    Case(
        "abs(u)^1.7, by root-finding", "penalty", lambda u: abs(u) ** 1.7, ThreeHalves(), "the class for 1.5"
    ),
]


def solver(role: str, size: int, seed: int) -> Callable[[Any], im.Result]:
    """Sparse recovery from half of the cosine coefficients, with the atom in the given role."""
    rng = np.random.default_rng(seed)
    A = im.dct(size, rows=rng.choice(size, size // 2, replace=False))
    signal = 5 * rng.standard_normal(size) * (rng.random(size) < 0.025)
    b = A @ signal + 0.1 * rng.standard_t(4, size // 2)

    def solve(atom: Any) -> im.Result:
        x = im.Variable(size)
        if role == "penalty":
            return im.minimize(im.sum_squares(A @ x - b) + 0.3 * atom(x))
        return im.minimize(atom(A @ x - b if role == "loss" else np.sign(b) * (A @ x)) + 0.5 * im.norm1(x))

    return solve


def measure(case: Case, size: int, seed: int) -> dict[str, Any]:
    started = time.perf_counter()
    atom = (im.penalty_atom if case.role == "penalty" else im.smooth_atom)(case.formula)
    defined = time.perf_counter() - started
    solve = solver(case.role, size, seed)
    theirs, ours = timed(lambda: solve(case.reference)), timed(lambda: solve(atom))
    same = "root-finding" not in case.name
    return {
        "formula": case.name,
        "against": case.against,
        "to define (s)": defined,
        "formula (s)": ours.seconds,
        "by hand (s)": theirs.seconds,
        "ratio": ours.seconds / theirs.seconds,
        "statuses": f"{ours.value.status}, {theirs.value.status}",
        "objectives differ by": abs(ours.value.fun / theirs.value.fun - 1) if same else None,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000, help="the number of variables")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(hardware("sympy"), end="\n\n")
    print(markdown_table([measure(case, options.size, options.seed) for case in CASES]))


if __name__ == "__main__":
    main()
