"""The cone of matrices whose symmetric part is positive semidefinite."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import (
    Array,
    Index,
    PerEntry,
    norm,
)
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas
from irpnm_atoms.last_result import LastResult
from irpnm_atoms.penalties.base import SLACK, Penalty
from irpnm_atoms.penalties.merge import SeparableSum
from irpnm_atoms.spectral import EigenForm, ramp_slopes, symmetric_part
from irpnm_atoms.symmetric import LowRank, Symmetric

_LARGEST_BATCHED = 8  # in order; the Jacobian of a batch holds order⁴/2 numbers for each matrix


class PSDCone(Penalty):
    formulas = Formulas(
        "indicator of U + Uᵀ ⪰ 0",
        r"\iota_{\succeq 0}(U)",
        prox="V with the negative eigenvalues of its symmetric part set to 0",
        conjugate="indicator of Y = Yᵀ ⪯ 0",
    )
    lower_bound = 0.0
    homogeneous = True
    indicator = True

    def __init__(self, order: int) -> None:
        self.order, self.size = order, order * order
        self._eigh = LastResult(self._decompose)

    def _decompose(self, v: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(symmetric_part(v, self.order))

    def value(self, u: Array) -> float:
        smallest = np.linalg.eigvalsh(symmetric_part(u, self.order))[0]
        return 0.0 if smallest >= -SLACK * norm(u) else math.inf

    def prox(self, v: Array, step: PerEntry) -> Array:
        values, basis = self._eigh(v)
        if values[0] >= 0:
            return v.copy()
        kept, matrix = basis[:, values > 0], v.reshape(basis.shape)
        positive = symmetric_part((kept * values[values > 0]) @ kept.T, self.order)
        return (positive + (matrix - matrix.T) / 2).ravel()

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        values, basis = self._eigh(v)
        return EigenForm(basis, ramp_slopes(values), 1.0)

    def conjugate(self, y: Array) -> float:
        skew = y - symmetric_part(y, self.order).ravel()
        return self.value(-y) if norm(skew) <= SLACK * norm(y) else math.inf

    def conic(self, u: Rows, cones: Cones) -> float:
        cones.semidefinite(u, self.order)
        return 0.0

    def merge_key(self) -> Hashable | None:
        return (PSDCone, self.order) if self.order <= _LARGEST_BATCHED else None

    @classmethod
    def concatenate(cls, functions: Sequence[Any]) -> PSDCones:
        return PSDCones(functions[0].order, len(functions))


class PSDCones(Penalty):
    """Consecutive small matrices of one order, decomposed in one call."""

    formulas = PSDCone.formulas
    lower_bound = 0.0
    homogeneous = True
    indicator = True

    def __init__(self, order: int, count: int) -> None:
        self.order, self.shape, self.size = order, (count, order, order), count * order * order
        self._eigh = LastResult(self._decompose)

    def _decompose(self, v: Array) -> tuple[Array, Array]:
        matrices = np.nan_to_num(v).reshape(self.shape)
        return np.linalg.eigh((matrices + matrices.mT) / 2)

    def value(self, u: Array) -> float:
        sizes = np.linalg.norm(u.reshape(self.shape), axis=(1, 2))
        return 0.0 if np.all(self._eigh(u)[0][:, 0] >= -SLACK * sizes) else math.inf

    def prox(self, v: Array, step: PerEntry) -> Array:
        (values, bases), matrices = self._eigh(v), v.reshape(self.shape)
        positive = (bases * values.clip(0.0)[:, None]) @ bases.mT
        projected = (positive + positive.mT) / 2 + (matrices - matrices.mT) / 2
        return np.where(values[:, :1, None] >= 0, matrices, projected).ravel()

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        """Its eigenvectors are the symmetrised products of two eigenvectors of a matrix."""
        (values, bases), (i, j), length = self._eigh(v), np.triu_indices(self.order), self.order**2
        total = np.abs(values[:, i]) + np.abs(values[:, j])
        losses = 1 - (values[:, i].clip(0.0) + values[:, j].clip(0.0)) / np.where(total > 0, total, 1.0)
        matrix, pair = np.nonzero(losses)
        products = bases[matrix, :, i[pair], None] * bases[matrix, :, j[pair]][:, None]
        vectors = (products + products.mT) * np.where(i == j, 0.5, math.sqrt(0.5))[pair, None, None]
        stored = (
            vectors.ravel(),
            (matrix[:, None] * length + np.arange(length)).ravel(),
            length * np.arange(pair.size + 1),
        )
        return _Orthonormal(
            np.ones(self.size), sp.csc_array(stored, shape=(self.size, pair.size)), -losses[matrix, pair]
        )

    def conjugate(self, y: Array) -> float:
        return 0.0 if norm(self.prox(y, 1.0)) <= SLACK * norm(y) else math.inf

    def groups(self) -> Array:
        return np.arange(self.size) // self.order**2

    def take(self, index: Index) -> Penalty:
        chosen = np.arange(self.size)[index]
        whole = PSDCones(self.order, chosen.size // self.order**2)
        if np.all(np.diff(chosen) > 0):
            return whole
        return SeparableSum(chosen.size, [(np.argsort(chosen), whole)])

    def conic(self, u: Rows, cones: Cones) -> float:
        cones.semidefinite(u, self.order)
        return 0.0


class _Orthonormal(LowRank):
    """A multiple of the identity, changed along orthonormal columns."""

    def map_eigenvalues(self, function: Callable[[Array], Array]) -> Symmetric:
        base = function(self.base)
        return _Orthonormal(base, self.factor, function(self.base[0] + self.weights) - base[0])
