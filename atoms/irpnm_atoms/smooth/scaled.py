"""A smooth function times a number of either sign."""

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.function import Function, Tails
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.smooth.base import EntrywiseSmooth, Smooth
from irpnm_atoms.symmetric import Symmetric


class ScaledSmooth(Smooth):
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
        return self.inner.hessian(u).affine(0.0, self.factor)

    def scaled(self, factor: float) -> Smooth:
        return ScaledSmooth(self.inner, factor * self.factor)

    @property
    def convex(self) -> bool:
        return self.inner.convex if self.factor > 0 else self.inner.concave

    @property
    def concave(self) -> bool:
        return self.inner.concave if self.factor > 0 else self.inner.convex

    @property
    def lower_bound(self) -> float:
        return self.factor * (self.inner.lower_bound if self.factor > 0 else self.inner.upper_bound)

    @property
    def upper_bound(self) -> float:
        return self.factor * (self.inner.upper_bound if self.factor > 0 else self.inner.lower_bound)

    @property
    def coercive(self) -> bool:
        return self.factor > 0 and self.inner.coercive

    @property
    def twice_differentiable(self) -> bool:
        return self.inner.twice_differentiable

    @property
    def diagonal_hessian(self) -> bool:
        return self.inner.diagonal_hessian

    @property
    def quadratic(self) -> bool:
        return self.inner.quadratic

    @property
    def full_domain(self) -> bool:
        return self.inner.full_domain

    @property
    def sampled(self) -> frozenset[str]:
        return self.inner.sampled

    @property
    def trusted(self) -> bool:
        return self.inner.trusted

    def interior(self, u: Array, margin: float) -> Array:
        return self.inner.interior(u, margin)

    def typical_curvature(self, u: Array) -> PerEntry:
        return abs(self.factor) * self.inner.typical_curvature(u)

    def tails(self) -> Tails | None:
        tails = self.inner.tails()
        if tails is None or (self.factor < 0 and not self.full_domain):
            return None
        if self.factor < 0:
            return Tails(self.factor * tails.left, self.factor * tails.right)
        return tails._replace(left=self.factor * tails.left, right=self.factor * tails.right)

    def recession(self, d: Array) -> float:
        return self.factor * self.inner.recession(d) if self.factor > 0 else super().recession(d)

    def fades(self, d: Array) -> bool:
        return self.factor > 0 and self.inner.fades(d)

    def margins(self) -> tuple[EntrywiseSmooth, Operator] | None:
        return self.inner.margins() if self.factor > 0 else None

    def surrogate(self) -> Function | None:
        surrogate = self.inner.surrogate() if self.factor > 0 else None
        return None if surrogate is None else surrogate.scaled(self.factor)
