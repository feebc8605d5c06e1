"""The loss of quantile regression."""

from __future__ import annotations

from dataclasses import dataclass

from irpnm_atoms.arrays import (
    PerEntry,
)
from irpnm_atoms.errors import require
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.piecewise_linear import PiecewiseLinear


@dataclass(frozen=True, eq=False)
class Pinball(PiecewiseLinear):
    tau: PerEntry = 0.5

    formulas = Formulas(
        "Σ max(τu, (τ − 1)u)",
        r"\sum_i \max(\tau u_i, (\tau - 1) u_i)",
        prox="v − clip(v, t(τ − 1), tτ)",
        conjugate="indicator of τ − 1 ≤ y ≤ τ",
    )

    def validate(self) -> None:
        require("tau", self.tau, (self.tau >= 0) & (self.tau <= 1), "between 0 and 1")

    def sides(self) -> tuple[PerEntry, PerEntry]:
        return self.tau - 1, self.tau
