"""The softplus function, which CVXPY calls logistic."""

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth


@dataclass(frozen=True, eq=False)
class Logistic(EntrywiseSmooth):
    formulas = Formulas(
        "Σ log(1 + eᵘ)",
        r"\sum_i \log(1 + e^{u_i})",
        gradient="σ(u) = 1/(1 + e^(−u))",
        hessian="σ(u)σ(−u)",
        conjugate="Σ y log y + (1 − y) log(1 − y) on 0 ≤ y ≤ 1",
    )
    convex = True
    lower_bound = 0.0

    def entry_values(self, u: Array) -> Array:
        return softplus(u)

    def first(self, u: Array) -> Array:
        return sigmoid(u)

    def second(self, u: Array) -> PerEntry:
        return sigmoid_slope(u)

    def tails(self) -> Tails:
        return self.weighted_tails(0.0, 1.0, fades=(True, True))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(0.25)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return self.weights * losses.log_add_exps(u, 0.0, cones)


def softplus(u: Array) -> Array:
    return np.maximum(u, 0.0) + np.log1p(np.exp(-np.abs(u)))


def sigmoid(u: Array) -> Array:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-u))


def sigmoid_slope(u: Array) -> Array:
    decay = np.exp(-np.abs(u))
    return decay / (1 + decay) ** 2
