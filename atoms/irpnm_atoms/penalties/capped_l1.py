"""The l1 norm with each term capped."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.errors import require_positive
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.global_prox import Sparsifier


@dataclass(frozen=True, eq=False)
class CappedL1(Sparsifier):
    c: PerEntry = 1.0

    formulas = Formulas(
        "Σ wᵢ min(|uᵢ|, c)", r"\sum_i w_i \min(|u_i|, c)", prox="the better of v and v − clip(v, −t·w, t·w)"
    )
    weak_convexity = math.inf

    def validate(self) -> None:
        require_positive("c", self.c)

    def entry_values(self, u: Array) -> Array:
        return np.minimum(np.abs(u), self.c)

    def local_minimisers(self, v: Array, step: PerEntry) -> Iterable[PerEntry]:
        return v - v.clip(-step, step), v

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        return np.sign(x) * (np.abs(x) < self.c), np.where(x == 0, np.inf, 0.0)
