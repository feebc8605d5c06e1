"""The loss of multinomial logistic regression."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, PerEntry, Shape, per_entry
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.errors import ModelError, require, require_nonnegative
from irpnm_atoms.function import Formulas, spread
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Triplets
from irpnm_atoms.smooth.base import EntrywiseSmooth, Smooth
from irpnm_atoms.smooth.logistic import Logistic
from irpnm_atoms.symmetric import Symmetric


class SoftmaxLoss(Smooth):
    """One row of scores, one class label and one weight to each observation."""

    formulas = Formulas(
        "Σᵢ logsumexp(Uᵢ) − U[i, yᵢ]",
        r"\sum_i \left(\log \sum_k e^{U_{ik}} - U_{i y_i}\right)",
        gradient="p − onehot(y), with p = softmax(Uᵢ)",
        hessian="diag(p) − ppᵀ for each row",
        conjugate="Σ p log p on rows p = s + onehot(y) of the simplex, at the slope s",
    )
    convex = True
    lower_bound = 0.0

    def __init__(self, labels: Array, classes: int, weights: Array) -> None:
        self.labels, self.classes, self.weights = labels, classes, weights
        self.size = labels.size * classes
        self._chosen = np.arange(labels.size), labels

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> SoftmaxLoss:
        y = np.asarray(constants["y"])
        if not shape or y.shape != shape[:-1]:
            raise ModelError(
                "softmax_loss needs scores of shape (observations, classes) and one label y per observation, "
                f"but their shapes are {shape} and {y.shape}."
            )
        classes = shape[-1]
        require("y", y, (y == np.round(y)) & (y >= 0) & (y < classes), f"class numbers 0 to {classes - 1}")
        weights = spread("weights", constants.get("weights", 1.0), y.shape)
        require_nonnegative("weights", weights)
        return cls(y.ravel().astype(np.intp), classes, per_entry(weights, y.size))

    def scaled(self, factor: float) -> Smooth:
        if factor < 0:
            return super().scaled(factor)
        return SoftmaxLoss(self.labels, self.classes, factor * self.weights)

    def _below_top(self, u: Array) -> Array:
        scores = u.reshape(-1, self.classes)
        return scores - scores.max(axis=1, keepdims=True)

    def _probabilities(self, u: Array) -> Array:
        odds = np.exp(self._below_top(u))
        return odds / odds.sum(axis=1, keepdims=True)

    def value(self, u: Array) -> float:
        scores = self._below_top(u)
        own = scores[self._chosen]
        odds = np.exp(scores)
        odds[self._chosen] = np.expm1(own)  # keeps the digits of a loss near zero
        return float(self.weights @ (np.log1p(odds.sum(axis=1)) - own))

    def gradient(self, u: Array) -> Array:
        slopes = self._probabilities(u)
        slopes[self._chosen] = 0.0
        slopes[self._chosen] = -slopes.sum(axis=1)
        return (self.weights[:, None] * slopes).ravel()

    def hessian(self, u: Array) -> Symmetric:
        p = self._probabilities(u)
        return _RankOneBlocks(self.weights[:, None] * p, p, -self.weights)

    def typical_curvature(self, u: Array) -> PerEntry:
        return np.repeat(self.weights, self.classes) * max(self.classes - 1, 1) / self.classes**2

    def recession(self, d: Array) -> float:
        return -float(self.weights @ self._below_top(d)[self._chosen])

    def margins(self) -> tuple[EntrywiseSmooth, Operator] | None:
        rows, others = np.nonzero(np.arange(self.classes) != self.labels[:, None])
        if not rows.size:
            return None
        entries = np.append(rows * self.classes + others, rows * self.classes + self.labels[rows])
        gaps, signs = np.tile(np.arange(rows.size), 2), np.repeat([1.0, -1.0], rows.size)
        return Logistic(rows.size, weights=self.weights[rows]), Triplets(
            (rows.size, self.size), gaps, entries, signs
        )

    def fades(self, d: Array) -> bool:
        # Adding one number to a whole row changes nothing, so rounding errors in such a row do not count.
        return bool((self._below_top(d)[self.weights > 0] < -1e-8 * np.abs(d).max()).any())

    def conic(self, u: Rows, cones: Cones) -> Rows:
        totals = losses.log_sum_exps(u, np.arange(self.size) // self.classes, cones)
        return self.weights * (totals - u[np.arange(0, self.size, self.classes) + self.labels])


class EqualBlocks(Symmetric):
    """Consecutive k × k blocks on the diagonal, given as an array of shape (count, k, k)."""

    def __init__(self, blocks: Array) -> None:
        self._blocks = blocks
        self.size, self.width = blocks.shape[0] * blocks.shape[1], blocks.shape[1]

    def blocks(self) -> Array:
        return self._blocks

    def apply(self, v: Array) -> Array:
        return np.einsum("bij,bj->bi", self.blocks(), v.reshape(-1, self.width)).ravel()

    @property
    def entries(self) -> float:
        return float(self.size) * self.width

    def matrix(self) -> Explicit:
        starts = np.arange(self.size // self.width + 1)
        return sp.bsr_array((self.blocks(), starts[:-1], starts), shape=(self.size, self.size)).tocsr()

    def diagonal(self) -> Array:
        return np.einsum("bii->bi", self.blocks()).ravel()

    def affine(self, shift: float, factor: float) -> Symmetric:
        return EqualBlocks(shift * np.eye(self.width) + factor * self.blocks())

    def smallest_eigenvalue(self) -> float:
        return float(np.linalg.eigvalsh(self.blocks()).min())

    def map_eigenvalues(self, function: Callable[[Array], Array]) -> Symmetric:
        values, vectors = np.linalg.eigh(self.blocks())
        mapped = function(values.ravel()).reshape(-1, 1, self.width)
        return EqualBlocks((vectors * mapped) @ vectors.transpose(0, 2, 1))


class _RankOneBlocks(EqualBlocks):
    """Block b is diag(base[b]) + weights[b]·vectors[b]vectors[b]ᵀ, and is formed only on demand."""

    def __init__(self, base: Array, vectors: Array, weights: Array) -> None:
        self.base, self.vectors, self.weights = base, vectors, weights
        self.size, self.width = base.size, base.shape[1]

    def blocks(self) -> Array:
        blocks = np.einsum("b,bi,bj->bij", self.weights, self.vectors, self.vectors)
        np.einsum("bii->bi", blocks)[...] += self.base
        return blocks

    def apply(self, v: Array) -> Array:
        rows = v.reshape(self.base.shape)
        along = self.weights * np.einsum("bi,bi->b", self.vectors, rows)
        return (self.base * rows + along[:, None] * self.vectors).ravel()

    def diagonal(self) -> Array:
        return (self.base + self.weights[:, None] * self.vectors**2).ravel()

    def affine(self, shift: float, factor: float) -> Symmetric:
        return _RankOneBlocks(shift + factor * self.base, self.vectors, factor * self.weights)
