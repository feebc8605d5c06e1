"""Polyhedral terms, stacked, as a sum of max{y·(z − kink) : low ≤ y ≤ high} over some of their rows z."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.penalties.base import Penalty


class KinkedRows(NamedTuple):
    """One entry for each kink, finite bound or equation. `ends` has where each term's rows end."""

    rows: Array
    kink: Array
    low: Array
    high: Array
    ends: Array

    @property
    def equations(self) -> Array:
        return np.isinf(self.low) & np.isinf(self.high)

    def take(self, chosen: Array) -> KinkedRows:
        return KinkedRows(
            self.rows[chosen], self.kink[chosen], self.low[chosen], self.high[chosen], self.ends
        )

    def summed(self, values: Array) -> Array:
        """For each row of the stacked terms, over its entries."""
        return np.bincount(self.rows, values, self.ends[-1]).astype(float, copy=False)

    def by_term(self, values: Array) -> list[Array]:
        return np.split(self.summed(values), self.ends[:-1])


def kinked_rows(
    functions: Sequence[Penalty], offsets: Sequence[PerEntry], caps: Sequence[PerEntry | None] = ()
) -> KinkedRows | None:
    """Of the functions at z − offset; None unless all are polyhedral. A cap prices a broken bound."""
    ends = np.cumsum([h.size for h in functions])
    table = np.full((6, ends[-1]), np.inf)
    for number, (h, offset, end) in enumerate(zip(functions, offsets, ends.tolist(), strict=True)):
        if (form := h.polyhedral) is None:
            return None
        own = table[:, end - h.size : end]
        own[0], own[1], own[2] = form.kink + offset, form.low, form.high
        own[3], own[4] = form.lower + offset, form.upper + offset
        if caps and caps[number] is not None:
            own[5] = caps[number]
    kink, low, high, lower, upper, cap = table
    sloped, ceilings = ((low != 0) | (high != 0)).nonzero()[0], (upper < np.inf).nonzero()[0]
    high = np.where(low < high, high, np.nextafter(high, np.inf))  # a path needs room in each interval
    floors = ((lower > -np.inf) & (lower != upper)).nonzero()[0]
    return KinkedRows(
        np.concatenate([sloped, ceilings, floors]),
        np.concatenate([kink[sloped], upper[ceilings], lower[floors]]),
        np.concatenate([low[sloped], np.where(lower == upper, -cap, 0.0)[ceilings], -cap[floors]]),
        np.concatenate([high[sloped], cap[ceilings], np.zeros(floors.size)]),
        ends,
    )
