"""A correction to a majorant's inverse, for a few unknowns that no penalty holds.

A bound that is even over a grid takes them for as stiff as their neighbours. Under a blur they are all but
free, as the last edges of a volume under `tv` are, and plain steps would take millions to place them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from irpnm_atoms.arrays import Array, probe
from irpnm_atoms.maps.base import Operator

_RIDGE = 1e-8  # of the largest curvature; flatter directions would magnify the rounding errors of float32


def unread(operators: Sequence[Operator]) -> Array:
    """The unknowns that none of the maps reads."""
    pulls = sum(np.abs(K.adjoint(probe(K.shape[0]))) for K in operators)
    return np.flatnonzero(pulls == 0)


class Loose:
    """It costs two products of each map for each of the unknowns."""

    SHARE = 0.1  # of the exact step, for which the majorant must make room

    def __init__(self, operators: Sequence[Operator], index: Array, dtype: type) -> None:
        self.index, self._grams = index, np.empty((len(operators), index.size, index.size))
        for gram, K in zip(self._grams, operators, strict=True):
            for row, column in zip(gram, index, strict=True):
                unit: Array = np.zeros(K.shape[1], dtype)
                unit[column] = 1.0
                row[:] = K.adjoint(K.apply(unit))[index]
        self._shares, self._inverse = np.zeros(len(operators)), np.zeros((index.size, index.size))

    def weigh(self, sigmas: Sequence[float]) -> None:
        """The first σ are those of its maps."""
        weights = np.array(sigmas[: len(self._grams)])
        self._total = float(weights.sum())
        if not np.array_equal(weights / self._total, self._shares):
            self._shares = weights / self._total
            gram = np.tensordot(self._shares, self._grams, 1)
            values, vectors = np.linalg.eigh((gram + gram.T) / 2)
            floor = max(_RIDGE * values[-1], -2 * values[0]) or np.inf
            self._inverse = self.SHARE * (vectors / (values + floor)) @ vectors.T

    def solve(self, v: Array) -> Array:
        """What to add on these unknowns."""
        return self._inverse @ v[self.index] / self._total
