"""The loss of logistic regression."""

from dataclasses import dataclass

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.labels import Labelled
from irpnm_atoms.smooth.base import EntrywiseSmooth
from irpnm_atoms.smooth.logistic import sigmoid, sigmoid_slope, softplus


@dataclass(frozen=True, eq=False)
class LogisticLoss(Labelled, EntrywiseSmooth):
    formulas = Formulas(
        "Σ log(1 + e^(−y·u))",
        r"\sum_i \log(1 + e^{-y_i u_i})",
        gradient="−y·σ(−y·u)",
        hessian="σ(u)σ(−u)",
        conjugate="Σ p log p + (1 − p) log(1 − p) on 0 ≤ p ≤ 1, with p = −y·s at the slope s",
    )
    convex = True
    lower_bound = 0.0

    def entry_values(self, u: Array) -> Array:
        return softplus(-self.y * u)

    def first(self, u: Array) -> Array:
        flipped = -self.y
        return flipped * sigmoid(flipped * u)

    def second(self, u: Array) -> PerEntry:
        return sigmoid_slope(u)

    def tails(self) -> Tails:
        return self.weighted_tails((1 + self.y) / 2, (1 - self.y) / 2, fades=(True, True))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(0.25)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return self.weights * losses.log_add_exps(-self.y * u, 0.0, cones)
