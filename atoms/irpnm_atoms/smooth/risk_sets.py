"""Who is at risk at each event of a survival study, and the moments of a vector over those sets.

With the rows ordered from the last time to the first, each risk set is a prefix, so that all sums over
them are one scan.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtbtrs

from irpnm_atoms.arrays import Array, Explicit
from irpnm_atoms.factored import Factored
from irpnm_atoms.symmetric import Symmetric

_SAFE_RANGE = 600.0  # exponentials of scores that lie this far below the largest are still normal floats


class RiskSets:
    """The rows that count, latest first, and among equal times the censored before the events.

    A tie is the events of one time, one or more: the rows `first[k]` to `last[k]`. Event e belongs to
    `tie[e]`. Its risk set is the prefix up to the end of that tie, less the share `gone[e]` of the tie.
    """

    def __init__(self, time: Array, event: Array, weights: Array, efron: bool) -> None:
        self.size, counted = time.size, weights > 0
        kept = np.flatnonzero(counted & (time >= time[event & counted].min(initial=np.inf)))
        self.order = kept[np.lexsort((event[kept], -time[kept]))]
        self.weights = weights[self.order]
        self.log_weights = np.log(self.weights)
        self.events = np.flatnonzero(event[self.order])
        _, starts, self.tie, counts = np.unique(
            -time[self.order[self.events]], return_index=True, return_inverse=True, return_counts=True
        )
        self.first = self.events[starts]
        self.last = self.first + counts - 1
        self.tie_weights = np.bincount(self.tie, self.weights[self.events])
        self.event_weights = (self.tie_weights / counts)[self.tie]
        self.gone = efron * (self.events - self.first[self.tie]) / counts[self.tie]
        # The ties whose risk sets shrink, and the end of the prefix that they shrink towards.
        self.split = np.flatnonzero(efron & (counts > 1) & (self.first > 0))
        self.before = self.first[self.split] - 1

    def scatter(self, values: Array) -> Array:
        """Back in the user's order, with zeros for the rows that do not count."""
        result = np.zeros(self.size)
        result[self.order] = values
        return result


class Hazards:
    """The distributions ∝ w·eᵘ on the risk sets. Ratios of neighbouring sums cannot overflow."""

    def __init__(self, sets: RiskSets, u: Array) -> None:
        self.sets, ordered = sets, u[sets.order]
        self.scores = ordered - ordered.max()
        self._logs = logs = self.scores + sets.log_weights
        tame = np.abs(logs).max() < _SAFE_RANGE
        self._log_sums = sums = np.log(np.exp(logs).cumsum()) if tame else np.logaddexp.accumulate(logs)
        # The share of each tie's prefix that outlives the tie, and of the prefix that each event still sees.
        self._surviving = np.zeros(sets.last.size)
        self._surviving[sets.split] = np.exp(sums[sets.before] - sums[sets.last[sets.split]])
        self._remaining = 1 - sets.gone * (1 - self._surviving[sets.tie])

    def loss(self) -> float:
        sets = self.sets
        log_risks = self._log_sums[sets.last[sets.tie]] + np.log(self._remaining)
        own = sets.weights[sets.events] * self.scores[sets.events]
        return float(np.sum(sets.event_weights * log_risks - own))

    @cached_property
    def shares(self) -> Array:
        """Of each row in the prefix that it ends."""
        return np.exp(self._logs - self._log_sums)

    @cached_property
    def _band(self) -> Array:
        band = np.ones((2, self._logs.size), order="F")
        band[1, :-1] = -np.exp(self._log_sums[:-1] - self._log_sums[1:])
        return band

    def _scan(self, values: Array, backwards: bool = False) -> Array:
        """xⱼ = valuesⱼ + (1 − sharesⱼ)·xⱼ₋₁, or its adjoint, as a bidiagonal solve that uses `values` up."""
        return dtbtrs(self._band, values, "L", "T" if backwards else "N", "U", overwrite_b=True)[0]

    def means(self, rows: Array) -> Array:
        """Over each prefix, of a vector or of each row of a matrix."""
        return self._scan((self.shares * rows).T).T

    def means_adjoint(self, values: Array) -> Array:
        return self.shares * self._scan(values, backwards=True)

    @cached_property
    def _earlier(self) -> Array:
        """Each event's distribution mixes those of two prefixes. This is the share of the shorter one."""
        return self.sets.gone * self._surviving[self.sets.tie] / self._remaining

    @cached_property
    def _exposure(self) -> Array:
        """For each prefix, the weight of the events times their probability of falling within it."""
        sets = self.sets
        early = np.bincount(sets.tie, sets.event_weights * self._earlier)
        ends = np.zeros(sets.order.size)
        ends[sets.last] = sets.tie_weights - early
        ends[sets.before] += early[sets.split]
        return self._scan(ends, backwards=True)

    @cached_property
    def expected(self) -> Array:
        """The number of events that the model expects of each row."""
        return self.shares * self._exposure

    def variance_weights(self) -> tuple[Array, Array]:
        """The variances of v over the risk sets sum to squares, as in Welford's update.

        These are the weights of (vⱼ − the mean of the rows before j)², and of (the mean before a split tie −
        the mean after it)².
        """
        sets, earlier = self.sets, self._earlier
        between = np.bincount(sets.tie, sets.event_weights * earlier * (1 - earlier))
        return -self._band[1, :-1] * self.expected[1:], between[sets.split]


class RiskCovariance(Factored):
    """`factor` times the sum over the events of diag(p) − ppᵀ, for the distribution p on the risk set."""

    def __init__(self, hazards: Hazards, factor: float) -> None:
        self._hazards, self._factor, self._sets = hazards, factor, hazards.sets
        self._within, self._between = (factor * weights for weights in hazards.variance_weights())
        self._after = self._sets.last[self._sets.split]
        self.size, self.rank = self._sets.size, self._within.size + self._between.size

    def _deviations(self, rows: Array) -> tuple[Array, Array]:
        means = self._hazards.means(rows)
        return rows[..., 1:] - means[..., :-1], means[..., self._sets.before] - means[..., self._after]

    def root(self, columns: Explicit) -> Array:
        order = self._sets.order
        if sp.issparse(columns):
            rows = sp.csr_array(columns)[order].T.toarray(order="C")
        else:
            rows = np.ascontiguousarray(columns[order].T)
        within, between = self._deviations(rows)
        within *= np.sqrt(self._within)
        return (np.hstack([within, np.sqrt(self._between) * between]) if between.size else within).T

    def apply(self, v: Array) -> Array:
        within, between = self._deviations(v[self._sets.order])
        within, between = self._within * within, self._between * between
        slopes = np.append(-within, 0.0)
        slopes[self._sets.before] += between
        slopes[self._after] -= between
        product = self._hazards.means_adjoint(slopes)
        product[1:] += within
        return self._sets.scatter(product)

    def diagonal(self) -> Array:
        """Without the terms −p², which are small unless a risk set is."""
        return self._sets.scatter(self._factor * self._hazards.expected)

    def affine(self, shift: float, factor: float) -> Symmetric:
        if shift == 0 and factor > 0:
            return RiskCovariance(self._hazards, factor * self._factor)
        return super().affine(shift, factor)
