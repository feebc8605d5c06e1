"""SigPy and PyProximal on the least-squares imaging models, one step at a time.

Both get the norms of their maps for free, and the primal step that did best of 1, 3, 10, 30 and 100 over
that norm. Their defaults take several times as many steps.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp
import sigpy
import sigpy.mri
from pyproximal.optimization.cls_primaldual import PrimalDual

import irpnm_model as im
from benchmarks.common import Timed
from benchmarks.imaging_problems import LEVELS, WAVELET, Case

Steps = Iterator[np.ndarray]
_ACCURACY = 1e-5
_STRIDE = 10  # steps between two looks at a peer's objective, which are not timed


def _wavelet(shape: tuple[int, ...]) -> pylops.LinearOperator:
    """The periodised transform, since SigPy's own pads with zeros and is not orthogonal."""
    return pylops.signalprocessing.DWT2D(shape, wavelet=WAVELET, level=LEVELS, dtype=complex)


def with_sigpy(case: Case, b: np.ndarray, ratio: float = 3.0) -> Steps:
    maps, mask = case.known["maps"], case.known["mask"]
    measured = np.zeros(maps.shape, complex)
    measured[:, mask] = b.reshape(len(maps), -1)
    # SigPy centres both the image and k-space.
    y, weights = sigpy.fft(np.fft.ifft2(measured, norm="ortho"), axes=(1, 2)), 1.0 * np.fft.fftshift(mask)
    if case.known["penalty"] == "wavelets":
        W, A = _wavelet(mask.shape), sigpy.mri.linop.Sense(maps, weights=weights)

        def shrink(step: float, x: np.ndarray) -> np.ndarray:
            return W.H @ sigpy.soft_thresh(step * case.weight, W @ x)

        app = sigpy.app.LinearLeastSquares(A, y, proxg=shrink, alpha=1.0, show_pbar=False)
    else:
        steps = {"tau": ratio / 3, "sigma": 1 / (3 * ratio)}
        app = sigpy.mri.app.TotalVariationRecon(y, maps, case.weight, weights, show_pbar=False, **steps)
    while True:
        app.alg.update()
        yield app.x


def with_pyproximal(case: Case, b: np.ndarray, ratio: float = 10.0) -> Steps:
    """Chambolle and Pock's iteration. The differences are ours, which are faster than those of PyLops."""
    size, rows = case.truth.size, case.W.apply(case.truth.ravel()).size
    if "matrix" in case.known:
        A = pylops.MatrixMult(sp.csr_array(case.known["matrix"]()))
    else:

        def blur(x: np.ndarray) -> np.ndarray:
            return case.known["filter"](x.reshape(case.truth.shape)).ravel()

        A = pylops.FunctionOperator(blur, blur, size, size)
    # Scaled to about the norm of A, the differences share the step evenly with it.
    scale = (4 * case.truth.ndim) ** -0.5
    K = pylops.VStack([A, scale * pylops.FunctionOperator(case.W.apply, case.W.adjoint, rows, size)])
    terms = [pyproximal.L2(b=b), pyproximal.L21(case.W.width, sigma=case.weight / scale)]
    free, stacked = pyproximal.Box(-np.inf, np.inf), pyproximal.VStack(terms, nn=[b.size, rows])
    length = 2.05**0.5
    return primal_dual(free, stacked, K, ratio / length, 1 / (ratio * length))


def primal_dual(f: Any, h: Any, K: pylops.LinearOperator, tau: float, mu: float) -> Steps:
    """PyProximal's steps on f(x) + h(Kx)."""
    solver = PrimalDual()
    state = solver.setup(f, h, K, np.zeros(K.shape[1]), tau, mu, niter=10**6)
    while True:
        state = solver.step(*state)
        yield state[0]


def race(
    steps: Steps, objective: Callable[[np.ndarray], float], ours: Timed[im.Result], cap: float
) -> dict[str, Any]:
    """The peer's columns of a row. Its first step sets it up, and is not timed."""
    next(steps)
    spent, excess, target = 0.0, np.inf, objective(ours.value.x)
    while excess > _ACCURACY and spent < cap * ours.seconds:
        started = time.perf_counter()
        *_, x = itertools.islice(steps, _STRIDE)
        spent += time.perf_counter() - started
        excess = objective(x) / target - 1
    row = {"peer (s)": f"{'>' * bool(excess > _ACCURACY)}{spent:.3g}", "its excess": f"{excess:.0e}"}
    return row | {"ratio": spent / ours.seconds if ours.value.success else None}


def peer_of(case: Case) -> tuple[str, Callable[[Case, np.ndarray], Steps]]:
    return ("SigPy", with_sigpy) if "maps" in case.known else ("PyProximal", with_pyproximal)
