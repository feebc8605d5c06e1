"""The cone of matrices whose symmetric part is positive semidefinite."""

from __future__ import annotations

import math

import numpy as np

from irpnm_atoms.arrays import (
    Array,
    PerEntry,
    norm,
)
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.base import SLACK, Penalty
from irpnm_atoms.penalties.last_result import LastResult
from irpnm_atoms.spectral import EigenForm, ramp_slopes, symmetric_part
from irpnm_atoms.symmetric import Symmetric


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
