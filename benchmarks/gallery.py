"""Convex image models of the kinds in other libraries' galleries, beside PyProximal.

    python -m benchmarks.gallery [CASE ...] [--shrink 4]

PyProximal's primal-dual method runs until its objective is within 10⁻⁵ of ours, or for `--cap` times our
time. Its primal step is chosen by hand for each model.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pylops
import pyproximal
from skimage import data, transform

import irpnm_model as im
from benchmarks import common
from benchmarks.headline_problems import photograph
from benchmarks.imaging_peers import primal_dual, race
from irpnm_atoms.maps.stencil import inner_gradient


class Case(NamedTuple):
    """Our model, and the peer's f(x) + h(Kx) with ‖K‖², the primal step, and f without its constraints."""

    ours: Callable[[], im.Problem]
    f: Any
    h: Any
    K: Any
    squared_norm: float
    step: float
    value: Callable[[np.ndarray], float] = lambda x: 0.0


class _Projection(pyproximal.ProxOperator):
    """A set, and perhaps a linear term."""

    def __init__(self, project: Callable[[np.ndarray], np.ndarray], slope: Any = 0.0) -> None:
        super().__init__(None, False)
        self.project, self.slope = project, slope

    def __call__(self, x: np.ndarray) -> float:
        return float(np.sum(self.slope * x))

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.project(x - tau * self.slope)


def _wrapped(operator: Any) -> pylops.LinearOperator:
    return pylops.FunctionOperator(operator.apply, operator.adjoint, *operator.shape)


def _denoising(isotropic: bool, shrink: int, rng: np.random.Generator) -> Case:
    clean = photograph("camera", 512 // shrink)
    noisy, G = clean + 0.1 * rng.standard_normal(clean.shape), pylops.Gradient(clean.shape, kind="forward")

    def ours() -> im.Problem:
        U = im.Variable(clean.shape)
        if isotropic:
            rough = im.group_norm((im.linear_map(G) @ U.reshape(-1)).reshape(2, -1), axis=0)
        else:
            rough = im.norm1(im.diff(U, axis=0)) + im.norm1(im.diff(U, axis=1))
        return im.Problem(im.sum_squares(U - noisy) / 2 + 0.1 * rough)

    f = pyproximal.L2(b=noisy.ravel())
    return Case(ours, f, pyproximal.L21(2, 0.1) if isotropic else pyproximal.L1(0.1), G, 8, 0.03, f)


def _inpainting(colour: bool, shrink: int, rng: np.random.Generator) -> Case:
    n = 512 // shrink
    image = transform.resize(data.astronaut(), (n, n)) if colour else photograph("camera", n)
    known = np.broadcast_to(rng.random((n, n, *[1] * colour)) < 0.3, image.shape)

    def ours() -> im.Problem:
        U = im.Variable(image.shape)
        return im.Problem(im.tv(U, axes=(0, 1)), [known * U == known * image])

    f = _Projection(partial(np.where, known.ravel(), image.ravel()))
    K = _wrapped(inner_gradient(image.shape, (0, 1)))
    return Case(ours, f, pyproximal.L21(6 if colour else 2), K, 8, 0.01)


def _onto_simplices(x: np.ndarray, classes: int) -> np.ndarray:
    """PyProximal's own projection loops over the pixels."""
    rows = x.reshape(-1, classes)
    means = (np.cumsum(np.sort(rows)[:, ::-1], axis=1) - 1) / np.arange(1, classes + 1)
    return np.maximum(rows - means.max(axis=1, keepdims=True), 0).ravel()


def _segmentation(shrink: int, rng: np.random.Generator) -> Case:
    grey = transform.resize(data.camera(), (170 // shrink, 257 // shrink))
    costs = 10 * (grey[..., None] - np.linspace(0.1, 0.9, 6)) ** 2
    D = im.finite_difference(costs.shape, axes=(0, 1))

    def ours() -> im.Problem:
        U = im.Variable(costs.shape)
        objective = im.sum(costs * U) + 0.1 * im.group_norm(D @ U, axis=0)
        return im.Problem(objective, [U >= 0, im.sum(U, axis=2) == 1])

    f = _Projection(partial(_onto_simplices, classes=6), costs.ravel())
    return Case(ours, f, pyproximal.L21(2, 0.1), _wrapped(D.operator), 8, 1.0, f)


def _recovery(shrink: int, rng: np.random.Generator) -> Case:
    """The least l1 norm of wavelet coefficients that has 40% of a photograph's cosine coefficients."""
    image = photograph("camera", 64)
    C = im.dct(image.shape, rows=np.flatnonzero(rng.random(image.size) < 0.4))
    W, b = im.wavelet(image.shape, "db4", level=3), C @ image

    def ours() -> im.Problem:
        U = im.Variable(image.shape)
        return im.Problem(im.norm1(W @ U), [b == C @ U])

    f = _Projection(lambda x: x - C.operator.adjoint(C.operator.apply(x) - b))
    return Case(ours, f, pyproximal.L1(), _wrapped(W.operator), 1, 0.03)


CASES: dict[str, Callable[[int, np.random.Generator], Case]] = {
    "anisotropic": partial(_denoising, False),
    "pylops-gradient": partial(_denoising, True),
    "inpainting": partial(_inpainting, False),
    "colour-inpainting": partial(_inpainting, True),
    "segmentation": _segmentation,
    "recovery": _recovery,
}


def measure(name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    case = CASES[name](arguments.shrink, np.random.default_rng(arguments.seed))
    ours = common.timed(lambda: case.ours().solve(time_limit=120), repeats=1)

    def objective(x: np.ndarray) -> float:
        return case.value(x.ravel()) + case.h(case.K @ x.ravel())

    steps = primal_dual(case.f, case.h, case.K, case.step, 0.99 / (case.step * case.squared_norm))
    row = {"case": name, "status": ours.value.status, "time (s)": ours.seconds}
    return row | race(steps, objective, ours, arguments.cap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--shrink", type=int, default=1, choices=(1, 2, 4), help="divides each side")
    parser.add_argument("--cap", type=float, default=4.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    common.report(measure(name, arguments) for name in arguments.cases)


if __name__ == "__main__":
    main()
