"""The epigraph of each entry of a smooth convex function."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Index, PerEntry, per_entry
from irpnm_atoms.conic.cones import Cones, NotConic
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.epigraphs.base import FAR, ProjectedSet, increasing_root
from irpnm_atoms.function import Formulas
from irpnm_atoms.last_result import LastResult
from irpnm_atoms.smooth.base import EntrywiseSmooth
from irpnm_atoms.symmetric import LowRank, Symmetric

EDGE = 1e-130  # how near the end of an open domain a projection goes


def closed_domain(loss: EntrywiseSmooth) -> tuple[Array, Array]:
    """The first and the last point at which the loss is evaluated."""
    low, high = (loss.interior(np.full(loss.size, end), EDGE) for end in (-FAR, FAR))
    return np.nextafter(low, np.inf), np.nextafter(high, -np.inf)


def way_inside(loss: EntrywiseSmooth) -> Array:
    low, high = closed_domain(loss)
    return 1.0 * (low > -FAR / 2) - (high < FAR / 2)


def support(loss: EntrywiseSmooth, a: Array, s: PerEntry) -> float:
    """sup of Σ aᵢuᵢ − sᵢφᵢ(uᵢ). Where it is infinite, the search ends so far out that it is vast."""
    if np.any(s < 0):
        return np.inf

    def slope(p: Array) -> tuple[Array, Array]:
        return np.where(s > 0, s * loss.gradient(p), 0.0) - a, s * loss.hessian(p).diagonal()

    best = increasing_root(slope, loss.interior(0 * a, 1.0), *closed_domain(loss))
    with np.errstate(all="ignore"):
        total = float(np.sum(a * best - np.where(s > 0, s * loss.weighted(loss.entry_values(best)), 0.0)))
    return total if abs(total) < FAR**0.5 else np.inf


class EntrywiseEpigraph(ProjectedSet):
    """φᵢ(uᵢ) ≤ tᵢ for each i, on the argument (u₁, t₁, u₂, t₂, …)."""

    formulas = Formulas(
        "indicator of φ(uᵢ) ≤ tᵢ",
        r"\iota_{\varphi(u_i) \le t_i}",
        prox="the foot of the normal from each (uᵢ, tᵢ) to the graph of φ, by Newton's method",
    )

    def __init__(self, loss: EntrywiseSmooth) -> None:
        self.loss, self.size = loss, 2 * loss.size
        self._low, self._high = closed_domain(loss)
        self.inward = np.column_stack([way_inside(loss), np.zeros(loss.size)]).ravel()
        self._foot = LastResult(self._find_foot)

    def _heights(self, u: Array) -> Array:
        return self.loss.weighted(self.loss.entry_values(u))

    def _find_foot(self, v: Array) -> Array:
        """The minimiser of the squared distance (p − u)² + max(0, φ(p) − t)², which is convex in p."""
        u, t, loss = v[::2], v[1::2], self.loss

        def half_slope(p: Array) -> tuple[Array, Array]:
            excess, slope = np.maximum(self._heights(p) - t, 0.0), loss.gradient(p)
            bend = np.where(excess > 0, slope * slope + excess * loss.hessian(p).diagonal(), 0.0)
            return p - u + np.where(excess > 0, excess * slope, 0.0), 1 + bend

        # The foot is no farther than any point of the graph. Near the end of a domain those may be far.
        with np.errstate(all="ignore"):
            near = loss.interior(u, 0.0).clip(self._low, self._high)
            reach = np.fmin(
                *(
                    np.hypot(p - u, np.maximum(self._heights(p) - t, 0))
                    for p in (near, loss.interior(0 * u, 1))
                )
            )
        low, high = ((u + side * reach).clip(self._low, self._high) for side in (-1.0, 1.0))
        return increasing_root(half_slope, near, low, high)

    def prox(self, v: Array, step: PerEntry) -> Array:
        v = v.astype(float, copy=False)
        foot, t = self._foot(v), v[1::2]
        with np.errstate(all="ignore"):
            height, slope = self._heights(foot), self.loss.gradient(foot)
            # On a steep graph the rounding of the foot spoils its height, and the normal gives it better.
            steep = (np.abs(slope) > 1) & (height > t)
            lifted = np.where(steep, t + np.maximum((v[::2] - foot) / slope, 0.0), np.maximum(t, height))
        return np.column_stack([foot, lifted]).ravel()

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        x, loss = self.prox(v, step), self.loss
        foot, lift = x[::2], x[1::2] - v[1::2]
        free = (foot > 2 * EDGE + self._low) & (foot < self._high - 2 * EDGE)
        rows = np.flatnonzero(free & (lift > 0))
        base = np.column_stack([free & (lift <= 0), lift <= 0]).ravel().astype(float)
        with np.errstate(all="ignore"):
            slope = loss.gradient(foot)[rows]
            length = np.hypot(1.0, slope)
            weights = 1 / (1 + (lift * loss.hessian(foot).diagonal())[rows] / length / length)
        tangents = np.column_stack([1 / length, slope / length]).ravel()
        entries = np.column_stack([2 * rows, 2 * rows + 1]).ravel()
        factor = sp.csc_array((tangents, entries, 2 * np.arange(rows.size + 1)), shape=(self.size, rows.size))
        return LowRank(base, factor, weights)

    def conjugate(self, y: Array) -> float:
        return support(self.loss, y[::2], -y[1::2])

    def groups(self) -> Array:
        return np.arange(self.size) // 2

    def take(self, index: Index) -> EntrywiseEpigraph:
        return EntrywiseEpigraph(self.loss.take(np.arange(self.size)[index][::2] // 2))

    @property
    def trusted(self) -> bool:
        return self.loss.trusted

    def recession(self, d: Array) -> float:
        tails, u, t = self.loss.tails(), d[::2], d[1::2]
        left, right = (np.inf, np.inf) if tails is None else (per_entry(side, u.size) for side in tails[:2])
        rise = np.where(u > 0, right, np.where(u < 0, left, 0.0)) * np.abs(u)
        return 0.0 if np.all(rise <= t + 1e-12 * np.abs(t)) else np.inf

    def merge_key(self) -> Hashable | None:
        key = self.loss.merge_key()
        return key and (EntrywiseEpigraph, key)

    @classmethod
    def concatenate(cls, functions: Sequence[Any]) -> EntrywiseEpigraph:
        losses = [function.loss for function in functions]
        return cls(type(losses[0]).concatenate(losses))

    def conic(self, u: Rows, cones: Cones) -> float:
        if not hasattr(self.loss, "conic"):
            raise NotConic
        cones.nonnegative(u[1::2] - self.loss.conic(u[::2], cones))
        return 0.0
