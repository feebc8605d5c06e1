"""The largest entry."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, Shape
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.base import SLACK, Penalty
from irpnm_atoms.penalties.box import Box
from irpnm_atoms.penalties.thresholds import averaging
from irpnm_atoms.symmetric import Symmetric


@dataclass(frozen=True, eq=False)
class Largest(Penalty):
    size: int
    weight: float = 1.0

    formulas = Formulas(
        "max u",
        r"\max_i u_i",
        prox="min(v, c), with the c that takes t off the entries in all",
        conjugate="indicator of the simplex",
    )
    homogeneous = True

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> Largest:
        return cls(math.prod(shape))

    def value(self, u: Array) -> float:
        return self.weight * float(u.max())

    def _cap(self, v: Array, step: PerEntry) -> float:
        return float(((np.cumsum(-np.sort(-v)) - step * self.weight) / np.arange(1, self.size + 1)).max())

    def prox(self, v: Array, step: PerEntry) -> Array:
        return np.minimum(v, self._cap(v, step))

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        free = v < min(self._cap(v, step), v.max())
        capped = np.flatnonzero(~free)
        return averaging(1.0 * free, capped, np.zeros_like(capped), np.ones(capped.size))

    def conjugate(self, y: Array) -> float:
        return 0.0 if max(-y.min(), abs(y.sum() - self.weight)) <= SLACK * self.weight else math.inf

    def ball(self, level: float) -> Penalty:
        return Box(self.size, -math.inf, level / self.weight)

    def scaled(self, factor: float) -> Largest:
        return replace(self, weight=factor * self.weight)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        bound = cones.fresh(1)
        cones.nonnegative(bound - u)
        return self.weight * bound
