"""The sum of |u|^q for 0 < q < 1."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, take
from irpnm_atoms.errors import require
from irpnm_atoms.function import Formulas
from irpnm_atoms.penalties.global_prox import Sparsifier

_MOST_NEWTON_STEPS = 60  # at a double root, each gains one bit


@dataclass(frozen=True, eq=False)
class Lq(Sparsifier):
    q: PerEntry = 0.5

    formulas = Formulas(
        "Σ wᵢ|uᵢ|^q",
        r"\sum_i w_i |u_i|^q",
        prox="0 up to |v| = (2 − q)/(2 − 2q)·(2t(1 − q))^(1/(2 − q)), "
        "then the larger root of x + tq·x^(q−1) = |v|",
    )
    weak_convexity = math.inf

    def validate(self) -> None:
        require("q", self.q, (self.q > 0) & (self.q < 1), "in (0, 1) (norm0 and norm1 are the two ends)")

    @property
    def coercive(self) -> bool:
        return bool(np.all(self.weights > 0))

    def entry_values(self, u: Array) -> Array:
        return np.power(np.abs(u), self.q, out=np.zeros(u.shape), where=u != 0)

    def entry_prox(self, v: Array, step: PerEntry) -> Array:
        return self._root(v, step, 2.0, 0.5)

    def local_minimisers(self, v: Array, step: PerEntry) -> Iterable[PerEntry]:
        return 0.0, self._root(v, step, self.q, 1.0)

    def _root(self, v: Array, step: PerEntry, power: PerEntry, share: float) -> Array:
        """The nonzero local minimiser, and 0 below a threshold: that at which it wins, or it appears."""
        q, x = self.q, np.zeros_like(v)
        threshold = share * (2 - q) / (1 - q) * (power * step * (1 - q)) ** (1 / (2 - q))
        index = np.flatnonzero(np.abs(v) > threshold)
        target, q = np.abs(v[index]).astype(float), take(q, index)
        root, force = target, take(step, index) * q
        # The left side is convex, so Newton's method descends to the root from above.
        for _ in range(_MOST_NEWTON_STEPS):
            pull = force * root ** (q - 1)
            change = (root + pull - target) / (root + (q - 1) * pull)  # relative to the root
            root = root - root * np.minimum(np.maximum(change, 0.0), 0.5)
            if not change.max(initial=0.0) > 1e-9:
                break
        x[index] = np.copysign(root, v[index])
        return x

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        slopes, bends, index = np.zeros(x.size), np.full(x.size, np.inf), np.flatnonzero(x)
        held, q = x[index], take(self.q, index)
        slopes[index] = q * np.abs(held) ** q / held
        bends[index] = (q - 1) * slopes[index] / held
        return slopes, bends
