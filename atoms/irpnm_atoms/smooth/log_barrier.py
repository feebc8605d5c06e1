"""The logarithmic barrier of the positive orthant."""

import math
from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth


@dataclass(frozen=True, eq=False)
class LogBarrier(EntrywiseSmooth):
    formulas = Formulas(
        "−Σ log u",
        r"-\sum_i \log u_i",
        gradient="−1/u",
        hessian="1/u²",
        conjugate="−Σ (1 + log(−y)) on y < 0",
    )
    convex = True
    domain = (0.0, math.inf)

    def entry_values(self, u: Array) -> Array:
        return np.where(u > 0, -np.log(positive(u)), np.inf)

    def first(self, u: Array) -> Array:
        return -1 / positive(u)

    def second(self, u: Array) -> PerEntry:
        return positive(u) ** -2.0

    def tails(self) -> Tails:
        return self.weighted_tails(math.inf, 0.0, fades=(False, True))

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return self.weights * losses.negative_logarithms(losses.counted(u, self.weights), cones)


def positive(u: Array) -> Array:
    """u, kept so far above zero that its logarithm and its inverse square are finite."""
    return np.maximum(u, 1e-140)
