"""Penalties that tie all their entries together, but leave a zero entry at zero: sorted norms, norm balls."""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import Array, Index, PerEntry
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.merge import SeparableSum
from irpnm_atoms.symmetric import Diagonal, Implicit, LowRank, Symmetric


class OnSupport(Penalty):
    """An `absolute` penalty of some entries, with the others held at zero."""

    def __init__(self, whole: Penalty, index: Array) -> None:
        self.whole, self.index, self.size = whole, index, index.size

    def _padded(self, v: Array) -> Array:
        padded = np.zeros(self.whole.size)
        padded[self.index] = v
        return padded

    def value(self, u: Array) -> float:
        return self.whole.value(self._padded(u))

    def prox(self, v: Array, step: PerEntry) -> Array:
        return self.whole.prox(self._padded(v), step)[self.index]

    def project(self, x: Array) -> Array:
        return self.whole.project(self._padded(x))[self.index]

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        J, index = self.whole.jacobian(self._padded(v), step), self.index
        if isinstance(J, Diagonal):
            return Diagonal(J.values[index])
        if isinstance(J, LowRank):
            return LowRank(J.base[index], J.factor.tocsr()[index], J.weights)
        return Implicit(self.size, lambda d: J.apply(self._padded(d))[index])


class _Divisible(Penalty):
    """Offers each entry of an `absolute` penalty as a group of its own. It serves only to be taken from."""

    separable = True

    def __init__(self, whole: Penalty) -> None:
        self.whole, self.size = whole, whole.size

    def take(self, index: Index) -> Penalty:
        return OnSupport(self.whole, np.arange(self.size)[index])


def divisible(g: Penalty) -> Penalty:
    """Its `groups` are the smallest sets of entries that a working set may `take` from g."""
    if isinstance(g, SeparableSum):
        blocks = [(at, divisible(member)) for at, member in g.blocks]
        changed = any(new is not old for (_, new), old in zip(blocks, g.members, strict=True))
        return SeparableSum(g.size, blocks) if changed else g
    return _Divisible(g) if g.absolute and not g.separable and g.groups() is None else g
