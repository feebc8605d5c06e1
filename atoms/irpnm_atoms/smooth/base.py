"""The interface of a smooth function ψ, with the multiple that any of them has."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, nonzero, per_entry
from irpnm_atoms.function import Entrywise, Function, Tails
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.symmetric import Diagonal, Symmetric
from irpnm_atoms.traits import SmoothTraits, reads


class Smooth(Function):
    """A differentiable function on an open domain."""

    # For a function whose typical curvature may vanish by accident: how far each slope is taken to hold.
    slope_range: Array | None = None

    def gradient(self, u: Array) -> Array:
        raise NotImplementedError

    def hessian(self, u: Array) -> Symmetric:
        """The Hessian, or a generalised one where the function is only C¹."""
        raise NotImplementedError

    def scaled(self, factor: float) -> Smooth:
        return ScaledSmooth(self, factor)

    def traits(self) -> SmoothTraits:
        return SmoothTraits.of(self)

    @property
    def concave(self) -> bool:
        return False

    @property
    def upper_bound(self) -> float:
        return math.inf

    @property
    def twice_differentiable(self) -> bool:
        return True

    @property
    def diagonal_hessian(self) -> bool:
        return self.separable

    @property
    def factored_hessian(self) -> bool:
        """Whether the Hessian is a `Factored` matrix, whose square root is cheap to apply."""
        return False

    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is constant."""
        return False

    @property
    def full_domain(self) -> bool:
        return True

    def interior(self, u: Array, margin: float) -> Array:
        """The projection of u on the points that lie at least `margin` inside the domain."""
        return u

    @property
    def precision(self) -> float:
        """The relative error of its values and slopes, if that is above float64's; else zero."""
        return 0.0

    def typical_curvature(self, u: Array) -> PerEntry:
        """A nonnegative stand-in for the Hessian's diagonal that does not vanish where ψ flattens out.

        It sets the units of the tolerance and of the regularisation.
        """
        return np.abs(self.hessian(u).diagonal())

    def surrogate(self) -> Function | None:
        """For a redescending loss, a convex and outlier-proof one of the same scale, to start from."""
        return None

    def negated(self) -> Smooth | None:
        """−ψ, where that is a function in its own right whose traits say more than those of ψ can."""
        return None

    def margins(self) -> tuple[EntrywiseSmooth, Operator] | None:
        """An entrywise function of a map of u that stays bounded, and fades, along the same directions."""
        return None

    def closed_value(self, u: Array) -> float:
        """The value, continued to the edge of the domain. For display: there is no gradient there."""
        return self.value(u)

    def fades(self, d: Array) -> bool:
        """Whether value(u + t·d) − t·recession(d) is known to decrease strictly for ever."""
        tails = self.tails()
        if tails is None:
            return False
        return bool(np.any(((d > 0) & tails.fades_right) | ((d < 0) & tails.fades_left)))


@reads(SmoothTraits)
class ScaledSmooth(Smooth):
    """A smooth function times a number of either sign."""

    def __init__(self, inner: Smooth, factor: float) -> None:
        if factor < 0 and (negated := inner.negated()) is not None:
            inner, factor = negated, -factor
        self.inner, self.factor, self.size = inner, factor, inner.size

    def value(self, u: Array) -> float:
        # A sign cannot bring a point back into the domain.
        value = self.inner.value(u)
        return abs(value) if abs(value) == float("inf") else self.factor * value

    def closed_value(self, u: Array) -> float:
        return self.factor * self.inner.closed_value(u)

    def gradient(self, u: Array) -> Array:
        return self.factor * self.inner.gradient(u)

    def hessian(self, u: Array) -> Symmetric:
        return self._fixed_hessian if self.inner.quadratic else self.inner.hessian(u).affine(0.0, self.factor)

    @cached_property
    def _fixed_hessian(self) -> Symmetric:
        return self.inner.hessian(np.zeros(self.size)).affine(0.0, self.factor)

    def scaled(self, factor: float) -> Smooth:
        return ScaledSmooth(self.inner, factor * self.factor)

    def traits(self) -> SmoothTraits:
        # Solvers pick entries out of a separable function, which only an `Entrywise` one allows.
        f, factor = self.inner.traits().without("separable"), self.factor
        if factor > 0:
            return f.but(
                lower_bound=lambda: factor * f.lower_bound,
                upper_bound=lambda: factor * f.upper_bound,
                tails=lambda: f.tails and f.tails.times(factor),
            )
        return f.without("coercive", "factored_hessian").but(
            convex=lambda: f.concave,
            concave=lambda: f.convex,
            lower_bound=lambda: factor * f.upper_bound,
            upper_bound=lambda: factor * f.lower_bound,
            tails=lambda: Tails(*f.tails.times(factor)[:2]) if f.tails and f.full_domain else None,
        )

    def interior(self, u: Array, margin: float) -> Array:
        return self.inner.interior(u, margin)

    @property
    def precision(self) -> float:
        return self.inner.precision

    def typical_curvature(self, u: Array) -> PerEntry:
        return abs(self.factor) * self.inner.typical_curvature(u)

    def recession(self, d: Array) -> float:
        return self.factor * self.inner.recession(d) if self.factor > 0 else super().recession(d)

    def fades(self, d: Array) -> bool:
        return self.factor > 0 and self.inner.fades(d)

    def margins(self) -> tuple[EntrywiseSmooth, Operator] | None:
        return self.inner.margins() if self.factor > 0 else None

    def surrogate(self) -> Function | None:
        surrogate = self.inner.surrogate() if self.factor > 0 else None
        return None if surrogate is None else surrogate.scaled(self.factor)


@dataclass(frozen=True, eq=False)
class EntrywiseSmooth(Entrywise, Smooth):
    """Subclasses give φ, φ′ and φ″ without the weights."""

    def first(self, u: Array) -> Array:
        raise NotImplementedError

    def second(self, u: Array) -> PerEntry:
        raise NotImplementedError

    def gradient(self, u: Array) -> Array:
        return self.weighted(self.first(u))

    def hessian(self, u: Array) -> Symmetric:
        return Diagonal(per_entry(self.weighted(self.second(u)), self.size))

    def total(self, values: PerEntry) -> float:
        """The weighted sum of one number per entry."""
        return float(per_entry(self.weighted(values), self.size).sum())

    def weighted_tails(
        self, left: PerEntry, right: PerEntry, fades: tuple[bool, bool] = (False, False)
    ) -> Tails:
        """The tails of the weighted function, from those of φ."""
        counted = self.weights > 0
        return Tails(self.weighted(left), self.weighted(right), counted & fades[0], counted & fades[1])

    @property
    def coercive(self) -> bool:
        tails = self.tails()
        return tails is not None and bool(np.all((tails.left > 0) & (tails.right > 0)))

    @property
    def domain(self) -> tuple[PerEntry, PerEntry]:
        """The open interval on which φ is smooth."""
        return -math.inf, math.inf

    @property
    def full_domain(self) -> bool:
        low, high = self.domain
        return not (nonzero(low > -math.inf) or nonzero(high < math.inf))

    def interior(self, u: Array, margin: float) -> Array:
        low, high = self.domain
        inset = np.minimum(margin, (high - low) / 4)
        return np.where(self.weights == 0, u, np.clip(u, low + inset, high - inset))
