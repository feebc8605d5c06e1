"""Cones in which the norm of some entries is bounded by another entry."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Index, PerEntry
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.epigraphs.base import FAR, ProjectedSet, increasing_root
from irpnm_atoms.function import Formulas
from irpnm_atoms.last_result import LastResult
from irpnm_atoms.symmetric import LowRank, Symmetric

_MOST_STEPS = 50  # of Newton's method from within a factor of two, which takes about five
_CONVERGED = 1e-9  # a relative step whose square is rounding


def _entries(sizes: Array, pull: Array, power: float) -> Array:
    """x with x + pull·x^power = size. In x or else in x^power that is convex, so no step needs a guard."""
    a, b, r = (1.0, pull, power) if power >= 1 else (pull, 1.0, 1 / power)
    z = np.minimum(sizes / a, (sizes / b) ** (1 / r))
    for _ in range(_MOST_STEPS):
        rate = b * z ** (r - 1)
        z = z - (step := ((a + rate) * z - sizes) / (a + r * rate))
        if not (step > _CONVERGED * z).any():
            break
    return z if power >= 1 else z**r


class NormCones(ProjectedSet):
    """‖u_k‖_p ≤ t_k for 1 < p < ∞. `labels` gives each entry's cone, and `is_bound` marks the t_k."""

    formulas = Formulas(
        "indicator of ‖uₖ‖ ≤ tₖ",
        r"\iota_{\lVert u_k \rVert \le t_k}",
        prox="(u/‖u‖, 1)·max(0, ‖u‖ + t)/2 unless ‖u‖ ≤ t; by Newton's method for orders other than 2",
        conjugate="indicator of the polar cone",
    )
    homogeneous = True

    def __init__(self, labels: Array, is_bound: Array, p: float = 2.0) -> None:
        self.labels, self.is_bound, self.p, self.size = labels, is_bound, p, labels.size
        self._entries, bounds = np.flatnonzero(~is_bound), np.flatnonzero(is_bound)
        self._bounds, self._cone = bounds[np.argsort(labels[bounds])], labels[self._entries]
        self._projection = LastResult(self._project)

    @classmethod
    def after(cls, labels: Array, p: float = 2.0) -> NormCones:
        """On the argument (u, t), with a label for each entry of u."""
        every = np.append(labels, np.arange(labels.max() + 1))
        return cls(every, np.arange(every.size) >= labels.size, p)

    def _sums(self, values: Array) -> Array:
        return np.bincount(self._cone, values, self._bounds.size)

    def _norms(self, sizes: Array, p: float) -> Array:
        if p == 2:
            return np.sqrt(self._sums(sizes * sizes))
        scale = self._sums(sizes)
        scale[scale == 0] = 1.0  # high powers of the entries themselves could overflow
        return scale * self._sums((sizes / scale[self._cone]) ** p) ** (1 / p)

    def _project(self, v: Array) -> tuple[Array, Array, Array]:
        """The projection's |u| and t, and which cones it meets on their boundary, away from the tip."""
        sizes, t, p = np.abs(v[self._entries]), v[self._bounds], self.p
        norms = self._norms(sizes, p)
        inside = norms <= t
        active = ~inside & ((norms if p == 2 else self._norms(sizes, p / (p - 1))) > -t)
        scale = np.where(active, norms, 1.0)
        if p == 2:
            found = sizes * ((norms + t) / 2 / scale)[self._cone]
        else:  # the other cones get a stand-in whose answer is not used
            units = np.where(active[self._cone], sizes / scale[self._cone], 1.0)
            found = self._shrunk(units, np.where(active, t / scale, 0.0)) * scale[self._cone]
        sizes = np.where(active[self._cone], found, sizes * inside[self._cone])
        return sizes, np.where(inside, t, self._norms(sizes, p)), active

    def _shrunk(self, sizes: Array, t: Array) -> Array:
        """x with xᵢ + μ·xᵢ^(p−1) = sizeᵢ, for the μ at which ‖x‖ = t + μ‖x‖^(p−1)."""
        p, x = self.p, sizes

        def excess(mu: Array) -> tuple[Array, Array]:
            nonlocal x
            pull = mu[self._cone]

            x = _entries(sizes, pull, p - 1)
            norms = self._norms(x, p)
            rise = norms ** (p - 1)
            fall = self._sums(x ** (2 * p - 2) / (1 + pull * (p - 1) * x ** (p - 2))) / rise
            return t + mu * rise - norms, rise + (1 - mu * (p - 1) * rise / norms) * fall

        increasing_root(excess, (1 - t) / 2, np.full(t.size, 1 / FAR), np.full(t.size, FAR))
        return x

    def prox(self, v: Array, step: PerEntry) -> Array:
        sizes, t, _ = self._projection(v)
        x = np.empty_like(v)
        x[self._entries], x[self._bounds] = np.copysign(sizes, v[self._entries]), t
        return x

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        """On the boundary it is diag(D, 0) − qqᵀ/a + zzᵀa/(1 + aw), with the norm's gradient g, the diagonal
        D of its prox's Jacobian, q = (Dg, 0), a = gᵀDg, z = (Dg/a, 1) and w = 1 − (p − 1)·lift/t."""
        (sizes, t, active), p, cone = self._projection(v), self.p, self._cone
        active = active & (t > 0)
        norms = np.where(active, t, 1.0)
        sharpness, unit = (p - 1) * (t - v[self._bounds]) / norms, sizes / norms[cone]
        D = 1 / (1 + sharpness[cone] * np.maximum(unit, 1 / FAR) ** (p - 2))
        g = np.copysign(unit ** (p - 1), v[self._entries])
        a = np.where(active, self._sums(g * D * g), 1.0)
        base = (~active & (t > 0))[self.labels].astype(float)
        chosen, cones = np.flatnonzero(active[cone]), np.flatnonzero(active)
        rows, columns, count = self._entries[chosen], (np.cumsum(active) - 1)[cone[chosen]], cones.size
        base[rows], q, a = D[chosen], (D * g)[chosen], a[cones]
        places = (
            np.r_[rows, rows, self._bounds[cones]],
            np.r_[columns, count + columns, count + np.arange(count)],
        )
        factor = sp.csc_array(
            (np.r_[q, q / a[columns], np.ones(count)], places), shape=(self.size, 2 * count)
        )
        return LowRank(base, factor, np.append(-1 / a, a / (1 + a * (1 - sharpness[cones]))))

    def groups(self) -> Array:
        return self.labels

    def take(self, index: Index) -> NormCones:
        return NormCones(np.unique(self.labels[index], return_inverse=True)[1], self.is_bound[index], self.p)

    def conjugate(self, y: Array) -> float:
        return 0.0 if np.abs(self.prox(y, 1.0)).max() <= 1e-9 * np.abs(y).max() else np.inf

    def merge_key(self) -> Hashable:
        return NormCones, self.p

    @classmethod
    def concatenate(cls, functions: Sequence[Any]) -> NormCones:
        starts = np.cumsum([0] + [function._bounds.size for function in functions])
        labels = np.concatenate([f.labels + start for f, start in zip(functions, starts, strict=False)])
        return cls(labels, np.concatenate([function.is_bound for function in functions]), functions[0].p)

    def conic(self, u: Rows, cones: Cones) -> float:
        entries, bounds = u[self._entries], u[self._bounds]
        if self.p == 2:
            cones.second_order(bounds, entries, self._cone)
        else:
            shares = cones.fresh(entries.size)
            cones.power(shares, bounds[self._cone], entries, 1 / self.p)
            cones.zero(shares.sum(self._cone) - bounds)
        return 0.0
