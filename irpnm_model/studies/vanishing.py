"""The penalties that a parameter scales, and whether they vanish at a point.

That is decided entry by entry. A test on the sum would let one heavy weight or long column hide the rest.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, probe
from irpnm_atoms.function import Entrywise
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.form.canonical import Canonical, Term

_NEAR, _NEARER = 1e-30, 1e-60  # distances from zero at which only a kink keeps its slope
_PROBES = 4


def kink_of(function: Any) -> PerEntry:
    pieces = function.piecewise_linear() if isinstance(function, Penalty) else None
    return 0.0 if pieces is None else pieces[0]


class ScaledPenalty:
    """A term, and the `entries` of its argument that the parameter weighs: like terms are stacked."""

    def __init__(self, term: Term[Any], entries: PerEntry) -> None:
        self.term, self._entries = term, entries
        # A total variation vanishes where its differences do.
        self._inner: Operator | None
        self._function, self._inner = term.function.unfold() or (term.function, None)
        self._kink = kink_of(self._function) + np.zeros(self._function.size)
        self._least = self._function.value(self._kink)
        self._exact = isinstance(term.operator, Selection) and self._inner is None and not np.any(term.offset)

    def _unfolded(self, z: Array) -> Array:
        z = np.where(self._entries, z, 0.0)
        return z if self._inner is None else self._inner.apply(z)

    def slack(self, errors: Array, rounding_only: bool) -> PerEntry:
        """How far errors of these sizes in x move the argument. A prox is exact at a kink in x itself."""
        if rounding_only and self._exact:
            return 0.0
        moves = (self.term.operator.apply(errors * probe(errors.size, seed)) for seed in range(_PROBES))
        return np.max([np.abs(self._unfolded(move)) for move in moves], axis=0)

    def vanishes(self, x: Array, slack: PerEntry) -> bool:
        gap = self._unfolded(self.term.argument(x)) - self._kink
        gap = np.sign(gap) * np.maximum(np.abs(gap) - slack, 0.0)
        if self._inner is None:
            gap = np.where(self._entries, gap, 0.0)
        return bool(self._function.value(self._kink + gap) <= self._least)


def scaled_penalties(unit: Canonical, doubled: Canonical) -> list[ScaledPenalty]:
    """From the model at two values of the parameter."""
    found = []
    for one, two in zip(unit.terms, doubled.terms, strict=False):
        small, large = one.function, two.function
        if not isinstance(small, Penalty) or small.indicator or small.size != large.size:
            continue
        entries = _growing_entries(small, large)
        if np.any(entries) and not _smooth_at_zero(small):
            found.append(ScaledPenalty(one, entries))
    return found


def _growing_entries(small: Penalty, large: Any) -> PerEntry:
    z = 1e-3 * probe(small.size)
    if isinstance(small, Entrywise):
        sides = [[f.weighted(f.entry_values(side * z)) for side in (1, -1)] for f in (small, large)]
        return np.any(np.greater(sides[1], sides[0]), axis=0)
    if (weights := small.group_weights()) is not None and (labels := small.groups()) is not None:
        return (large.group_weights() > weights)[labels]
    return any(large.value(side * z) > small.value(side * z) for side in (1, -1))


def _smooth_at_zero(function: Penalty) -> bool:
    z = probe(function.size)
    near, nearer = ((function.value(t * z) - function.value(0 * z)) / t for t in (_NEAR, _NEARER))
    return bool(0 <= nearer < near / 2)
