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
from irpnm_atoms.last_result import LastResult
from irpnm_atoms.partial_svd import PartialSVD
from irpnm_atoms.penalties.base import Penalty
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

    def __init__(self, shape: Shape, weight: float = 1.0, partial: PartialSVD | None = None) -> None:
        self.shape, self.weight, self.size = shape, weight, math.prod(shape)
        self.partial = partial or PartialSVD(shape)
        self._svd, self._kept = LastResult(self._decompose), LastResult(self._shrink)

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> NuclearNorm:
        if len(shape) != 2:
            raise ModelError(f"nuclear_norm needs a matrix, but its argument has shape {shape}.")
        return cls(shape)

    def _decompose(self, v: Array) -> tuple[Array, Array, Array]:
        return np.linalg.svd(v.reshape(self.shape), full_matrices=False)

    def _shrink(self, v: Array, threshold: float, radius: float) -> tuple[Array, float]:
        """Soft thresholding by at least `threshold` and down to a sum of `radius`, and by how much."""

        def cut(values: Array) -> float:
            return max(threshold, l1_threshold(values, 1.0, radius)) if radius < math.inf else threshold

        kept = self.partial.leading(v, lambda values: int(np.count_nonzero(values > cut(values))))
        amount = cut(kept.values)
        return self.partial.formed(kept._replace(values=kept.values - amount)), amount

    def value(self, u: Array) -> float:
        return self.weight * float(self.partial.values(u).sum()) if np.isfinite(u).all() else math.inf

    def prox(self, v: Array, step: PerEntry) -> Array:
        return self._kept(v, step * self.weight, math.inf)[0].astype(v.dtype)

    def onto_ball(self, v: Array, level: float) -> tuple[Array, float]:
        """The projection, which is only to be read, and the step whose prox it is."""
        x, amount = self._kept(v, 0.0, level / self.weight)
        return (x if amount else v), amount / self.weight

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        left, values, right = self._svd(v)
        excess = values - step * self.weight
        shrunk, floored = np.maximum(excess, 0.0), np.maximum(values, np.finfo(float).tiny)
        odd = (shrunk[:, None] + shrunk) / (floored[:, None] + floored)
        return SingularForm(left, right.T, ramp_slopes(excess), odd, shrunk / floored)

    def dual_norm(self, y: Array) -> float:
        return float(self.partial.values(y)[0]) / self.weight

    def ball(self, level: float) -> Penalty:
        return _NuclearBall(self, level)

    def scaled(self, factor: float) -> NuclearNorm:
        return NuclearNorm(self.shape, factor * self.weight, self.partial)


class _NuclearBall(Sublevel):
    penalty: NuclearNorm

    def multiplier(self, v: Array) -> float:
        return self.penalty.onto_ball(v, self.level)[1]

    def prox(self, v: Array, step: PerEntry) -> Array:
        x, multiplier = self.penalty.onto_ball(v, self.level)
        # The rounding errors of a distant v can be large beside the level.
        excess = self.penalty.value(x) / self.level if multiplier and self.level else 1.0
        return (x / max(excess, 1.0)).astype(v.dtype, copy=False)
