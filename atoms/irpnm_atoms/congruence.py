"""The Hessian of log det, whose products and inverse need no eigenvalues."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.spectral import EigenForm
from irpnm_atoms.symmetric import Symmetric

_SINGLE_RANGE = 1e8


class Invertible(Symmetric):
    """Its inverse costs about as much as a product, and so preconditions systems with its submatrices."""

    @abstractmethod
    def solve(self, v: Array) -> Array:
        """The pseudo-inverse times v."""


class Congruence(EigenForm, Invertible):
    """H ↦ factor·WSW, where S is the symmetric part of H, and W the inverse of the definite matrix X."""

    skew = 0.0

    def __init__(self, W: Array, X: Array, factor: float = 1.0) -> None:
        self.W, self.X, self.factor = W, X, factor
        self.order, self.size = len(W), W.size

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        # W's largest eigenvalues, which matter most, stay accurate however badly X is scaled.
        return np.linalg.eigh(self.W)

    @property
    def basis(self) -> Array:  # type: ignore[override]
        return self._spectrum[1]

    @cached_property
    def omega(self) -> Array:  # type: ignore[override]
        values = np.abs(self._spectrum[0])
        return self.factor * np.outer(values, values)

    @cached_property
    def _single(self) -> tuple[Array, Array] | None:
        """W and X for products with float32 vectors, if their squares are in its range."""
        safe = max(self.W.diagonal().max(), self.X.diagonal().max()) < _SINGLE_RANGE
        return (self.W.astype(np.float32), self.X.astype(np.float32)) if safe else None

    def _between(self, inverse: bool, v: Array) -> Array:
        side = ((v.dtype == np.float32 and self._single) or (self.W, self.X))[inverse]
        product = side @ v.reshape(side.shape) @ side
        return (product + product.T).ravel()

    def apply(self, v: Array) -> Array:
        return float(self.factor / 2) * self._between(False, v)

    def solve(self, v: Array) -> Array:
        return float(0.5 / self.factor) * self._between(True, v)

    def diagonal(self) -> Array:
        return (self.factor / 2) * (np.outer(self.W.diagonal(), self.W.diagonal()) + self.W**2).ravel()

    def affine(self, shift: float, factor: float) -> Symmetric:
        if shift or not factor:
            return super().affine(shift, factor)
        return Congruence(self.W, self.X, factor * self.factor)
