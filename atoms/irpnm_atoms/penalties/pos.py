"""The sum of the positive parts."""

from __future__ import annotations

from dataclasses import dataclass

from irpnm_atoms.arrays import (
    PerEntry,
)
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.piecewise_linear import PiecewiseLinear


@dataclass(frozen=True, eq=False)
class Pos(PiecewiseLinear):
    formulas = Formulas(
        "Σ max(0, u)", r"\sum_i \max(0, u_i)", prox="v − clip(v, 0, t)", conjugate="indicator of 0 ≤ y ≤ 1"
    )

    def sides(self) -> tuple[PerEntry, PerEntry]:
        return 0.0, 1.0
