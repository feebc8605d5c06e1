"""Derivatives of functions of eigenvalues and singular values, as structured symmetric matrices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from irpnm_atoms.arrays import Array, Explicit
from irpnm_atoms.memory import require_memory
from irpnm_atoms.symmetric import Symmetric

_EXACT_DIAGONAL_ORDER = 40


def symmetric_part(u: Array, order: int) -> Array:
    matrix = u.reshape(order, order)
    return (matrix + matrix.T) / 2


def ramp_slopes(points: Array) -> Array:
    """The divided differences of max(·, 0) between all pairs of points."""
    rise, size = np.maximum(points, 0.0), np.abs(points)
    total = size[:, None] + size
    return np.divide(rise[:, None] + rise, total, out=np.zeros_like(total), where=total > 0)


class Diagonalised(Symmetric):
    """A map on matrices whose eigenvalues are at hand, in a few arrays."""

    def spectrum(self) -> tuple[Array, ...]:
        raise NotImplementedError

    def with_spectrum(self, *spectrum: Array) -> Symmetric:
        raise NotImplementedError

    def map_eigenvalues(self, function: Callable[[Array], Array]) -> Symmetric:
        return self.with_spectrum(*(function(part.ravel()).reshape(part.shape) for part in self.spectrum()))

    def affine(self, shift: float, factor: float) -> Symmetric:
        return self.map_eigenvalues(lambda values: shift + factor * values)


class EigenForm(Diagonalised):
    """H ↦ Q(Ω ∘ QᵀSQ)Qᵀ + skew·(H − S), where S is the symmetric part of H."""

    def __init__(self, basis: Array, omega: Array, skew: float) -> None:
        self.basis, self.omega, self.skew = basis, omega, skew
        self.order, self.size = len(basis), basis.size

    def spectrum(self) -> tuple[Array, ...]:
        return self.omega, np.array([self.skew])

    def with_spectrum(self, *spectrum: Array) -> Symmetric:
        return EigenForm(self.basis, spectrum[0], float(spectrum[1][0]))

    def smallest_eigenvalue(self) -> float:
        return float(min(self.omega.min(), self.skew if self.order > 1 else np.inf))

    def apply(self, v: Array) -> Array:
        q, part = self.basis, symmetric_part(v, self.order)
        image = symmetric_part(q @ (self.omega * (q.T @ part @ q)) @ q.T, self.order)
        return image.ravel() + self.skew * (v - part.ravel())

    def _pairs(self) -> Array:
        return (self.basis[:, None, :] * self.basis).reshape(self.size, self.order)

    def diagonal(self) -> Array:
        """Large orders leave out a cross term of the off-diagonal entries, which costs order⁴."""
        squares = self.basis**2
        direct = squares @ self.omega @ squares.T
        if self.order <= _EXACT_DIAGONAL_ORDER:
            pairs = self._pairs()
            cross = ((pairs @ self.omega) * pairs).sum(axis=1).reshape(direct.shape)
        else:
            cross = np.diag(direct.diagonal())
        return (direct + cross + self.skew * (1 - np.eye(self.order))).ravel() / 2

    def matrix(self) -> Explicit:
        require_memory(3 * self.entries, f"The derivative of a function of a matrix of order {self.order}")
        pairs, n = self._pairs(), self.order
        products = (pairs @ (self.omega / 2) @ pairs.T).reshape(n, n, n, n)
        result = (products.transpose(0, 2, 1, 3) + products.transpose(0, 2, 3, 1)).reshape(n * n, n * n)
        entries = np.arange(n * n)
        result[entries, entries] += self.skew / 2
        result[entries, entries.reshape(n, n).T.ravel()] -= self.skew / 2
        return result


class SingularForm(Diagonalised):
    """H ↦ U(even ∘ sym C + odd ∘ skew C)Vᵀ with C = UᵀHV, for a thin SVD UΣVᵀ.

    The part of H that the thin factors miss is scaled by `rest`, one number per singular vector.
    """

    def __init__(self, left: Array, right: Array, even: Array, odd: Array, rest: Array) -> None:
        self.left, self.right, self.even, self.odd, self.rest = left, right, even, odd, rest
        self.shape = len(left), len(right)
        self.size = len(left) * len(right)

    def spectrum(self) -> tuple[Array, ...]:
        return self.even, self.odd, self.rest

    def with_spectrum(self, *spectrum: Array) -> Symmetric:
        return SingularForm(self.left, self.right, *spectrum)

    def smallest_eigenvalue(self) -> float:
        odd = self.odd[np.triu_indices_from(self.odd, 1)]
        rest = self.rest if self.shape[0] != self.shape[1] else np.empty(0)
        return float(np.concatenate([self.even.ravel(), odd, rest]).min())

    def _act(self, matrices: Array) -> Array:
        wide = self.shape[0] < self.shape[1]
        long, short = (self.right, self.left) if wide else (self.left, self.right)
        turned = (matrices.mT if wide else matrices) @ short
        core = long.T @ turned
        mixed = (self.even * (core + core.mT) + self.odd * (core - core.mT)) / 2
        image = (long @ (mixed - core * self.rest) + turned * self.rest) @ short.T
        return image.mT if wide else image

    def apply(self, v: Array) -> Array:
        return self._act(v.reshape(self.shape)).ravel()

    def matrix(self) -> Explicit:
        require_memory(6 * self.entries, f"The derivative of a function of a matrix of shape {self.shape}")
        return self._act(np.eye(self.size).reshape(-1, *self.shape)).reshape(self.size, self.size)
