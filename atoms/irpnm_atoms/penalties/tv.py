"""The total variation of a vector or an image."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import (
    Array,
    PerEntry,
    Shape,
)
from irpnm_atoms.errors import ModelError
from irpnm_atoms.function import Formulas
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Matrix
from irpnm_atoms.penalties.base import SLACK, Penalty
from irpnm_atoms.penalties.denoising import Denoiser
from irpnm_atoms.penalties.group_norm import GroupNorm
from irpnm_atoms.penalties.grouping import AxisPartition
from irpnm_atoms.penalties.last_result import LastResult
from irpnm_atoms.penalties.norm1 import Norm1
from irpnm_atoms.penalties.thresholds import averaging
from irpnm_atoms.penalties.unfolded import Unfolded
from irpnm_atoms.symmetric import Symmetric


class TotalVariation(Penalty):
    """Σ|xᵢ₊₁ − xᵢ|. For an image, `build` returns an ImageVariation."""

    formulas = Formulas(
        "Σ |uᵢ₊₁ − uᵢ|; for an image, Σ ‖(u[i+1, j] − u[i, j], u[i, j+1] − u[i, j])‖",
        r"\operatorname{TV}(u)",
        prox="for a vector, exact in linear time, by an active set or dynamic programming",
        conjugate="for a vector, indicator of Σ y = 0 and |cumsum y| ≤ 1",
    )
    lower_bound = 0.0
    homogeneous = True
    fused = True

    def __init__(self, size: int, weight: float = 1.0) -> None:
        self.size, self.weight = size, weight
        self._denoised = LastResult(Denoiser())

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> Penalty:
        size = math.prod(shape)
        if size < 2 or len(shape) > 2:
            raise ModelError(
                f"tv needs a vector or a matrix of two or more entries, but its argument has shape {shape}."
            )
        if size == max(shape):
            return cls(size)
        entries = np.arange(size).reshape(shape)
        starts = np.tile(entries[:-1, :-1].ravel(), 2)
        ends = np.append(entries[:-1, 1:], entries[1:, :-1])
        return ImageVariation(
            GroupNorm(AxisPartition(1, 2, ends.size // 2)), _differences(starts, ends, size)
        )

    def value(self, u: Array) -> float:
        return self.weight * float(np.abs(np.diff(u)).sum())

    def prox(self, v: Array, step: PerEntry) -> Array:
        return self._denoised(v, step * self.weight).copy()

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        x = self._denoised(v, step * self.weight)
        runs = np.cumsum(np.diff(x, prepend=x[0]) != 0)
        return averaging(np.zeros(self.size), np.arange(self.size), runs, np.ones(self.size))

    def dual_norm(self, y: Array) -> float:
        sums = np.abs(np.cumsum(y))
        return float(sums[:-1].max()) / self.weight if sums[-1] <= SLACK * np.abs(y).sum() else math.inf

    def scaled(self, factor: float) -> TotalVariation:
        return TotalVariation(self.size, factor * self.weight)

    def unfold(self) -> tuple[Penalty, Operator]:
        starts = np.arange(self.size - 1)
        return Norm1(starts.size, weights=self.weight), _differences(starts, starts + 1, self.size)


class ImageVariation(Unfolded):
    """The isotropic variation: all horizontal differences, then all vertical ones, normed in pairs."""

    formulas = TotalVariation.formulas._replace(prox="", conjugate="")


def _differences(starts: Array, ends: Array, size: int) -> Operator:
    rows = starts.size
    stored = np.tile([-1.0, 1.0], rows), np.column_stack([starts, ends]).ravel(), 2 * np.arange(rows + 1)
    return Matrix(sp.csr_array(stored, shape=(rows, size)))
