"""Compiled coordinate descent on a sparse quadratic plus a piecewise linear penalty and bounds.

Each sweep visits the entries in a new order, and drops those that rest firmly on a kink or a bound. Every
second sweep is followed by an exact search along the recent way, which gives about the rate of conjugate
gradients.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, Explicit, PerEntry
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.merge import Chain, SeparableSum
from irpnm_backends.linalg import sparse


class Ramps(NamedTuple):
    """Σ max(lowᵢ·(yᵢ − kinkᵢ), highᵢ·(yᵢ − kinkᵢ)) on lower ≤ y ≤ upper."""

    kink: PerEntry = 0.0
    low: PerEntry = 0.0
    high: PerEntry = 0.0
    lower: PerEntry = -np.inf
    upper: PerEntry = np.inf


# `slope` leaves out what the image gives, `step` is one over the curvature, and `weight` weighs a move.
_ENTRY = np.dtype([(name, float) for name in (*Ramps._fields, "slope", "shift", "step", "weight")])


def ramps(g: Penalty) -> Ramps | None:
    """g in that form, if its traits or those of its members give one."""
    if (weights := g.l1_weights()) is not None:
        return Ramps(0.0, -weights, weights)
    if (kinks := g.piecewise_linear()) is not None:
        return Ramps(*kinks)
    if (bounds := g.bounds()) is not None:
        return Ramps(lower=bounds[0], upper=bounds[1])
    if not isinstance(g, Chain | SeparableSum):
        return None
    members = [found for member in g.members if (found := ramps(member)) is not None]
    if len(members) < len(g.members):
        return None
    if isinstance(g, SeparableSum):
        fields = np.empty((len(Ramps._fields), g.size))
        for (at, _), member in zip(g.blocks, members, strict=True):
            for field, values in zip(fields, member, strict=True):
                field[at] = values
        return Ramps(*fields)
    if len(members) == 2 and g.members[1].indicator and g.members[0].full_domain:
        return Ramps(*members[0][:3], *members[1][3:])
    return None


class Descent:
    """Minimises ⟨slope, d⟩ + ½‖Ad‖² + ½⟨d, shift·d⟩ + penalty(y + d), for a CSC array A.

    `curvature` is the diagonal of that quadratic, and residuals are measured in `metric`.
    """

    def __init__(
        self, A: Explicit, shift: PerEntry, curvature: Array, penalty: Ramps, metric: PerEntry
    ) -> None:
        self._matrix, self._rows = sparse.arrays(A), A.shape[0]
        self._scratch = np.empty((2, A.shape[1])), np.empty((2, A.shape[0])), np.empty((4, A.shape[1]), int)
        self._table = table = np.empty(A.shape[1], _ENTRY)
        for name, values in zip(Ramps._fields, penalty, strict=True):
            table[name] = values
        table["shift"], table["step"], table["weight"] = (
            shift,
            1 / curvature,
            curvature * (curvature / metric),
        )

    def run(self, y: Array, slope: Array, residual: float, budget: float) -> tuple[Array, Array, float]:
        """y + d, Ad and the entries read, once a sweep meets less than `residual` or the budget is spent."""
        self._table["slope"] = slope
        y, image = y.copy(), np.zeros(self._rows)
        descend = sparse.kernels(np.inf).descend
        return (
            y,
            image,
            descend(self._matrix, self._table, y, image, float(residual) ** 2, float(budget), self._scratch),
        )
