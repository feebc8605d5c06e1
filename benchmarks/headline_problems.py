"""The pairs of A and W for `studentt(A(x) - b) + 2*penalty(x)`, on photographs that scikit-image ships.

The baseline's products come from NumPy, SciPy and PyWavelets, so they also check our objective.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pywt
import scipy.fft
import scipy.ndimage
import scipy.sparse as sp
import scipy.sparse.linalg
from skimage import color, data, transform

import irpnm_model as im
from benchmarks.baseline import Product, Robust

NU, WEIGHT, NOISE = 4e-4, 2.0, 0.01


@dataclass(frozen=True)
class Side:
    """A map or a penalty as a user writes it, and the map's two products on flat vectors for the baseline."""

    written: Callable[[Any], Any]
    apply: Product
    adjoint: Product
    width: int = 1


def photograph(name: str, side: int) -> np.ndarray:
    picture = getattr(data, name)()
    picture = color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    square = picture[: min(picture.shape), : min(picture.shape)]
    return transform.resize(square, (side, side), anti_aliasing=True)


def _flat(n: int, function: Product) -> Product:
    return lambda x: function(x.reshape(n, n)).ravel()


def _blur(n: int, sigma: float, taps: int) -> Side:
    M = im.gaussian_blur((n, n), sigma, taps)
    product = _flat(n, partial(scipy.ndimage.gaussian_filter, sigma=sigma, radius=taps // 2))
    return Side(M.__matmul__, product, product)


def _filter(n: int, kernel: np.ndarray, boundary: str) -> Side:
    filters = scipy.ndimage.convolve, scipy.ndimage.correlate
    products = (_flat(n, partial(f, weights=kernel, mode=boundary)) for f in filters)
    return Side(im.convolution((n, n), kernel, boundary=boundary).__matmul__, *products)


def _wavelet(n: int, name: str) -> Side:
    M, family = im.wavelet((n, n), name, level=3), pywt.Wavelet(name)
    transposed = pywt.Wavelet(filter_bank=family.inverse_filter_bank)
    analyse = partial(pywt.wavedec2, wavelet=family, mode="periodization", level=3)
    _, places = pywt.coeffs_to_array(analyse(np.zeros((n, n))))

    def adjoint(y: np.ndarray) -> np.ndarray:
        return pywt.waverec2(pywt.array_to_coeffs(y, places, "wavedec2"), transposed, "periodization")

    apply = _flat(n, lambda x: pywt.coeffs_to_array(analyse(x))[0])
    return Side(lambda x: im.norm1(M @ x), apply, _flat(n, adjoint))


def _rows(kept: np.ndarray, inner: Side, written: Callable[[Any], Any]) -> Side:
    index = np.flatnonzero(kept)

    def adjoint(y: np.ndarray) -> np.ndarray:
        whole = np.zeros(kept.size)
        whole[index] = y
        return inner.adjoint(whole)

    return Side(written, lambda x: inner.apply(x)[index], adjoint)


def _identity(n: int, rng: np.random.Generator) -> Side:
    return Side(lambda x: x, lambda x: x, lambda y: y)


def _mask(n: int, rng: np.random.Generator) -> Side:
    known = rng.random((n, n)) < 0.4
    return _rows(known, _identity(n, rng), lambda x: x[known])


def _motion(n: int, rng: np.random.Generator) -> Side:
    t, kernel = np.linspace(0, 1, 200), np.zeros((9, 9))
    np.add.at(kernel, (np.rint(8 * t).astype(int), np.rint(8 * np.sin(2.4 * t) ** 2).astype(int)), 1 / t.size)
    return _filter(n, kernel, "constant")


def _zoom(n: int, rng: np.random.Generator) -> Side:
    blur, kept = _blur(n, 1.0, 7), np.zeros((n, n), dtype=bool)
    kept[::2, ::2] = True
    return _rows(kept, blur, lambda x: blur.written(x)[::2, ::2])


def _sensing(n: int, rng: np.random.Generator) -> Side:
    signs, kept = rng.choice([-1.0, 1.0], (n, n)), rng.permutation(n * n) < 0.3 * n * n
    C = im.dct((n, n), rows=np.flatnonzero(kept))
    apply = _flat(n, lambda x: scipy.fft.dctn(signs * x, norm="ortho"))
    adjoint = _flat(n, lambda y: signs * scipy.fft.idctn(y, norm="ortho"))
    return _rows(kept, Side(C.__matmul__, apply, adjoint), lambda x: C @ (signs * x))


def _tomography(n: int, rng: np.random.Generator, count: int = 32) -> Side:
    """Each pixel is shared between the two nearest parallel rays."""
    rays, (down, across) = int(n * 2**0.5) + 3, np.indices((n, n)).reshape(2, -1) - (n - 1) / 2
    rows, shares = np.empty((n * n, count, 2), np.int32), np.empty((n * n, count, 2))
    for number, angle in enumerate(np.linspace(0, np.pi, count, endpoint=False)):
        ray, share = np.divmod(across * np.cos(angle) + down * np.sin(angle) + (rays - 1) / 2, 1)
        rows[:, number] = (number * rays + ray)[:, None] + [0, 1]
        shares[:, number] = np.column_stack([1 - share, share])
    starts = np.arange(n * n + 1, dtype=np.int32) * (2 * count)
    R = sp.csc_array((shares.ravel(), rows.ravel(), starts), shape=(count * rays, n * n))
    v = np.ones(n * n)
    for _ in range(5):
        v = R.T @ (R @ (v / np.linalg.norm(v)))
    R.data /= np.linalg.norm(v) ** 0.5
    return Side(lambda x: R @ x.reshape(-1), R.__matmul__, R.T.__matmul__)


def _anisotropic(n: int) -> Side:
    def apply(x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.diff(x.reshape(n, n), axis=axis) for axis in (0, 1)], axis=None)

    def adjoint(y: np.ndarray) -> np.ndarray:
        (down, across), U = y.reshape(2, -1), np.zeros((n, n))
        U[1:] = down.reshape(n - 1, n)
        U[:-1] -= down.reshape(n - 1, n)
        U[:, 1:] += across.reshape(n, n - 1)
        U[:, :-1] -= across.reshape(n, n - 1)
        return U.ravel()

    return Side(lambda x: im.norm1(im.diff(x, axis=0)) + im.norm1(im.diff(x, axis=1)), apply, adjoint)


def _isotropic(n: int) -> Side:
    def apply(x: np.ndarray) -> np.ndarray:
        U, out = x.reshape(n, n), np.empty((2, n - 1, n - 1))
        np.subtract(U[1:, :-1], U[:-1, :-1], out=out[0])
        np.subtract(U[:-1, 1:], U[:-1, :-1], out=out[1])
        return out.ravel()

    def adjoint(y: np.ndarray) -> np.ndarray:
        (down, across), U = y.reshape(2, n - 1, n - 1), np.zeros((n, n))
        U[1:, :-1] = down
        U[:-1, 1:] += across
        U[:-1, :-1] -= down + across
        return U.ravel()

    return Side(im.tv, apply, adjoint, width=2)


def _defocus(n: int, rng: np.random.Generator) -> Side:
    disc = np.hypot(*np.ogrid[-3:4, -3:4]) <= 3
    return _filter(n, disc / disc.sum(), "wrap")


def _shading(n: int, rng: np.random.Generator) -> Side:
    """A blur under uneven light, which we get as a SciPy operator."""
    blur, gain = (
        _blur(n, 1.0, 7),
        np.exp(-(np.hypot(*np.ogrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]) ** 2)).ravel(),
    )
    apply, adjoint = (lambda x: gain * blur.apply(x)), (lambda y: blur.adjoint(gain * y))
    L = im.linear_map(scipy.sparse.linalg.LinearOperator((n * n, n * n), apply, adjoint, dtype=float))
    return Side(lambda x: L @ x.reshape(-1), apply, adjoint)


def _mixing(n: int, rng: np.random.Generator) -> Side:
    """Half as many random sums of eight pixels as there are pixels."""
    R = sp.random_array((n * n // 2, n * n), density=8 / n**2, format="csr", rng=rng) / 4
    return Side(lambda x: R @ x.reshape(-1), R.__matmul__, R.T.__matmul__)


def _curvature(n: int) -> Side:
    second, eye = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)), sp.eye_array(n)
    D = sp.vstack([sp.kron(second, eye), sp.kron(eye, second)], format="csr")
    return Side(lambda x: sum(im.norm1(im.diff(x, 2, axis=k)) for k in (0, 1)), D.__matmul__, D.T.__matmul__)


def _frame(n: int) -> Side:
    M = im.wavelet((n, n), "haar", level=2, undecimated=True)
    return Side(lambda x: im.norm1(M @ x), M.operator.apply, M.operator.adjoint)


def _graph(n: int) -> Side:
    """Weighted differences between each pixel and three random ones nearby."""
    rng, pixels = np.random.default_rng(0), np.tile(np.arange(n * n), 3)
    near = np.clip(np.unravel_index(pixels, (n, n)) + rng.integers(-2, 3, (2, pixels.size)), 0, n - 1)
    eye = sp.eye_array(n * n, format="csr")
    D = sp.diags_array(rng.uniform(0.2, 0.8, pixels.size)) @ (eye[pixels] - eye[near[0] * n + near[1]])
    return Side(lambda x: im.norm1(D @ x.reshape(-1)), D.__matmul__, D.T.__matmul__)


MAPS: dict[str, Callable[[int, np.random.Generator], Side]] = {
    "identity": _identity,
    "mask": _mask,
    "blur": lambda n, rng: _blur(n, 1.5, 9),
    "motion": _motion,
    "zoom": _zoom,
    "sensing": _sensing,
    "tomography": _tomography,
    "defocus": _defocus,
    "shading": _shading,
    "mixing": _mixing,
}
PENALTIES: dict[str, Callable[[int], Side]] = {
    "db4": lambda n: _wavelet(n, "db4"),
    "bior4.4": lambda n: _wavelet(n, "bior4.4"),
    "differences": _anisotropic,
    "tv": _isotropic,
    "curvature": _curvature,
    "frame": _frame,
    "graph": _graph,
}
GRID = [f"{A}/{W}" for A in list(MAPS)[:7] for W in list(PENALTIES)[:4]]
OTHERS = ["defocus/tv", "defocus/frame", "shading/db4", "shading/curvature", "mixing/tv", "mixing/graph"]
OTHERS += ["mask/curvature", "identity/graph", "zoom/frame"]


def pair(A: Side, W: Side, picture: np.ndarray, rng: np.random.Generator) -> tuple[Callable[[], Any], Robust]:
    """What builds our problem, and the same model for the baseline."""
    clean = A.apply(picture.ravel())
    b = clean + NOISE * rng.standard_t(1.5, clean.size)

    def build() -> im.Problem:
        x = im.Variable(picture.shape)
        seen = A.written(x)
        return im.Problem(im.studentt(seen - b.reshape(seen.shape), nu=NU) + WEIGHT * W.written(x))

    return build, Robust(A.apply, A.adjoint, b, W.apply, W.adjoint, NU, WEIGHT, W.width)


def named_pair(name: str, side: int, picture: str, seed: int) -> tuple[Callable[[], Any], Robust]:
    """For a name such as "blur/tv"."""
    (map_name, penalty), rng = name.split("/"), np.random.default_rng(seed)
    return pair(MAPS[map_name](side, rng), PENALTIES[penalty](side), photograph(picture, side), rng)
