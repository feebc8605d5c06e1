"""The largest absolute value."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from irpnm_atoms.arrays import (
    Array,
    PerEntry,
    Shape,
)
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.box import Box
from irpnm_atoms.penalties.thresholds import averaging, l1_threshold
from irpnm_atoms.symmetric import Diagonal, Symmetric


@dataclass(frozen=True, eq=False)
class NormInf(Penalty):
    size: int
    weight: float = 1.0

    formulas = Formulas(
        "max |u|",
        r"\lVert u \rVert_\infty",
        prox="v less its projection on the l1 ball of radius t",
        conjugate="indicator of ‖y‖₁ ≤ 1",
    )
    lower_bound = 0.0
    homogeneous = True
    absolute = True
    coercive = True

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> NormInf:
        return cls(math.prod(shape))

    def value(self, u: Array) -> float:
        return self.weight * float(np.abs(u).max())

    def prox(self, v: Array, step: PerEntry) -> Array:
        cap = l1_threshold(np.abs(v), 1.0, step * self.weight)
        return v.clip(-cap, cap)

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        cap = l1_threshold(np.abs(v), 1.0, step * self.weight)
        if cap == 0:
            return Diagonal(np.zeros(self.size))
        capped = np.flatnonzero(np.abs(v) >= cap)
        return averaging(1.0 * (np.abs(v) < cap), capped, np.zeros_like(capped), np.sign(v[capped]))

    def dual_norm(self, y: Array) -> float:
        return float(np.abs(y).sum()) / self.weight

    def ball(self, level: float) -> Penalty:
        return Box(self.size, -level / self.weight, level / self.weight)

    def scaled(self, factor: float) -> NormInf:
        return replace(self, weight=factor * self.weight)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        bound = cones.fresh(1)
        cones.nonnegative(Rows.stack([bound - u, bound + u]))
        return self.weight * bound
