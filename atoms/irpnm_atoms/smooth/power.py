"""Powers: of the absolute value, of the positive part, and on the positive half-line."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, is_scalar
from irpnm_atoms.conic import losses
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.errors import require
from irpnm_atoms.function import Formulas, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth

_NEAR_ZERO = 1e-12  # of the largest entry: below order 2 the second derivative has no bound at zero


@dataclass(frozen=True, eq=False)
class AbsolutePower(EntrywiseSmooth):
    p: PerEntry = 2.0

    formulas = Formulas(
        "Σ |u|ᵖ", r"\sum_i |u_i|^p", gradient="p·sign u·|u|^(p − 1)", hessian="p(p − 1)|u|^(p − 2)"
    )
    convex = True
    lower_bound = 0.0

    def validate(self) -> None:
        require("p", self.p, self.p > 1, "greater than 1")

    @property
    def twice_differentiable(self) -> bool:
        return bool(np.all(self.p >= 2))

    def _size(self, u: Array) -> Array:
        return np.abs(u)

    def entry_values(self, u: Array) -> Array:
        with np.errstate(over="ignore"):
            return self._size(u) ** self.p

    def first(self, u: Array) -> Array:
        return self.p * np.sign(u) * self._size(u) ** (self.p - 1)

    def _bend(self, size: Array) -> Array:
        return self.p * (self.p - 1) * size ** (self.p - 2)

    def second(self, u: Array) -> PerEntry:
        return self._bend(np.maximum(np.abs(u), _NEAR_ZERO * np.abs(u).max() or 1.0 * (self.p < 2)))

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(self._bend(np.maximum(self._size(u), np.abs(u).mean() or 1.0)))

    def tails(self) -> Tails:
        return self.weighted_tails(math.inf, math.inf)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        if is_scalar(self.p) and self.p in (2, 4):  # second-order cones are solved more surely
            squares = losses.squares(u, cones)
            return self.weights * (squares if self.p == 2 else losses.squares(squares, cones))
        bounds = cones.fresh(self.size)
        cones.power(bounds, 1.0, u, 1 / self.p)
        return self.weights * bounds


@dataclass(frozen=True, eq=False)
class PositivePower(AbsolutePower):
    formulas = Formulas(
        "Σ max(0, u)ᵖ",
        r"\sum_i \max(0, u_i)^p",
        gradient="p·max(0, u)^(p − 1)",
        hessian="p(p − 1)u^(p − 2) where u > 0, else 0",
    )

    @property
    def twice_differentiable(self) -> bool:
        return bool(np.all(self.p > 2))

    def _size(self, u: Array) -> Array:
        return np.maximum(u, 0.0)

    def second(self, u: Array) -> PerEntry:
        return (u > 0) * super().second(u)

    def tails(self) -> Tails:
        return self.weighted_tails(0.0, math.inf)

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return super().conic(losses.positive_parts(u, cones), cones)


@dataclass(frozen=True, eq=False)
class HalfLinePower(EntrywiseSmooth):
    """uᵖ for u > 0, negated for 0 < p < 1 so that it is convex."""

    p: PerEntry = -1.0

    formulas = Formulas(
        "Σ ±uᵖ for u > 0, with the sign that makes it convex",
        r"\sum_i \pm u_i^p",
        gradient="±p·u^(p − 1)",
        hessian="|p(p − 1)|·u^(p − 2)",
    )
    convex = True
    domain = (0.0, math.inf)

    def validate(self) -> None:
        require("p", self.p, (self.p != 0) & (self.p != 1), "neither 0 nor 1")

    def merge_key(self) -> tuple[type, float]:
        return type(self), self.p

    @property
    def _sign(self) -> float:
        return -1.0 if 0 < self.p < 1 else 1.0

    def _raised(self, u: Array, exponent: float) -> Array:
        """Kept so far above zero that the second derivative is finite."""
        with np.errstate(over="ignore"):
            return np.maximum(u, 1e-280 ** (1 / max(2 - self.p, 1))) ** exponent

    def entry_values(self, u: Array) -> Array:
        return np.where(u > 0, self._sign * self._raised(u, self.p), np.inf)

    def closed_value(self, u: Array) -> float:
        return self.total(np.where((u == 0) & (self.p > 0), 0.0, self.entry_values(u)))

    def first(self, u: Array) -> Array:
        return self._sign * self.p * self._raised(u, self.p - 1)

    def second(self, u: Array) -> PerEntry:
        return abs(self.p * (self.p - 1)) * self._raised(u, self.p - 2)

    @property
    def lower_bound(self) -> float:
        return 0.0 if self._sign > 0 else -math.inf

    def tails(self) -> Tails:
        return self.weighted_tails(math.inf, math.inf if self.p > 1 else 0.0, fades=(False, self.p < 1))

    def conic(self, u: Rows, cones: Cones) -> Rows:
        u, bounds, p = losses.counted(u, self.weights), cones.fresh(self.size), self.p
        if p > 1:
            cones.nonnegative(u)
            cones.power(bounds, 1.0, u, 1 / p)
            return self.weights * bounds
        a, b, c, exponent = (u, 1.0, bounds, p) if p > 0 else (bounds, u, 1.0, 1 / (1 - p))
        if exponent == 0.5:
            cones.rotated(a, b, Rows.of(c, self.size), np.arange(self.size))
        else:
            cones.power(a, b, c, exponent)
        return self._sign * self.weights * bounds
