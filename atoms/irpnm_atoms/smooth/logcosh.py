"""The logarithm of the hyperbolic cosine."""

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth
from irpnm_atoms.smooth.logistic import sigmoid_slope


@dataclass(frozen=True, eq=False)
class LogCosh(EntrywiseSmooth):
    formulas = Formulas(
        "Σ log cosh u",
        r"\sum_i \log\cosh u_i",
        gradient="tanh u",
        hessian="1 − tanh² u",
        conjugate="Σ y·artanh y + ½ log(1 − y²) on |y| ≤ 1",
    )
    convex = True
    lower_bound = 0.0

    def entry_values(self, u: Array) -> Array:
        # cosh u = 1 + 2 sinh²(u/2) keeps the digits near zero, and beyond 20 the function is a line.
        size = np.abs(u)
        near = np.minimum(size, 20.0)
        return np.log1p(2 * np.sinh(near / 2) ** 2) + (size - near)

    def first(self, u: Array) -> Array:
        return np.tanh(u)

    def second(self, u: Array) -> PerEntry:
        return 4 * sigmoid_slope(2 * u)

    def tails(self) -> Tails:
        return self.weighted_tails(1.0, 1.0, fades=(True, True))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(1 / np.maximum(np.abs(u), 1.0))

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return self.weights * (losses.log_add_exps(u, -u, cones) - np.log(2))
