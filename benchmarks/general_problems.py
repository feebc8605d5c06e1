"""The workloads with a general W or constraints, each stated for us, for CVXPY and for PyProximal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp
from skimage.data import camera

import irpnm_model as im

Array = np.ndarray


class Split(NamedTuple):
    """f(x) + Σ hᵢ(Kᵢx), for the primal-dual method."""

    f: Any
    terms: list[tuple[Any, Any]]


@dataclass(frozen=True)
class Workload:
    """`state(m, x)` gives the objective and constraints in the language m, ours or CVXPY."""

    shape: tuple[int, ...]
    state: Callable[[Any, Any], tuple[Any, list[Any]]]
    objective: Callable[[Array], float]
    split: Callable[[], Split] | None
    violation: Callable[[Array], float] = lambda x: 0.0


def _differences(n: int, order: int = 1) -> sp.csr_array:
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sp.diags_array(stencil, offsets=range(order + 1), shape=(n - order, n), format="csr")


def _squares(b: Array) -> Any:
    return pyproximal.L2(b=b.ravel(), sigma=2.0)


def fused_lasso(r: np.random.Generator, scale: float) -> Workload:
    m, n = int(500 * scale), int(2000 * scale)
    A = r.normal(size=(m, n)) / m**0.5
    b = A @ np.repeat(r.normal(size=50) * (r.random(50) < 0.2), n // 50) + 0.1 * r.normal(size=m)
    sparse, fused = 0.1, 1.0
    return Workload(
        (n,),
        lambda m, x: (m.sum_squares(A @ x - b) + sparse * m.norm1(x) + fused * m.norm1(m.diff(x)), []),
        lambda x: np.sum((A @ x - b) ** 2) + sparse * np.abs(x).sum() + fused * np.abs(np.diff(x)).sum(),
        lambda: Split(pyproximal.L1(sparse), [(_squares(b), A), (pyproximal.L1(fused), _differences(n))]),
    )


def trend_filtering(r: np.random.Generator, scale: float) -> Workload:
    n, weight = int(10_000 * scale), 100.0
    b = np.interp(np.arange(n), np.linspace(0, n, 21), 5 * r.normal(size=21)) + r.normal(size=n)
    return Workload(
        (n,),
        lambda m, x: (m.sum_squares(x - b) + weight * m.norm1(m.diff(x, 2)), []),
        lambda x: np.sum((x - b) ** 2) + weight * np.abs(np.diff(x, 2)).sum(),
        lambda: Split(_squares(b), [(pyproximal.L1(weight), _differences(n, 2))]),
    )


def _photograph(scale: float) -> Array:
    side = int(256 * scale)
    return camera().reshape(side, 512 // side, side, 512 // side).mean(axis=(1, 3)) / 255


def _gradient(side: int) -> sp.csr_array:
    step, keep = _differences(side), sp.eye_array(side - 1, side)
    return sp.vstack([sp.kron(keep, step), sp.kron(step, keep)], format="csr")


def _variation(x: Array) -> float:
    return np.hypot(np.diff(x, axis=0)[:, :-1], np.diff(x, axis=1)[:-1]).sum()


def tv_denoising(r: np.random.Generator, scale: float) -> Workload:
    image, weight = _photograph(scale), 0.2
    b = image + 0.1 * r.normal(size=image.shape)
    return Workload(
        b.shape,
        lambda m, x: (m.sum_squares(x - b) + weight * m.tv(x), []),
        lambda x: np.sum((x - b) ** 2) + weight * _variation(x),
        lambda: Split(_squares(b), [(pyproximal.L21(2, weight), _gradient(len(b)))]),
    )


def tv_deblurring(r: np.random.Generator, scale: float) -> Workload:
    image, weight = _photograph(scale), 2e-3
    blur = im.gaussian_blur(image.shape, 2.0, 9)
    b = blur @ image + 0.01 * r.normal(size=image.shape)
    line = sp.csr_array(im.gaussian_blur(len(b), 2.0, 9) @ np.eye(len(b)))

    def state(m: Any, x: Any) -> tuple[Any, list[Any]]:
        if m is im:
            return im.sum_squares(blur @ x - b) + weight * im.tv(x), []
        rows = cp.Variable(b.shape)  # blurring one axis at a time keeps the matrix sparse
        return cp.sum_squares(rows @ line.T - b) + weight * cp.tv(x), [rows == line @ x]

    same_blur = pylops.FunctionOperator(blur.operator.apply, blur.operator.adjoint, b.size)
    return Workload(
        b.shape,
        state,
        lambda x: np.sum((blur @ x - b) ** 2) + weight * _variation(x),
        lambda: Split(
            pyproximal.Box(), [(_squares(b), same_blur), (pyproximal.L21(2, weight), _gradient(len(b)))]
        ),
    )


def quantile_regression(r: np.random.Generator, scale: float) -> Workload:
    m, n, tau = int(5000 * scale), int(100 * scale), 0.8
    A = np.column_stack([np.ones(m), r.normal(size=(m, n - 1))])
    b = A @ r.normal(size=n) + r.standard_t(3, m)

    def state(m: Any, x: Any) -> tuple[Any, list[Any]]:
        u = b - A @ x
        return im.pinball(u, tau) if m is im else cp.norm1(u) / 2 + (tau - 0.5) * cp.sum(u), []

    return Workload(
        (n,),
        state,
        lambda x: np.maximum(tau * (b - A @ x), (tau - 1) * (b - A @ x)).sum(),
        lambda: Split(pyproximal.Quadratic(b=(0.5 - tau) * A.sum(axis=0)), [(pyproximal.L1(0.5, g=b), A)]),
    )


def portfolio(r: np.random.Generator, scale: float) -> Workload:
    """A factor model of risk, with at most 7% in each of 20 sectors."""
    n, limit = int(2000 * scale), 0.07
    factors, own = 0.05 * r.normal(size=(50, n)), r.uniform(0.1, 0.4, n)
    returns = 0.05 + 0.03 * r.normal(size=n)
    sectors = sp.csr_array((np.ones(n), (r.integers(0, 20, n), np.arange(n))))
    risk = sp.vstack([sp.csr_array(factors), sp.diags_array(own)], format="csr")

    def state(m: Any, x: Any) -> tuple[Any, list[Any]]:
        variance = m.sum_squares(factors @ x) + m.sum_squares(m.multiply(own, x))
        return 10 * variance - returns @ x, [x >= 0, m.sum(x) == 1, sectors @ x <= limit]

    def split() -> Split:
        long_only = pyproximal.Box(0.0).affine_addition(-returns)
        limits = pyproximal.Box(np.r_[np.full(20, -np.inf), 1], np.r_[np.full(20, limit), 1])
        return Split(
            long_only,
            [
                (pyproximal.L2(sigma=20.0), risk),
                (limits, sp.vstack([sectors, np.ones((1, n))], format="csr")),
            ],
        )

    return Workload(
        (n,),
        state,
        lambda x: 10 * np.sum((risk @ x) ** 2) - returns @ x,
        split,
        lambda x: max(-x.min(), abs(x.sum() - 1), (sectors @ x - limit).max()),
    )


def robust_deblurring(r: np.random.Generator, scale: float) -> Workload:
    """Student-t with total variation and bounds. It is not convex, so neither peer applies."""
    image, weight = 255 * _photograph(scale), 1e-2
    blur = im.gaussian_blur(image.shape, 4.0, 9)
    b = blur @ image + 1e-3 * r.standard_t(1, image.shape)
    return Workload(
        b.shape,
        lambda m, x: (m.studentt(blur @ x - b) + weight * m.tv(x), [x >= 0, x <= 255]),
        lambda x: np.log1p((blur @ x - b) ** 2).sum() + weight * _variation(x),
        None,
    )


WORKLOADS = {
    make.__name__: make
    for make in (
        fused_lasso,
        trend_filtering,
        tv_denoising,
        tv_deblurring,
        quantile_regression,
        portfolio,
        robust_deblurring,
    )
}
