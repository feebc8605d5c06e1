"""What the folded concave penalties share: each is an l1 norm less a smooth convex function."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from irpnm_atoms.arrays import (
    Array,
    Index,
    PerEntry,
)
from irpnm_atoms.function import Formulas, Function, Tails
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.global_prox import Sparsifier
from irpnm_atoms.penalties.norm1 import Norm1
from irpnm_atoms.smooth.base import Smooth
from irpnm_atoms.symmetric import Diagonal, Symmetric


@dataclass(frozen=True, eq=False)
class FoldedConcave(Sparsifier):
    """φ(|u|) for a concave, increasing φ that starts at 0 and grows more slowly than any line."""

    @property
    def initial_slope(self) -> PerEntry:
        raise NotImplementedError

    @property
    def concavity(self) -> PerEntry:
        """The largest value of −φ″."""
        raise NotImplementedError

    def slope_lost(self, size: Array) -> Array:
        """φ′(0) − φ′(size)."""
        raise NotImplementedError

    def bend(self, size: Array) -> Array:
        """−φ″(size)."""
        raise NotImplementedError

    def shrink(self, size: Array, step: PerEntry) -> Array:
        """The prox at a nonnegative point; at a longer step, any local minimiser where φ bends."""
        raise NotImplementedError

    def _convex_at(self, step: PerEntry) -> bool:
        return bool(np.less(step * self.concavity, 1).all())

    def local_minimisers(self, v: Array, step: PerEntry) -> Iterable[PerEntry]:
        if self._convex_at(step):
            return (self.entry_prox(v, step),)
        soft = v - v.clip(-step * self.initial_slope, step * self.initial_slope)
        return 0.0, np.sign(v) * self.shrink(np.abs(v), step), soft, v

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        size, kink = np.abs(x), (x == 0) & (self.initial_slope > 0)
        return np.sign(x) * (self.initial_slope - self.slope_lost(size)), np.where(
            kink, np.inf, -self.bend(size)
        )

    def entry_prox(self, v: Array, step: PerEntry) -> Array:
        if not self._convex_at(step):
            return super().entry_prox(v, step)
        return np.sign(v) * self.shrink(np.abs(v), step) + 0.0

    def entry_prox_derivative(self, v: Array, step: PerEntry) -> Array:
        if not self._convex_at(step):
            return super().entry_prox_derivative(v, step)
        size = np.abs(v)
        return (size >= step * self.initial_slope) / (1 - step * self.bend(self.shrink(size, step)))

    @property
    def weak_convexity(self) -> PerEntry:
        return self.weights * self.concavity

    def relaxation(self) -> Penalty:
        return self.split()[0]

    def split(self) -> tuple[Penalty, Smooth]:
        return Norm1(self.size, weights=self.weights * self.initial_slope), ConcavePart(self)


class ConcavePart(Smooth):
    """A folded concave penalty less the l1 norm that has the same kink.

    The penalty is a FoldedConcave, or any Entrywise one with its `initial_slope`, `slope_lost` and `bend`.
    """

    formulas = Formulas("the penalty less its l1 part", r"\varphi(u) - \varphi'(0)\lVert u\rVert_1")
    separable = True
    concave = True
    upper_bound = 0.0
    twice_differentiable = False

    def __init__(self, penalty: Any) -> None:
        self.penalty, self.size = penalty, penalty.size

    def value(self, u: Array) -> float:
        penalty = self.penalty
        return float(penalty.weighted(penalty.entry_values(u) - penalty.initial_slope * np.abs(u)).sum())

    def gradient(self, u: Array) -> Array:
        return self.penalty.weighted(-np.sign(u) * self.penalty.slope_lost(np.abs(u)))

    def hessian(self, u: Array) -> Symmetric:
        return Diagonal(self.penalty.weighted(-self.penalty.bend(np.abs(u))))

    def typical_curvature(self, u: Array) -> PerEntry:
        return 0.0  # it only takes curvature away, so the units are left to the other terms

    def tails(self) -> Tails:
        own = self.penalty.tails()
        slope = own.right - self.penalty.weights * self.penalty.initial_slope
        return Tails(slope, slope)

    def take(self, index: Index) -> ConcavePart:
        return ConcavePart(self.penalty.take(index))

    def merge_key(self) -> Hashable:
        return ConcavePart, self.penalty.merge_key()

    @classmethod
    def concatenate(cls, functions: Sequence[Any]) -> Function:
        return cls(functions[0].penalty.concatenate([function.penalty for function in functions]))
