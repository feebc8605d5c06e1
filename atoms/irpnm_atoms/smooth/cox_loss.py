"""The loss of Cox's proportional hazards model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, Shape, per_entry
from irpnm_atoms.errors import ModelError, require, require_nonnegative
from irpnm_atoms.function import Formulas, Function, spread
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Triplets
from irpnm_atoms.smooth.base import EntrywiseSmooth, Smooth
from irpnm_atoms.smooth.logistic import Logistic
from irpnm_atoms.smooth.risk_sets import Hazards, RiskCovariance, RiskSets
from irpnm_atoms.smooth.sum_squares import SumSquares
from irpnm_atoms.symmetric import Symmetric

_TIES = ("efron", "breslow")
_FLAT = 1e-8  # a direction that varies by this share of its size is constant but for rounding


class CoxLoss(Smooth):
    """`factor` times the negative log partial likelihood."""

    formulas = Formulas(
        "Σ over events i of log Σ{e^uⱼ: tⱼ ≥ tᵢ} − uᵢ, with Efron's or Breslow's rule for ties",
        r"\sum_{i:\,\mathrm{event}} \left(\log \sum_{j:\,t_j \ge t_i} e^{u_j} - u_i\right)",
        gradient="Σ p − event, with p = softmax(u) on each event's risk set",
        hessian="Σ diag(p) − ppᵀ over the events",
        conjugate="no closed form",
    )
    convex = True
    factored_hessian = True

    def __init__(self, sets: RiskSets, factor: float = 1.0) -> None:
        self.sets, self.factor, self.size = sets, factor, sets.size

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> Function:
        ties, size = constants.get("ties", "efron"), math.prod(shape)
        if not isinstance(ties, str) or ties.lower() not in _TIES:
            raise ModelError(f'ties must be "efron" or "breslow", not {ties!r}.')
        if np.shape(constants["time"]) != shape or size != max(shape, default=1):
            raise ModelError(
                "it needs a vector eta and one time for each of its entries, but their shapes are "
                f"{shape} and {np.shape(constants['time'])}."
            )
        time, event, weights = (
            per_entry(spread(name, constants.get(name, 1.0), shape), size)
            for name in ("time", "event", "weights")
        )
        require("event", event, (event == 0) | (event == 1), "1 or True for an event, 0 or False if censored")
        require_nonnegative("weights", weights)
        if not (event * weights).any():
            return SumSquares(size, weights=0.0)  # an empty sum, as for a stratum without events
        return cls(RiskSets(time, event == 1, weights, ties.lower() == "efron"))

    def scaled(self, factor: float) -> Smooth:
        return super().scaled(factor) if factor < 0 else CoxLoss(self.sets, factor * self.factor)

    def value(self, u: Array) -> float:
        return self.factor * Hazards(self.sets, u).loss()

    def gradient(self, u: Array) -> Array:
        sets = self.sets
        slopes = Hazards(sets, u).expected
        slopes[sets.events] -= sets.weights[sets.events]
        return sets.scatter(self.factor * slopes)

    def hessian(self, u: Array) -> Symmetric:
        return RiskCovariance(Hazards(self.sets, u), self.factor)

    @property
    def lower_bound(self) -> float:
        """What is left when each tie is alone in its risk set, by Jensen's inequality."""
        sets = self.sets
        return self.factor * float(sets.event_weights @ np.log((1 - sets.gone) * sets.tie_weights[sets.tie]))

    def typical_curvature(self, u: Array) -> PerEntry:
        sets = self.sets
        return sets.scatter(self.factor * sets.tie_weights.sum() / sets.weights.sum() * sets.weights)

    def recession(self, d: Array) -> float:
        sets, ordered = self.sets, d[self.sets.order]
        highest = np.maximum.accumulate(ordered)[sets.last[sets.tie]]
        return self.factor * float(sets.weights[sets.events] @ (highest - ordered[sets.events]))

    def fades(self, d: Array) -> bool:
        return bool(np.ptp(d[self.sets.order]) > _FLAT * np.abs(d).max())

    def margins(self) -> tuple[EntrywiseSmooth, Operator] | None:
        """The loss stays bounded where no row at risk rises above an event.

        It is enough to compare each row with the last event of the next tie, and tied events both ways.
        """
        sets = self.sets
        rows = np.arange(sets.last[-1])
        tied = np.setdiff1d(sets.events, sets.last)
        lower = np.append(rows, sets.last[np.searchsorted(sets.last, tied)])
        upper = np.append(sets.last[np.searchsorted(sets.last, rows, side="right")], tied)
        if not lower.size:
            return None
        gaps, signs = np.tile(np.arange(lower.size), 2), np.repeat([1.0, -1.0], lower.size)
        # Every event may feel a gap, so with their whole weight the slope far out is never understated.
        steepest = self.factor * float(sets.tie_weights.sum())
        return Logistic(lower.size, weights=steepest), Triplets(
            (lower.size, self.size), gaps, sets.order[np.append(lower, upper)], signs
        )
