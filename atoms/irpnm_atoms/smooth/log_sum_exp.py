"""The logarithm of a sum of exponentials."""

from __future__ import annotations

from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, Shape
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas
from irpnm_atoms.smooth.base import ScaledSmooth, Smooth
from irpnm_atoms.smooth.softmax_loss import SoftmaxLoss


def log_sum_exp(rows: Array) -> Array:
    top = rows.max(axis=1)
    return top + np.log(np.exp(rows - top[:, None]).sum(axis=1))


class LogSumExp(SoftmaxLoss):
    """The softmax loss without its linear part, whose Hessian it shares. Each row has a weight."""

    formulas = Formulas(
        "Σᵢ log Σₖ exp U[i, k]",
        r"\sum_i \log \sum_k e^{U_{ik}}",
        gradient="p = softmax(Uᵢ)",
        hessian="diag(p) − ppᵀ for each row",
    )
    lower_bound = -np.inf

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> SoftmaxLoss:
        return super().build(shape, y=np.zeros(shape[:-1]), **constants)

    def scaled(self, factor: float) -> Smooth:
        if factor < 0:
            return ScaledSmooth(self, factor)
        return LogSumExp(self.labels, self.classes, factor * self.weights)

    def value(self, u: Array) -> float:
        return float(self.weights @ log_sum_exp(u.reshape(-1, self.classes)))

    def gradient(self, u: Array) -> Array:
        return (self.weights[:, None] * self._probabilities(u)).ravel()

    def recession(self, d: Array) -> float:
        return float(self.weights @ d.reshape(-1, self.classes).max(axis=1))

    def margins(self) -> None:
        return None

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return self.weights * losses.log_sum_exps(u, np.arange(self.size) // self.classes, cones)
