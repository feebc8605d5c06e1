"""Many Euclidean balls as one set."""

from __future__ import annotations

import math

import numpy as np

from irpnm_atoms.arrays import Array, Index, PerEntry
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas
from irpnm_atoms.group_jacobian import GroupJacobian
from irpnm_atoms.grouping import Partition, partition
from irpnm_atoms.penalties.base import SLACK, Penalty
from irpnm_atoms.symmetric import Symmetric


class Balls(Penalty):
    """‖u_k‖ ≤ radii[k] for each group of a partition."""

    formulas = Formulas(
        "indicator of ‖uₖ‖ ≤ rₖ",
        r"\iota_{\lVert u_k \rVert \le r_k}",
        prox="vₖ·min(1, rₖ/‖vₖ‖)",
        conjugate="Σ rₖ‖yₖ‖",
    )
    lower_bound = 0.0
    indicator = True
    absolute = True
    coercive = True

    def __init__(self, parts: Partition, radii: Array) -> None:
        self.parts, self.radii, self.size = parts, radii, parts.size

    def value(self, u: Array) -> float:
        return 0.0 if np.all(self.parts.norms(u) <= (1 + SLACK) * self.radii) else math.inf

    def _shares(self, norms: Array) -> Array:
        return (self.radii / np.maximum(norms, self.radii)).astype(norms.dtype, copy=False)

    def prox(self, v: Array, step: PerEntry) -> Array:
        return self.parts.times(self._shares(self.parts.norms(v)), v)

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        norms = self.parts.norms(v)
        shares, outside = self._shares(norms), norms > self.radii
        directions = self.parts.times(np.divide(1, norms, out=np.zeros_like(norms), where=outside), v)
        return GroupJacobian(self.parts, shares, directions, -shares * outside)

    def conjugate(self, y: Array) -> float:
        return float(self.radii @ self.parts.norms(y))

    def groups(self) -> Array:
        return self.parts.labels

    def take(self, index: Index) -> Balls:
        kept, labels = np.unique(self.parts.labels[index], return_inverse=True)
        return Balls(partition(labels), self.radii[kept])

    def conic(self, u: Rows, cones: Cones) -> float:
        cones.second_order(self.radii, u, self.parts.labels)
        return 0.0
