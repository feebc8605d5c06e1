"""The negative entropy."""

import math
from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, per_entry
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth
from irpnm_atoms.smooth.log_barrier import positive

_NEGLIGIBLE = -40.0  # the logarithm of an ω that is lost beside 1
_MODERATE = 100.0  # an ω whose error in float32 has a negligible cube
_HUGE = 1e30  # an ω that float32 holds, and beside which its logarithm is lost


def _rough_omega(a: Array) -> Array:
    """Two Newton steps from a start that is right to 2%."""
    small = np.exp(np.maximum(-np.abs(a), _NEGLIGIBLE))
    omega = np.maximum(a, 0.0) + small * (6 + small) / (6 + 4 * small)  # about log(1 + eᵃ)
    omega *= 1 - np.log(1 + omega) / (2 + omega)
    a = 1 + a
    for _ in range(2):
        factor = np.subtract(a, np.log(omega, out=small), out=small)
        factor /= 1 + omega
        omega *= factor
    return omega


@dataclass(frozen=True, eq=False)
class Entropy(EntrywiseSmooth):
    formulas = Formulas(
        "Σ u log u", r"\sum_i u_i \log u_i", gradient="1 + log u", hessian="1/u", conjugate="Σ e^(y − 1)"
    )
    convex = True
    domain = (0.0, math.inf)

    def entry_values(self, u: Array) -> Array:
        # Zero counts as outside, so that a line search never lands where the slope is infinite.
        return np.where(u > 0, u * np.log(positive(u)), np.inf)

    def closed_value(self, u: Array) -> float:
        if u.min() >= 0:
            return self.total(u * np.log(positive(u))) if u.max() else 0.0
        return self.total(np.where(u == 0, 0.0, self.entry_values(u)))

    def first(self, u: Array) -> Array:
        return 1 + np.log(positive(u))

    def second(self, u: Array) -> PerEntry:
        return 1 / positive(u)

    def entry_prox(self, v: Array, step: PerEntry) -> Array:
        """step·ω, for the root of ω + log ω = a. One Newton step finishes a root that is right in float32."""
        exponent = v / step
        exponent -= 1
        a = exponent - np.log(step)
        if (largest := a.max()) < _NEGLIGIBLE:
            return np.exp(exponent, out=exponent)
        bounded = np.maximum(a, _NEGLIGIBLE, out=a)
        moderate = bounded if largest < _HUGE else np.minimum(bounded, _HUGE)
        omega = _rough_omega(moderate.astype(np.float32)).astype(a.dtype)
        if largest < _MODERATE:  # then Halley's step on the exponent needs no further logarithm
            x = np.exp(np.subtract(exponent, omega, out=exponent), out=exponent)
            # In place, since this runs on whole transport plans in every stopping test.
            change = np.subtract(omega, np.divide(x, step, out=a), out=omega)
            a += 1
            change /= a
            factor = np.divide(change, a, out=a)
            factor *= 0.5
            factor += 1
            change *= factor
            change += 1
            return np.multiply(x, change, out=x)
        omega *= (1 + bounded - np.log(omega)) / (1 + omega)
        return np.where(omega < 1, np.exp(np.minimum(exponent - omega, 700.0)), step * omega)

    @property
    def lower_bound(self) -> float:
        return self.total(-1 / math.e)

    def tails(self) -> Tails:
        return self.weighted_tails(math.inf, math.inf)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        """u log u ≤ t is u·exp(−t/u) ≤ 1. An entry without weight has no domain either."""
        counted = np.flatnonzero(per_entry(self.weights, self.size))
        bounds = cones.fresh(counted.size)
        if counted.size:
            cones.exponential(-bounds, u[counted], 1.0)
        return self.weights * bounds.sum(counted, self.size)
