"""The log-sum penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import (
    Array,
    PerEntry,
)
from irpnm_atoms.errors import require_positive
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.folded import FoldedConcave


@dataclass(frozen=True, eq=False)
class LogSum(FoldedConcave):
    eps: PerEntry = 1.0

    formulas = Formulas(
        "Σ log(1 + |u|/ε)",
        r"\sum_i \log(1 + |u_i|/\varepsilon)",
        prox="0 up to |v| = t/ε, then sign v · (|v| − ε + √((|v| + ε)² − 4t))/2",
    )

    def validate(self) -> None:
        require_positive("eps", self.eps)

    @property
    def initial_slope(self) -> PerEntry:
        return 1 / self.eps

    @property
    def concavity(self) -> PerEntry:
        return self.eps**-2.0

    @property
    def coercive(self) -> bool:
        return bool(np.all(self.weights > 0))

    def entry_values(self, u: Array) -> Array:
        return np.log1p(np.abs(u) / self.eps)

    def slope_lost(self, size: Array) -> Array:
        return size / (self.eps * (self.eps + size))

    def bend(self, size: Array) -> Array:
        return (self.eps + size) ** -2.0

    def shrink(self, size: Array, step: PerEntry) -> Array:
        # The larger root of x² − gap·x − excess, by whichever form does not cancel.
        gap, excess = size - self.eps, size * self.eps - step
        half = (np.abs(gap) + np.sqrt(np.maximum(gap * gap + 4 * excess, 0.0))) / 2
        return np.where(gap >= 0, half, np.maximum(excess, 0.0) / np.where(half > 0, half, 1.0))
