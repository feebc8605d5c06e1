"""A separable penalty restricted to a hyperplane: the simplex and its relatives."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from irpnm_atoms.arrays import (
    EPS,
    Array,
    PerEntry,
    norm,
    per_entry,
)
from irpnm_atoms.function import Formulas
from irpnm_atoms.last_result import LastResult
from irpnm_atoms.penalties.base import SLACK, Composed, Penalty
from irpnm_atoms.penalties.box import Box
from irpnm_atoms.penalties.thresholds import falling_root, restricted
from irpnm_atoms.symmetric import Symmetric
from irpnm_atoms.traits import PenaltyTraits

_FAR = 1e150


def domain_box(penalty: Penalty) -> tuple[Array, Array]:
    """The ends of each entry's interval in the domain of a separable penalty."""
    low, high = (penalty.project(np.full(penalty.size, end)) for end in (-_FAR, _FAR))
    return np.where(low < -_FAR / 2, -np.inf, low), np.where(high > _FAR / 2, np.inf, high)


def intersects(penalty: Penalty, normal: Array, level: float) -> bool:
    """Whether some point of a separable penalty's domain has normal·x = level."""
    used = normal != 0
    ends = np.array([normal[used] * end[used] for end in domain_box(penalty)])
    least, most = ends.min(axis=0), ends.max(axis=0)
    return bool(least.sum() - 1e-12 * np.abs(least).sum() <= level <= most.sum() + 1e-12 * np.abs(most).sum())


class OnHyperplane(Composed):
    """inner(x) plus the indicator of normal·x = level. Ask `intersects` first."""

    formulas = Formulas(
        "g(u) + indicator of a·u = level",
        r"g(u) + \iota_{a^\top u = t}(u)",
        prox="the prox of g at v − νa, with the ν that puts it on the hyperplane",
        conjugate="min over ν of g*(y − νa) + ν·level",
    )

    def __init__(self, inner: Penalty, normal: Array, level: float) -> None:
        self.inner, self.level, self.size = inner, float(level), inner.size
        self.normal = np.array(per_entry(normal, inner.size), dtype=float)
        self._shift = LastResult(self._find_shift)

    @cached_property
    def _simplex(self) -> tuple[PerEntry, float] | None:
        """The floors and the room above them, if that is all that bounds the entries."""
        bounds = self.inner.bounds()
        if bounds is None or not np.all((bounds[0] > -np.inf) & (bounds[1] == np.inf) & (self.normal > 0)):
            return None
        return bounds[0], self.level - float(np.sum(self.normal * bounds[0]))

    def _find_shift(self, v: Array, step: float) -> float:
        """step·ν."""
        if self._simplex is not None:
            # Each set of entries gives a lower bound on the shift, and those above their floors give it.
            floor, room = self._simplex
            heights = (v - floor) / self.normal
            order = (-heights).argsort()
            squares = self.normal[order] ** 2
            return float((((squares * heights[order]).cumsum() - room) / squares.cumsum()).max())
        normal, sizes, length = self.normal, np.abs(self.normal), norm(self.normal)
        if length == 0:
            return 0.0

        def excess(shift: float) -> tuple[float, float]:
            moved = v - shift * normal
            x = self.inner.prox(moved, step)
            value = float(normal @ x) - self.level
            if abs(value) <= 4 * EPS * float(sizes @ np.abs(x)):
                return 0.0, 0.0
            return value, float(normal @ self.inner.jacobian(moved, step).apply(normal))

        start = (float(normal @ v) - self.level) / length**2
        reach = (norm(v) + norm(self.inner.prox(v, step))) / length + abs(start)
        return falling_root(excess, start, reach or step)

    def _moved(self, v: Array, step: float) -> Array:
        return v - self._shift(v, step) * self.normal

    def _on_plane(self, u: Array, level: float) -> bool:
        return bool(abs(self.normal @ u - level) <= SLACK * (np.abs(self.normal) @ np.abs(u)))

    def value(self, u: Array) -> float:
        return self.inner.value(u) if self._on_plane(u, self.level) else math.inf

    def prox(self, v: Array, step: PerEntry) -> Array:
        moved = self._moved(v, step)
        x = self.inner.prox(moved, step)
        excess = float(self.normal @ x) - self.level
        if abs(excess) <= 1e-14 * (np.abs(self.normal) @ np.abs(x)):
            return x
        # ν has too few digits when v is far away, so the last Newton step is taken on x itself.
        direction = self.inner.jacobian(moved, step).apply(self.normal)
        if not self.normal @ direction > 0:
            direction = self.normal * (x != 0)
        descent = float(self.normal @ direction)
        return self.inner.project(x - excess / descent * direction) if descent > 0 else x

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        return restricted(self.inner.jacobian(self._moved(v, step), step), self.normal)

    def subgradients(self, v: Array, step: PerEntry) -> list[Array]:
        return [
            *self.inner.subgradients(self._moved(v, step), step),
            self._shift(v, step) / step * self.normal,
        ]

    def project(self, x: Array) -> Array:
        domain = (
            self
            if self.indicator
            else OnHyperplane(Box(self.size, *domain_box(self.inner)), self.normal, self.level)
        )
        return domain.prox(x, 1.0)

    def scaled(self, factor: float) -> Penalty:
        return OnHyperplane(self.inner.scaled(factor), self.normal, self.level)

    def traits(self) -> PenaltyTraits:
        h = self.inner.traits()
        return h.without("separable", "steps_by_entry", "full_domain", "absolute", "monotone", "fused").but(
            weak_convexity=lambda: float(np.max(h.weak_convexity)),
            homogeneous=lambda: self.level == 0 and h.homogeneous,
            coercive=self._coercive,
            tails=None,
            polyhedral=None,
        )

    def _coercive(self) -> bool:
        tails = self.inner.tails()
        if self.inner.coercive or tails is None or np.any((tails.left < 0) | (tails.right < 0)):
            return self.inner.coercive
        # Along the hyperplane, what one entry adds to normal·x another has to take away.
        rises, falls = np.greater(tails.right, 0), np.greater(tails.left, 0)
        return any(
            np.all((rises | (normal < 0)) & (falls | (normal > 0))) for normal in (self.normal, -self.normal)
        )

    def recession(self, d: Array) -> float:
        return self.inner.recession(d) if self._on_plane(d, 0.0) else math.inf
