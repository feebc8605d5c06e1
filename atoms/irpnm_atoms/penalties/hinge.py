"""The hinge loss of the support vector machine."""

from __future__ import annotations

from dataclasses import dataclass

from irpnm_atoms.arrays import (
    PerEntry,
)
from irpnm_atoms.function import Formulas
from irpnm_atoms.labels import Labelled
from irpnm_atoms.penalties.piecewise_linear import PiecewiseLinear


@dataclass(frozen=True, eq=False)
class Hinge(Labelled, PiecewiseLinear):
    formulas = Formulas(
        "Σ max(0, 1 − y·u)",
        r"\sum_i \max(0, 1 - y_i u_i)",
        prox="v + y·clip(1 − y·v, 0, t)",
        conjugate="Σ y·s on −1 ≤ y·s ≤ 0, at the slope s",
    )

    @property
    def kink(self) -> PerEntry:
        return self.y

    def sides(self) -> tuple[PerEntry, PerEntry]:
        return (-1 - self.y) / 2, (1 - self.y) / 2
