"""The pairs of A and W for `studentt(A(x) - b) + 2*penalty(x)`, on photographs that scikit-image ships."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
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


def _mapped(M: im.LinearMap, atom: Callable[[Any], Any] = lambda e: e) -> Side:
    return Side(lambda x: atom(M @ x), M.operator.apply, M.operator.adjoint)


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
    return _mapped(im.convolution((n, n), kernel, boundary="constant"))


def _zoom(n: int, rng: np.random.Generator) -> Side:
    blur, kept = im.gaussian_blur((n, n), 1.0, 7), np.zeros((n, n), dtype=bool)
    kept[::2, ::2] = True
    return _rows(kept, _mapped(blur), lambda x: (blur @ x)[::2, ::2])


def _sensing(n: int, rng: np.random.Generator) -> Side:
    signs = rng.choice([-1.0, 1.0], (n, n))
    C = im.dct((n, n), rows=np.sort(rng.permutation(n * n)[: int(0.3 * n * n)]))
    return Side(
        lambda x: C @ (signs * x),
        lambda x: C.operator.apply(signs.ravel() * x),
        lambda y: signs.ravel() * C.operator.adjoint(y),
    )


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
    G = im.finite_difference((n, n)).operator
    return Side(lambda x: im.norm1(im.diff(x, axis=0)) + im.norm1(im.diff(x, axis=1)), G.apply, G.adjoint)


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


MAPS: dict[str, Callable[[int, np.random.Generator], Side]] = {
    "identity": _identity,
    "mask": _mask,
    "blur": lambda n, rng: _mapped(im.gaussian_blur((n, n), 1.5, 9)),
    "motion": _motion,
    "zoom": _zoom,
    "sensing": _sensing,
    "tomography": _tomography,
}
PENALTIES: dict[str, Callable[[int], Side]] = {
    "db4": lambda n: _mapped(im.wavelet((n, n), "db4", level=3), im.norm1),
    "bior4.4": lambda n: _mapped(im.wavelet((n, n), "bior4.4", level=3), im.norm1),
    "differences": _anisotropic,
    "tv": _isotropic,
}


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
