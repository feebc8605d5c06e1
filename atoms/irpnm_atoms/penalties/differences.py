"""A convex penalty that is subtracted, and the ratio of two. Both are known by their majorants alone."""

from __future__ import annotations

import math

import numpy as np

from irpnm_atoms.arrays import EPS, Array, Index, norm
from irpnm_atoms.function import Formulas
from irpnm_atoms.grouping import Partition
from irpnm_atoms.majorant import ConvexMajorant, Softening
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.calculus import Zero
from irpnm_atoms.penalties.merge import separable_sum

# Of the length of z. A longer step may cross a kink, and a shorter one loses digits to cancellation.
_MOVES = 1e-2, 1e-4, 1e-6, 1e-7


def subgradient(penalty: Penalty, z: Array) -> Array:
    """One of a finite convex penalty: that at z's prox, for the longest step at which it holds at z too."""
    if not penalty.has_prox and (unfolded := penalty.unfold()) is not None:
        return unfolded[1].adjoint(subgradient(unfolded[0], unfolded[1].apply(z)))
    value, length = penalty.value(z), norm(z) or 1.0
    steepness = abs(penalty.value(z + length * np.resize([1.0, -1.0], z.size) / z.size**0.5) - value) / length
    for move in _MOVES:
        step = move * length / (max(steepness, abs(value) / length) or 1.0)
        y = penalty.shrinkage(z, step) / step
        if value - penalty.value(z - step * y) - step * float(y @ y) <= 16 * EPS * (
            abs(value) + norm(y) * length
        ):
            break
    return y


class WithoutProx(Penalty):
    weak_convexity = math.inf
    has_prox = False


class Negated(WithoutProx):
    """−h, for a convex h that is finite everywhere."""

    formulas = Formulas("−h(u), for a convex h", "-h(u)", prox="none; it is replaced by its tangent")

    def __init__(self, inner: Penalty) -> None:
        self.inner, self.size = inner, inner.size

    def value(self, u: Array) -> float:
        return -self.inner.value(u)

    def majorant(self, z: Array, softening: Softening) -> ConvexMajorant:
        return ConvexMajorant(slope=-subgradient(self.inner, z))


class NegatedNorms(WithoutProx):
    """−Σ w·‖ℓ‖ₚ over groups of the lengths ℓ of `parts`: real entries, or the halves of complex ones."""

    formulas = Formulas("−Σ w·‖u‖ₚ", r"-\sum w \lVert u \rVert_p", prox="none; it is replaced by its tangent")

    def __init__(self, parts: Partition, groups: Partition, p: float, weights: Array) -> None:
        self.size, self.parts, self._groups, self.p, self.weights = parts.size, parts, groups, p, weights

    def _norms(self, lengths: Array) -> Array:
        labels, scales = self._groups.labels, self._groups.norms(lengths)  # so that no power overflows
        return scales * np.bincount(labels, _share(lengths, scales[labels]) ** self.p) ** (1 / self.p)

    def value(self, u: Array) -> float:
        return -float(self.weights @ self._norms(self.parts.norms(u)))

    def majorant(self, z: Array, softening: Softening) -> ConvexMajorant:
        lengths, labels = self.parts.norms(z), self._groups.labels
        slopes = self.weights[labels] * _share(lengths, self._norms(lengths)[labels]) ** (self.p - 1)
        return ConvexMajorant(slope=-z * _share(slopes, lengths)[self.parts.labels])


def _share(part: Array, whole: Array) -> Array:
    return part / np.where(whole > 0, whole, math.inf)


class Ratio(WithoutProx):
    """top(u[upper])/bottom(u[lower]), for convex penalties that are finite and never negative."""

    formulas = Formulas(
        "g(u)/h(u), for convex g and h",
        r"g(u) / h(u)",
        prox="none; it is replaced by (g − ratio·tangent of h)/h, with a proximal term",
    )
    lower_bound = 0.0

    def __init__(self, size: int, top: Penalty, upper: Index, bottom: Penalty, lower: Index) -> None:
        self.size, self.top, self.upper, self.bottom, self.lower = size, top, upper, bottom, lower

    def value(self, u: Array) -> float:
        bottom = self.bottom.value(u[self.lower])
        return self.top.value(u[self.upper]) / bottom if bottom > 0 else math.inf

    def majorant(self, z: Array, softening: Softening) -> ConvexMajorant:
        """Dinkelbach's linearisation. Where the ratio has no value, the top alone leads to one."""
        entries, lower = np.arange(self.size), z[self.lower]
        bottom, ratio = self.bottom.value(lower), self.value(z)
        divisor = bottom or self.bottom.value(softening.width * np.resize([1.0, -1.0], lower.size)) or 1.0
        blocks = [(entries[self.upper], self.top.scaled(1 / divisor))]
        rest = np.delete(entries, self.upper)
        convex = separable_sum(self.size, blocks + [(rest, Zero(rest.size))] * bool(rest.size))
        if not bottom:
            return ConvexMajorant(convex, unsettled=1.0, reach=0.0)
        slope = np.zeros(self.size)
        slope[self.lower] = -ratio / bottom * subgradient(self.bottom, lower)
        # Without the proximal term, the tangent may fall for ever along a direction that no loss sees.
        return ConvexMajorant(convex, slope=slope, curvature=ratio / float(z @ z) if z.any() else 0.0)
