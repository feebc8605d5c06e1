"""Curves with outliers, planted answers, and models in two spellings, for benchmarks/nonlinear.py."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import irpnm_model as im

# Each curve of its parameters and of t in [0, 10], and its true parameters.
CURVES: dict[str, tuple[Callable[[Any, Any], Any], list[float]]] = {
    "decay": (lambda b, t: b[0] * np.exp(-b[1] * t) + b[2], [5, 0.6, 1]),
    "logistic growth": (lambda b, t: b[0] / (1 + np.exp(-b[1] * (t - b[2]))), [8, 1.2, 4]),
    "Michaelis–Menten": (lambda b, t: b[0] * t / (b[1] + t), [6, 1.5]),
    "peak": (lambda b, t: b[0] * np.exp(-(((t - b[1]) / b[2]) ** 2)) + b[3], [4, 5, 1.5, 0.5]),
    "damped wave": (lambda b, t: b[0] * np.exp(-b[1] * t) * np.sin(b[2] * t + b[3]), [5, 0.3, 1.2, 0.5]),
    "power law": (lambda b, t: b[0] * t ** b[1], [2, 0.6]),
    "Gompertz": (lambda b, t: b[0] * np.exp(-b[1] * np.exp(-b[2] * t)), [7, 4, 0.6]),
}


def spoilt_curve(name: str, seed: int = 0) -> tuple[Callable[[Any], Any], np.ndarray]:
    """Residuals in units of the noise, of which a seventh are outliers, and a start up to 30% off."""
    (curve, truth), rng, t = CURVES[name], np.random.default_rng(seed), np.linspace(0, 10, 200)
    y = curve(truth, t) + 0.1 * rng.normal(size=t.size)
    y += (rng.random(t.size) < 1 / 7) * rng.normal(2, 4, t.size)
    return lambda b: (curve(b, t) - y) / 0.1, truth * rng.uniform(0.7, 1.3, len(truth))


class Planted(NamedTuple):
    """`shown` is what the data determine: a signal only up to its phase."""

    objective: im.Expression
    shown: im.Expression
    truth: np.ndarray
    starts: int = 1


def miss(planted: Planted) -> float:
    """The relative error after a solve with no start."""
    im.minimize(planted.objective, starts=planted.starts, seed=0)
    return float(np.linalg.norm(planted.shown.value - planted.truth) / np.linalg.norm(planted.truth))


def phase_retrieval(seed: int, power: int = 2, complex: bool = False, n: int = 50) -> Planted:
    rng, parts = np.random.default_rng(seed), [1, 1j] if complex else [1]
    A, truth = (rng.normal(size=(*shape, len(parts))) @ parts for shape in ((10 * n, n), (n,)))
    x = im.Variable(n, complex=complex)
    misfit = im.sum_squares(np.abs(A @ x) ** power - np.abs(A @ truth) ** power)
    # From amplitudes, about a third of single descents end in a local minimum.
    return Planted(misfit, x * x[0].conj(), truth * truth[0].conj(), starts=5 if power == 1 else 1)


def localisation(seed: int, power: int = 1, sensors: int = 30) -> Planted:
    """Each sensor knows its distances from the corners of a square, and from the sensors near it."""
    truth = np.random.default_rng(seed).random((sensors, 2))
    corners = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    points, X = np.vstack([truth, corners]), im.Variable((sensors, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    distances[:, sensors:] *= -1  # marks the corners, which are always heard
    i, j = np.nonzero(np.triu(distances < 0.4, 1)[:sensors])
    everything = np.vstack([X, corners])
    lengths = np.linalg.norm(everything[i] - everything[j], axis=1)
    return Planted(im.sum_squares(lengths**power - np.abs(distances[i, j]) ** power), X, truth)


PLANTED: dict[str, Callable[[int], Planted]] = {
    "phase retrieval from intensities": phase_retrieval,
    "phase retrieval from amplitudes, 5 starts": lambda seed: phase_retrieval(seed, power=1),
    "complex phase retrieval": lambda seed: phase_retrieval(seed, complex=True),
    "sensors from distances": localisation,
    "sensors from squared distances": lambda seed: localisation(seed, power=2),
}


def spellings() -> dict[str, tuple[Callable[[], im.Expression], Callable[[], im.Expression]]]:
    """Objectives written out, and with atoms."""
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(500, 200)), im.Variable(200)
    signal = A[:, :10] @ rng.normal(size=10)
    b, y = signal + rng.standard_t(2, 500), np.sign(signal + rng.normal(size=500))
    counts = rng.poisson(np.exp(signal / 4))
    image = np.kron(rng.random((8, 8)), np.ones((8, 8))) + 0.02 * rng.standard_t(2, (64, 64))
    U, K, W = im.Variable((64, 64)), im.gaussian_blur((64, 64), 1.0, 5), im.wavelet((64, 64))

    def huber(r: Any) -> Any:
        return np.where(np.abs(r) <= 1, r**2, 2 * np.abs(r) - 1)

    return {
        "Student's t, l1": (
            lambda: np.log1p((A @ x - b) ** 2 / 2).sum() + 15 * np.abs(x).sum(),
            lambda: im.studentt(A @ x - b, 2) + 15 * im.norm1(x),
        ),
        "Student's t, wavelets": (
            lambda: np.sum(np.log(1 + ((K @ U - image) / 0.1) ** 2)) + 2 * np.sum(abs(W @ U)),
            lambda: im.studentt(K @ U - image, 0.01) + 2 * im.norm1(W @ U),
        ),
        "lasso": (
            lambda: np.linalg.norm(A @ x - b) ** 2 + 100 * np.linalg.norm(x, 1),
            lambda: im.sum_squares(A @ x - b) + 100 * im.norm1(x),
        ),
        "logistic, l1": (
            lambda: np.log(1 + np.exp(-y * (A @ x))).sum() + 5 * np.abs(x).sum(),
            lambda: im.logistic_loss(A @ x, y) + 5 * im.norm1(x),
        ),
        "Poisson, groups": (
            lambda: (
                np.sum(np.exp(A @ x)) - counts @ (A @ x) + 50 * np.linalg.norm(x.reshape(-1, 5), axis=1).sum()
            ),
            lambda: im.poisson(A @ x, counts) + 50 * im.group_norm(x, 5),
        ),
        "Huber, ridge": (
            lambda: huber(A @ x - b).sum() + x @ x,
            lambda: im.huber(A @ x - b) + im.sum_squares(x),
        ),
        "hinge, ridge": (
            lambda: np.maximum(0, 1 - y * (A @ x)).sum() + np.sum(x**2),
            lambda: im.hinge(A @ x, y) + im.sum_squares(x),
        ),
        "Welsch, log-sum": (
            lambda: np.sum(4.5 * (1 - np.exp(-(((A @ x - b) / 3) ** 2)))) + 5 * np.log1p(abs(x)).sum(),
            lambda: im.welsch(A @ x - b, 3) + 5 * im.log_sum(x, 1),
        ),
    }
