"""The loss of Poisson regression with a log link."""

import math
from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.errors import require_nonnegative
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth


@dataclass(frozen=True, eq=False)
class Poisson(EntrywiseSmooth):
    y: PerEntry = 1.0

    formulas = Formulas(
        "Σ eᵘ − y·u",
        r"\sum_i e^{u_i} - y_i u_i",
        gradient="eᵘ − y",
        hessian="eᵘ",
        conjugate="Σ (s + y)(log(s + y) − 1) on s ≥ −y, at the slope s",
    )
    convex = True

    def validate(self) -> None:
        require_nonnegative("y", self.y)

    def entry_values(self, u: Array) -> Array:
        return bounded_exp(u) - self.y * u

    def first(self, u: Array) -> Array:
        return bounded_exp(u) - self.y

    def second(self, u: Array) -> PerEntry:
        return bounded_exp(u)

    @property
    def lower_bound(self) -> float:
        return self.total(self.y * (1 - np.log(np.where(self.y > 0, self.y, 1.0))))

    def tails(self) -> Tails:
        return self.weighted_tails(self.y, math.inf, fades=(True, False))

    def typical_curvature(self, u: Array) -> PerEntry:
        # A fitted mean eᵘ lies between its own count and the mean count.
        return self.weighted((self.y + (np.mean(self.y) or 1.0)) / 2)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return self.weights * (losses.exponentials(u, cones) - self.y * u)


def bounded_exp(u: Array) -> Array:
    """eᵘ, and infinity from well before it overflows, so that weights and sums cannot overflow either."""
    return np.exp(np.where(u > 600, np.inf, u))
