"""The quadratic form of a dense or sparse matrix."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import EPS, Array, Explicit, PerEntry, Shape, norm
from irpnm_atoms.errors import ModelError
from irpnm_atoms.function import Formulas
from irpnm_atoms.smooth.base import Smooth
from irpnm_atoms.symmetric import Diagonal, Stored, Symmetric

# A covariance of low rank has eigenvalues of either sign at about this size, relative to its diagonal.
_ROUNDING = 1e-10


class QuadForm(Smooth):
    """uᵀPu, held as its Hessian P + Pᵀ."""

    formulas = Formulas(
        "uᵀPu", r"u^\top P u", gradient="(P + Pᵀ)u", hessian="P + Pᵀ", conjugate="yᵀ(P + Pᵀ)⁻¹y/2, for P ≻ 0"
    )
    quadratic = True

    def __init__(self, curvature: Explicit) -> None:
        self.curvature, self.size = curvature, curvature.shape[0]

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> QuadForm:
        size, matrix = math.prod(shape), constants["P"]
        if size == 1 and np.ndim(matrix) == 0:
            matrix = np.reshape(matrix, (1, 1))
        if size != max(shape, default=1) or np.shape(matrix) != (size, size):
            raise ModelError(
                f"quad_form needs a vector of n entries and an n × n matrix P, "
                f"but their shapes are {shape} and {np.shape(matrix)}."
            )
        curvature = matrix + matrix.T
        return cls(sp.csr_array(curvature) if sp.issparse(curvature) else curvature)

    def value(self, u: Array) -> float:
        return float(u @ self.gradient(u)) / 2

    def gradient(self, u: Array) -> Array:
        return self.curvature @ u

    def hessian(self, u: Array) -> Symmetric:
        return self._hessian

    @cached_property
    def _hessian(self) -> Symmetric:
        diagonal = self.curvature.diagonal()
        if (self.curvature != 0).sum() == np.count_nonzero(diagonal):
            return Diagonal(diagonal)
        return Stored(self.curvature)

    def negated(self) -> QuadForm:
        return self._negated

    @cached_property
    def _negated(self) -> QuadForm:
        return QuadForm(-self.curvature)

    @cached_property
    def convex(self) -> bool:
        return _definite(self.curvature, _ROUNDING + self.size**2 * EPS / 100)

    @cached_property
    def concave(self) -> bool:
        return bool((self.curvature.diagonal() <= 0).all()) and self._negated.convex

    @cached_property
    def coercive(self) -> bool:
        return self.convex and _definite(self.curvature, -_ROUNDING)

    @property
    def lower_bound(self) -> float:
        return 0.0 if self.convex else -math.inf

    @property
    def upper_bound(self) -> float:
        return 0.0 if self.concave else math.inf

    def typical_curvature(self, u: Array) -> PerEntry:
        diagonal = np.abs(self.curvature.diagonal())
        return diagonal if self.convex else np.maximum(diagonal, np.sqrt((self.curvature**2).sum(axis=1)))

    def recession(self, d: Array) -> float:
        image, rounding = self.curvature @ d, 1e-12 * (abs(self.curvature) @ np.abs(d))
        if norm(image) <= norm(rounding):
            return 0.0
        return -math.inf if d @ image < -100 * (np.abs(d) @ rounding) else math.inf


def _definite(matrix: Explicit, shift: float) -> bool:
    """Whether the matrix, scaled to a unit diagonal, is positive definite once shift·I is added."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any():
        return False
    if not diagonal.all() and (shift < 0 or abs(matrix[np.flatnonzero(diagonal == 0)]).sum() > 0):
        return False
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    if (scale * (abs(matrix) @ scale)).max() < 2 + shift:
        return True  # diagonally dominant
    if sp.issparse(matrix):
        return _sparse_definite(matrix * scale * scale[:, None] + shift * sp.eye_array(scale.size))
    scaled = matrix * scale
    scaled *= scale[:, None]
    scaled.flat[:: scale.size + 1] += shift
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return False
    return True


def _sparse_definite(matrix: Explicit) -> bool:
    """Elimination without row exchanges has positive pivots exactly for definite matrices."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
