"""The minimax concave penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import (
    Array,
    PerEntry,
)
from irpnm_atoms.errors import require_nonnegative, require_positive
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.folded import FoldedConcave


@dataclass(frozen=True, eq=False)
class MCP(FoldedConcave):
    lam: PerEntry = 1.0
    gamma: PerEntry = 3.0

    formulas = Formulas(
        "Σ λ|u| − u²/(2γ) where |u| ≤ γλ, else γλ²/2",
        r"\sum_i \operatorname{mcp}_{\lambda, \gamma}(u_i)",
        prox="sign v · min(|v|, max(0, |v| − tλ)/(1 − t/γ))",
    )

    def validate(self) -> None:
        require_nonnegative("lam", self.lam)
        require_positive("gamma", self.gamma)

    @property
    def initial_slope(self) -> PerEntry:
        return self.lam

    @property
    def concavity(self) -> PerEntry:
        return (self.lam > 0) / self.gamma

    def entry_values(self, u: Array) -> Array:
        lost = self.slope_lost(np.abs(u))
        return self.gamma * lost * (self.lam - lost / 2)

    def slope_lost(self, size: Array) -> Array:
        return np.minimum(size / self.gamma, self.lam)

    def bend(self, size: Array) -> Array:
        return (size < self.gamma * self.lam) / self.gamma

    def shrink(self, size: Array, step: PerEntry) -> Array:
        return np.minimum(size, np.maximum(size - step * self.lam, 0.0) / (1 - step * self.concavity))
