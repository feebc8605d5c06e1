"""The total variation of a vector or an image."""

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
from irpnm_atoms.grouping import AxisPartition
from irpnm_atoms.last_result import LastResult
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.axes import differences, read_axes
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Matrix
from irpnm_atoms.maps.stencil import inner_gradient
from irpnm_atoms.penalties.base import SLACK, Penalty
from irpnm_atoms.penalties.denoising import Denoiser
from irpnm_atoms.penalties.group_norm import GroupNorm
from irpnm_atoms.penalties.norm1 import Norm1
from irpnm_atoms.penalties.thresholds import averaging
from irpnm_atoms.penalties.unfolded import Unfolded
from irpnm_atoms.symmetric import Symmetric


class TotalVariation(Penalty):
    """Σ|xᵢ₊₁ − xᵢ|. For an array, `build` returns a norm of its differences."""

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
        size, given = math.prod(shape), constants.get("axes")
        if size < 2:
            raise ModelError(f"tv needs two or more entries, but its argument has shape {shape}.")
        axes = tuple(axis for axis in sorted(read_axes(shape, given)) if shape[axis] > 1)
        if not axes:
            raise ModelError(f"There is only one entry along axes={given!r} of the shape {shape}.")
        if size == shape[axes[0]]:
            return cls(size)
        if not constants.get("isotropic", True):
            every = algebra.stack([differences(shape, axis, 1) for axis in axes])
            return AnisotropicVariation(Norm1(every.shape[0]), every)
        gradient = inner_gradient(shape, axes)
        points = math.prod(shape[axis] - 1 for axis in axes)
        return ImageVariation(GroupNorm(AxisPartition(1, gradient.shape[0] // points, points)), gradient)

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
        return Norm1(self.size - 1, weights=self.weight), Matrix(differences((self.size,), 0, 1).matrix())


class ImageVariation(Unfolded):
    """The isotropic variation: at each point, the norm of the differences in all directions and channels."""

    formulas = TotalVariation.formulas._replace(prox="", conjugate="")


class AnisotropicVariation(Unfolded):
    formulas = Formulas("Σ |uᵢ − uⱼ| over all neighbours i, j", TotalVariation.formulas.latex)
