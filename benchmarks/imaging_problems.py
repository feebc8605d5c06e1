"""MRI, colour deblurring, tomography and deconvolution, each with a least-squares and a robust loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage
from matplotlib import cbook
from skimage import data, transform

import irpnm_model as im
from benchmarks.baseline import Product, Robust
from benchmarks.headline_problems import NOISE, NU, WEIGHT, Side
from irpnm_atoms.maps.parts import apply_to_any
from irpnm_atoms.maps.stencil import inner_gradient

WAVELET, LEVELS = "db4", 3


@dataclass(frozen=True)
class Case:
    """½‖A(x) − b‖² + weight·penalty(x). `known` holds what the peers need to state the same map."""

    truth: np.ndarray
    A: Side
    W: Side
    weight: float
    known: dict[str, Any] = field(default_factory=dict)

    def observed(self, rng: np.random.Generator, spikes: bool) -> np.ndarray:
        clean = self.A.apply(self.truth.ravel())
        noise = rng.standard_t(1.5, (2, clean.size)) if spikes else rng.standard_normal((2, clean.size))
        return clean + NOISE * (noise[0] + 1j * noise[1] if clean.dtype == complex else noise[0])

    def problem(self, b: np.ndarray, robust: bool) -> im.Problem:
        x = im.Variable(self.truth.shape, complex=self.truth.dtype == complex)
        seen, penalty = self.A.written(x), self.W.written(x)
        misfit = seen - b.reshape(seen.shape)
        if robust:
            return im.Problem(im.studentt(misfit, nu=NU) + WEIGHT * penalty)
        return im.Problem(0.5 * im.sum_squares(misfit) + self.weight * penalty)

    def robust(self, b: np.ndarray) -> Robust:
        return Robust(self.A.apply, self.A.adjoint, b, self.W.apply, self.W.adjoint, NU, WEIGHT, self.W.width)

    def objective(self, b: np.ndarray, x: np.ndarray) -> float:
        """The least-squares one."""
        misfit, norms = self.A.apply(x.ravel()) - b, self.robust(b).norms(self.W.apply(x.ravel()))
        return float(np.vdot(misfit, misfit).real / 2 + self.weight * norms.sum())


def _products(operator: Any) -> tuple[Product, Product]:
    return partial(apply_to_any, operator), partial(apply_to_any, operator.T)


def _norm1_of(M: im.LinearMap) -> Side:
    return Side(lambda x: im.norm1(M @ x), *_products(M.operator))


def _variation(shape: tuple[int, ...], axes: tuple[int, ...]) -> Side:
    G = inner_gradient(shape, axes)
    return Side(partial(im.tv, axes=axes), G.apply, G.adjoint, int(np.prod(G.output_shape[: -len(axes)])))


def brain(side: int) -> np.ndarray:
    """The MRI slice in Matplotlib's sample data, with a smooth phase added."""
    with cbook.get_sample_data("s1045.ima.gz") as file:
        levels = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    down, across = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    return transform.resize(levels / levels.max(), (side, side)) * np.exp(1j * (down + across**2))


def _mri(coils: int, penalty: str, shrink: int, rng: np.random.Generator) -> Case:
    """About a quarter of k-space, sampled at random and densest at low frequencies."""
    n = 256 // shrink
    frequencies = np.fft.fftfreq(n)
    mask = rng.random((n, n)) < 1 / (1 + (np.hypot(*np.ix_(frequencies, frequencies)) / 0.19) ** 3)
    plane = np.add.outer(1j * np.linspace(-1, 1, n), np.linspace(-1, 1, n))
    maps = 1 / (plane - 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]) ** 2
    maps = maps / np.linalg.norm(maps, axis=0) if coils > 1 else np.ones((1, n, n), complex)
    F = im.fft(maps.shape, axes=(1, 2), rows=mask) if coils > 1 else im.fft((n, n), rows=mask)
    A = Side(
        lambda z: F @ (maps * z if coils > 1 else z),
        lambda z: F.operator.forward((maps * z.reshape(n, n)).reshape(F.input_shape)),
        lambda y: (maps.conj() * F.operator.backward(y)).sum(axis=0).ravel(),
    )
    # SigPy's total variation is this one: anisotropic and periodic.
    W = (
        im.wavelet((n, n), WAVELET, LEVELS)
        if penalty == "wavelets"
        else im.finite_difference((n, n), None, "wrap")
    )
    return Case(brain(n), A, _norm1_of(W), 0.004, {"maps": maps, "mask": mask, "penalty": penalty})


def _blurred(truth: np.ndarray, axes: tuple[int, ...], weight: float) -> Case:
    sigmas = [1.5 * (axis in axes) for axis in range(truth.ndim)]
    impulse = np.pad(np.ones([1] * truth.ndim), [(4 * (axis in axes),) * 2 for axis in range(truth.ndim)])
    filtered = partial(scipy.ndimage.gaussian_filter, sigma=sigmas, radius=4)
    blur = im.convolution(truth.shape, filtered(impulse, mode="constant"))
    A = Side(blur.__matmul__, blur.operator.apply, blur.operator.adjoint)
    return Case(truth, A, _variation(truth.shape, axes), weight, {"filter": filtered})


def _colour(shrink: int, rng: np.random.Generator) -> Case:
    return _blurred(transform.resize(data.astronaut(), (512 // shrink,) * 2), (0, 1), 0.002)


def _volume(whole: bool, shrink: int, rng: np.random.Generator) -> Case:
    """Balls of random sizes and densities.

    `tv` leaves three edges of a volume free, which makes the model badly conditioned. The `whole` gradient
    reaches every entry.
    """
    points = np.indices((64 // shrink,) * 3).T * shrink / 64
    balls = [(np.linalg.norm(points - rng.random(3), axis=-1) < rng.uniform(0.05, 0.25)) for _ in range(20)]
    case = _blurred(np.max(rng.random((20, 1, 1, 1)) * balls, axis=0), (0, 1, 2), 0.002)
    D = im.finite_difference(case.truth.shape)
    W = Side(lambda x: im.group_norm(D @ x, axis=0), D.operator.apply, D.operator.adjoint, 3)
    return replace(case, W=W) if whole else case


def _tomography(shrink: int, rng: np.random.Generator) -> Case:
    """The map is scaled to a norm of about 1."""
    n, angles = 256 // shrink, np.linspace(0, 180, 60, endpoint=False)
    truth, scale = transform.resize(data.shepp_logan_phantom(), (n, n)), (angles.size * n) ** -0.5
    R = scale * im.radon((n, n), angles)
    A = Side(R.__matmul__, R.operator.apply, R.operator.adjoint)
    return Case(truth, A, _variation((n, n), (0, 1)), 0.0003, {"matrix": R.operator.matrix})


CASES: dict[str, Callable[[int, np.random.Generator], Case]] = {
    "mri1/wavelets": partial(_mri, 1, "wavelets"),
    "mri1/tv": partial(_mri, 1, "tv"),
    "mri8/wavelets": partial(_mri, 8, "wavelets"),
    "mri8/tv": partial(_mri, 8, "tv"),
    "colour/tv": _colour,
    "tomography/tv": _tomography,
    "volume/tv": partial(_volume, False),
    "volume/gradient": partial(_volume, True),
}
