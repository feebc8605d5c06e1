"""The splitting with the true, uneven D of a blur, where the majorant max(D)·AᵀA would be far too stiff.

Each w = A(y − x) becomes a variable of its own, with the weight ρ = mean(D). The prox of ½wᵀDw is
entrywise, and the projection that ties w to y needs (I + γρAᵀA)⁻¹, which the spectrum gives.
"""

from __future__ import annotations

import math

import numpy as np

from irpnm_atoms.arrays import Array, norm
from irpnm_backends.inner.douglas_rachford.window import Model, Pair, Window
from irpnm_backends.inner.subproblem import Subproblem
from irpnm_backends.linalg.diagonalised import diagonalise


class LiftedModel(Model):
    def __init__(self, subproblem: Subproblem) -> None:
        parts = subproblem.curvature.parts
        curvature = diagonalise(parts, np.mean)
        assert curvature is not None
        super().__init__(subproblem, curvature, single_precision=False)
        self.parts = [(self.rotate(A), D.diagonal(), float(D.diagonal().mean())) for A, D in parts]
        self.parts = [part for part in self.parts if part[2] > 0]
        self.zetas: list[Array] = []  # for each w, what z is for y

    def window(self, pair: Pair, step: float) -> Window:
        self.zetas = self.zetas or [(1 + D / rho) * A.apply(pair.y - self.x) for A, D, rho in self.parts]
        return LiftedWindow(self, pair, step)

    def times(self, d: Array) -> Array:
        return sum((A.adjoint(D * A.apply(d)) for A, D, _ in self.parts), np.zeros(d.size))


class LiftedWindow(Window):
    model: LiftedModel

    def __init__(self, model: LiftedModel, pair: Pair, step: float) -> None:
        super().__init__(model, pair, step)
        self._offset, self._move = np.zeros((2, pair.y.size))
        self._shares = [rho / (rho + D) for _, D, rho in model.parts]

    def advance(self) -> float:
        model = self.model
        rows = [
            (A, rho, z, share * z)
            for (A, _, rho), z, share in zip(model.parts, model.zetas, self._shares, strict=True)
        ]
        y = self._prox(self._offset)
        move = y - self._z - self.step * model.gradient
        for A, rho, zeta, w in rows:
            move += A.adjoint(self.step * rho * (2 * w - zeta))
        d = y - model.x
        self._subtract_image(move + d, move)
        self._relax(move, self._move)
        self._move = move
        self._offset += self._relaxation * move
        square = norm(move) ** 2
        for A, rho, zeta, w in rows:
            gap = A.apply(d + move) - w
            zeta += self._relaxation * gap
            square += self.step * rho * norm(gap) ** 2
        return math.sqrt(square) / self.step
