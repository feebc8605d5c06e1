"""A convex entrywise loss with a domain, taken by its prox."""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import Array, Index, PerEntry, collapse, per_entry, take
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.conic.traits import write
from irpnm_atoms.function import Tails
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.roots import rising_root
from irpnm_atoms.smooth.base import EntrywiseSmooth
from irpnm_atoms.symmetric import Diagonal, Symmetric


class OfSmooth(Penalty):
    """ψ on its closed domain, with a prox that stays `margin` inside.

    An entropy's argument may be e⁻¹⁰⁰ at the solution. Ax − b cannot represent that, so ∇ψ there is noise,
    while the prox stays exact. The margin keeps an argument that is feasible to rounding inside the domain.
    """

    separable = True
    full_domain = False

    def __init__(self, loss: EntrywiseSmooth, margin: float) -> None:
        self.loss, self.margin, self.size = loss, margin, loss.size
        ends = np.full(1, -np.inf), np.full(1, np.inf)
        # Clipping to numbers is three times as fast as to arrays.
        self._limits, self._edges = ([collapse(loss.interior(end, m)) for end in ends] for m in (margin, 0.0))
        self.low, self.high = (per_entry(limit, self.size) for limit in self._limits)

    def value(self, u: Array) -> float:
        return self.loss.closed_value(u)

    def project(self, x: Array) -> Array:
        return x.clip(*self._edges)

    def prox(self, v: Array, step: PerEntry) -> Array:
        if hasattr(self.loss, "entry_prox") and np.all(self.loss.weights > 0):
            with np.errstate(over="ignore", under="ignore"):
                return self.loss.entry_prox(v, step * self.loss.weights).clip(*self._limits)
        x = v.clip(self.low, self.high)
        anchor = np.where(np.isfinite(self.low), self.low, np.where(np.isfinite(self.high), self.high, v))
        with np.errstate(all="ignore"):
            least, most = (end + step * self.loss.gradient(end) for end in (self.low, self.high))
            x = np.where(v <= least, self.low, np.where(v >= most, self.high, x))
            rows = np.flatnonzero(~(v <= least) & ~(v >= most) & (self.loss.weights != 0))
            loss, steps = self.loss.take(rows), per_entry(step, self.size)[rows]

            def equation(p: Array, index: Index) -> tuple[Array, Array]:
                part, t = loss.take(index), take(steps, index)
                return p + t * part.gradient(p), 1 + t * part.hessian(p).diagonal()

            if rows.size:
                base = equation(anchor[rows], slice(None))[0]
                x[rows] = rising_root(
                    equation, v[rows], x[rows], (self.low[rows], self.high[rows]), anchor[rows], base
                )
        return x

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        x = self.prox(v, step)
        return Diagonal(((x > self.low) & (x < self.high)) / (1 + step * self.loss.hessian(x).diagonal()))

    def take(self, index: Index) -> Penalty:
        return OfSmooth(self.loss.take(index), self.margin)

    @property
    def lower_bound(self) -> float:
        return self.loss.lower_bound

    def tails(self) -> Tails | None:
        return self.loss.tails()

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return write(self.loss, u, cones)
