"""The three experiments of the paper: Student-t loss with an l1, group or wavelet penalty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import irpnm_model as im
from irpnm_atoms.arrays import Array, norm

GROUP = 256  # entries in a group
PAPER_SIDE = 512


class Row(NamedTuple):
    """`level` is the dynamic range in dB. `setting` is c, s or λ. `published` is the paper's objective."""

    kind: str
    level: int
    setting: float
    published: float | None = None

    @property
    def name(self) -> str:
        level = f"-{self.level}dB" if self.level else ""
        return f"{self.kind}{level}-{self.setting:g}"


_TABLE_1 = {0.1: (9532.54, 23812.87, 54228.01, 134779.26), 0.01: (1020.43, 2395.07, 5424.40, 13478.10)}
_TABLE_2 = {60: (12711.87, 17852.99, 21670.19), 80: (37037.71, 52741.59, 63451.74)}
ROWS = [
    *(Row("l1", d, c, f) for c in _TABLE_1 for d, f in zip((20, 40, 60, 80), _TABLE_1[c], strict=True)),
    # The published figures come from nonzeros scattered over all groups; the paper's text says whole groups.
    *(Row("scattered", d, s, f) for d in _TABLE_2 for s, f in zip((16, 64, 128), _TABLE_2[d], strict=True)),
    *(Row("grouped", d, s) for d in _TABLE_2 for s in (16, 64, 128)),
    *(Row("deblur", 0, weight) for weight in (1e-2, 1e-3, 1e-4)),
]


@dataclass(frozen=True, eq=False)
class Instance:
    """Σ log(1 + (Ax − b)²/ν) + λ·penalty(Wx). Its own formulas judge every solver and feed the peers."""

    A: im.LinearMap
    b: Array
    nu: float
    lam: float
    x0: Array
    tol: float
    group: int = 1
    W: im.LinearMap | None = None

    def model(self) -> Any:
        x = im.Variable(self.A.input_shape)
        argument = x if self.W is None else self.W @ x
        penalty = im.norm1(argument) if self.group == 1 else im.group_norm(argument, self.group)
        return im.studentt(self.A @ x - self.b.reshape(self.A.output_shape), nu=self.nu) + self.lam * penalty

    def misfit(self, x: Array) -> Array:
        return self.A.operator.apply(x) - self.b

    def loss(self, misfit: Array) -> float:
        return float(np.log1p(misfit * misfit / self.nu).sum())

    def gradient(self, misfit: Array) -> Array:
        return self.A.operator.adjoint(2 * misfit / (self.nu + misfit * misfit))

    def _sizes(self, z: Array) -> Array:
        groups = z.reshape(-1, self.group)
        return np.abs(z) if self.group == 1 else np.sqrt(np.einsum("ij,ij->i", groups, groups))

    def prox(self, v: Array, step: float) -> tuple[Array, float]:
        """The prox of the penalty, and the penalty there."""
        z, threshold = (v if self.W is None else self.W.operator.apply(v)), step * self.lam
        if self.group == 1:
            z = z - z.clip(-threshold, threshold)
            total = np.abs(z).sum()
        else:
            sizes = np.maximum(self._sizes(z), threshold)
            z, total = (
                (z.reshape(-1, self.group) * (1 - threshold / sizes)[:, None]).ravel(),
                (sizes - threshold).sum(),
            )
        return (z if self.W is None else self.W.operator.adjoint(z)), self.lam * float(total)

    def objective(self, x: Array) -> float:
        z = x if self.W is None else self.W.operator.apply(x)
        return self.loss(self.misfit(x)) + self.lam * float(self._sizes(z).sum())

    def residual(self, x: Array) -> float:
        return norm(x - self.prox(x - self.gradient(self.misfit(x)), 1.0)[0])


def instance(row: Row, side: int, seed: int) -> Instance:
    """The signal has side² entries. The image has as many, but at most 256² at the paper's size."""
    rng = np.random.default_rng(seed)
    if row.kind == "deblur":
        return _deblurring(row.setting, side // 2 if side >= PAPER_SIDE else side, rng)
    n, share = side**2, (side / PAPER_SIDE) ** 2
    if row.kind == "l1":
        support = rng.choice(n, n // 40, replace=False)
    elif row.kind == "scattered":
        support = rng.choice(n, round(GROUP * row.setting * share), replace=False)
    else:
        chosen = rng.choice(n // GROUP, max(1, round(row.setting * share)), replace=False)
        support = (GROUP * chosen[:, None] + np.arange(GROUP)).ravel()
    signal = np.zeros(n)
    signal[support] = rng.choice([-1, 1], support.size) * 10 ** (row.level * rng.random(support.size) / 20)
    A = im.dct(n, np.sort(rng.choice(n, n // 8, replace=False)))
    nu, freedom, c, group = (0.25, 4, row.setting, 1) if row.kind == "l1" else (0.2, 5, 0.1, GROUP)
    b = A @ signal + 0.1 * rng.standard_t(freedom, n // 8)
    lam = c * float(np.abs(A.T @ (2 * b / (nu + b * b))).max())
    return Instance(A, b, nu, lam, A.T @ b, 1e-5, group)


def _deblurring(lam: float, side: int, rng: np.random.Generator) -> Instance:
    from skimage import data, transform

    image = transform.resize_local_mean(data.camera().astype(float), (side, side), preserve_range=True)
    A = im.gaussian_blur(image.shape, 4.0, 9)
    b = (A @ image).ravel() + 1e-3 * rng.standard_t(1, image.size)
    return Instance(A, b, 1.0, lam, b, 1e-4, W=im.wavelet(image.shape, "haar", 4))
