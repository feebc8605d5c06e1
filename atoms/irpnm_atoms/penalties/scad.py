"""The smoothly clipped absolute deviation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import (
    Array,
    PerEntry,
)
from irpnm_atoms.errors import require, require_nonnegative
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.folded import FoldedConcave


@dataclass(frozen=True, eq=False)
class SCAD(FoldedConcave):
    lam: PerEntry = 1.0
    a: PerEntry = 3.7

    formulas = Formulas(
        "Σ λ|u| up to λ, then (2aλ|u| − u² − λ²)/(2(a − 1)) up to aλ, then (a + 1)λ²/2",
        r"\sum_i \operatorname{scad}_{\lambda, a}(u_i)",
        prox="soft thresholding up to |v| = (1 + t)λ, v from |v| = aλ, and linear between",
    )

    def validate(self) -> None:
        require_nonnegative("lam", self.lam)
        require("a", self.a, self.a > 1, "greater than 1")

    @property
    def initial_slope(self) -> PerEntry:
        return self.lam

    @property
    def concavity(self) -> PerEntry:
        return (self.lam > 0) / (self.a - 1)

    def entry_values(self, u: Array) -> Array:
        size = np.minimum(np.abs(u), self.a * self.lam)
        return self.lam * size - (self.a - 1) * self.slope_lost(size) ** 2 / 2

    def slope_lost(self, size: Array) -> Array:
        return ((size - self.lam) / (self.a - 1)).clip(0.0, self.lam)

    def bend(self, size: Array) -> Array:
        return ((size > self.lam) & (size < self.a * self.lam)) / (self.a - 1)

    def shrink(self, size: Array, step: PerEntry) -> Array:
        soft = np.maximum(size - step * self.lam, 0.0)
        steep = self.lam + (soft - self.lam) / (1 - step * self.concavity)
        return np.minimum(size, np.maximum(soft, steep))
