"""The sum of the singular values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from irpnm_atoms.arrays import (
    Array,
    PerEntry,
    Shape,
)
from irpnm_atoms.errors import ModelError
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.last_result import LastResult
from irpnm_atoms.penalties.sublevel import Sublevel
from irpnm_atoms.penalties.thresholds import l1_threshold
from irpnm_atoms.spectral import SingularForm, ramp_slopes
from irpnm_atoms.symmetric import Symmetric


class NuclearNorm(Penalty):
    formulas = Formulas(
        "the sum of the singular values of U",
        r"\lVert U \rVert_*",
        prox="soft thresholding of the singular values",
        conjugate="indicator of ‖Y‖₂ ≤ 1, the spectral norm",
    )
    lower_bound = 0.0
    homogeneous = True
    coercive = True

    def __init__(self, shape: Shape, weight: float = 1.0) -> None:
        self.shape, self.weight, self.size = shape, weight, math.prod(shape)
        self._svd = LastResult(self._decompose)

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> NuclearNorm:
        if len(shape) != 2:
            raise ModelError(f"nuclear_norm needs a matrix, but its argument has shape {shape}.")
        return cls(shape)

    def _decompose(self, v: Array) -> tuple[Array, Array, Array]:
        return np.linalg.svd(v.reshape(self.shape), full_matrices=False)

    def _singular_values(self, u: Array) -> Array:
        return np.linalg.svd(u.reshape(self.shape), compute_uv=False)

    def value(self, u: Array) -> float:
        return self.weight * float(self._singular_values(u).sum()) if np.isfinite(u).all() else math.inf

    def prox(self, v: Array, step: PerEntry) -> Array:
        left, values, right = self._svd(v)
        kept = values > step * self.weight
        return ((left[:, kept] * (values[kept] - step * self.weight)) @ right[kept]).ravel()

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        left, values, right = self._svd(v)
        excess = values - step * self.weight
        shrunk, floored = np.maximum(excess, 0.0), np.maximum(values, np.finfo(float).tiny)
        odd = (shrunk[:, None] + shrunk) / (floored[:, None] + floored)
        return SingularForm(left, right.T, ramp_slopes(excess), odd, shrunk / floored)

    def dual_norm(self, y: Array) -> float:
        return float(self._singular_values(y)[0]) / self.weight

    def ball(self, level: float) -> Penalty:
        return _NuclearBall(self, level)

    def step_to(self, v: Array, level: float) -> float:
        """The step whose prox has this value."""
        return l1_threshold(self._svd(v)[1], self.weight, level)

    def scaled(self, factor: float) -> NuclearNorm:
        return NuclearNorm(self.shape, factor * self.weight)


class _NuclearBall(Sublevel):
    penalty: NuclearNorm

    def multiplier(self, v: Array) -> float:
        return self.penalty.step_to(v, self.level)
