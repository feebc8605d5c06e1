"""The logarithm of the determinant of a matrix's symmetric part."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from irpnm_atoms.arrays import EPS, Array, PerEntry, Shape
from irpnm_atoms.congruence import Congruence
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.errors import ModelError
from irpnm_atoms.function import Formulas
from irpnm_atoms.last_result import LastResult
from irpnm_atoms.smooth.base import ScaledSmooth, Smooth
from irpnm_atoms.spectral import symmetric_part
from irpnm_atoms.symmetric import Symmetric


class NegativeLogDet(Smooth):
    """The barrier of the cone of positive definite matrices."""

    convex = True
    full_domain = False

    def __init__(self, order: int) -> None:
        self.order, self.size = order, order * order
        self._inverse = LastResult(self._invert)

    def value(self, u: Array) -> float:
        try:
            factor = np.linalg.cholesky(symmetric_part(u, self.order))
        except np.linalg.LinAlgError:
            return math.inf
        return -2 * float(np.log(factor.diagonal()).sum())

    def _invert(self, u: Array) -> Array:
        try:
            return symmetric_part(np.linalg.inv(symmetric_part(u, self.order)), self.order)
        except np.linalg.LinAlgError:  # on the edge of the domain
            return np.full((self.order, self.order), np.nan)

    def gradient(self, u: Array) -> Array:
        return -self._inverse(u).ravel()

    def hessian(self, u: Array) -> Symmetric:
        return Congruence(self._inverse(u), symmetric_part(u, self.order))

    def typical_curvature(self, u: Array) -> PerEntry:
        diagonal = np.abs(self._inverse(u).diagonal())
        return np.outer(diagonal, diagonal).ravel()

    def interior(self, u: Array, margin: float) -> Array:
        values, basis = np.linalg.eigh(symmetric_part(u, self.order))
        margin = max(margin, 10 * self.order * EPS * -values[0])
        return u + symmetric_part((basis * np.maximum(margin - values, 0.0)) @ basis.T, self.order).ravel()

    def recession(self, d: Array) -> float:
        values = np.linalg.eigvalsh(symmetric_part(d, self.order))
        return 0.0 if values[0] >= -1e-9 * np.abs(d).max() else math.inf

    def fades(self, d: Array) -> bool:
        return bool(d[:: self.order + 1].sum() > 1e-8 * np.abs(d).max()) and self.recession(d) == 0

    def conic(self, u: Rows, cones: Cones) -> Rows:
        """det X is the largest product of the diagonal of a triangular Z with [[X, Z], [Zᵀ, diag Z]] ⪰ 0."""
        n = self.order
        row, column = np.tril_indices(n)
        triangle = cones.fresh(row.size)
        diagonal = triangle[row == column]
        grid = np.arange(4 * n * n).reshape(2 * n, 2 * n)
        places = np.r_[grid[:n, :n].ravel(), grid[row, n + column], grid.diagonal()[n:]]
        # The cone takes the symmetric part, which halves the block that is given on one side only.
        cones.semidefinite(Rows.stack([u, 2.0 * triangle, diagonal]).sum(places, grid.size), 2 * n)
        return losses.negative_logarithms(diagonal, cones)


class LogDet(ScaledSmooth):
    formulas = Formulas(
        "log det U",
        r"\log\det U",
        gradient="U⁻¹",
        hessian="H ↦ −U⁻¹HU⁻¹",
        conjugate="of −log det: −n − log det(−Y) on Y ≺ 0",
    )

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> LogDet:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ModelError(f"log_det needs a square matrix, but its argument has shape {shape}.")
        return cls(NegativeLogDet(shape[0]), -1.0)

    def value(self, u: Array) -> float:
        return -self.inner.value(u)

    def negated(self) -> Smooth:
        return self.inner
