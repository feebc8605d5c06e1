"""The KKT conditions row by row and column by column, each against the size of its own terms.

A norm over all rows lets a large one hide a small one, and estimated scales can be wrong. This test needs
neither: it asks by how much each number in the data would have to change to make the point exact.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import EPS, Array, norm, per_entry
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.monitor import Multipliers
from irpnm_backends.form.scales import TINY
from irpnm_backends.linalg.assembly import readable
from irpnm_backends.linalg.balancing import balance
from irpnm_backends.linalg.entries import Nonzeros, stacked_entries
from irpnm_backends.linalg.magnitudes import pooled, term_sizes

_ROUNDING = 256 * EPS  # of a long sum
_SILENT = 1e-3  # the share of a balanced row's or column's size that stands in where its own terms vanish
_SWAMPING = 1e6  # errors in terms this far above a datum could hide it
_EXACT, _SWAMPING_IF_EXACT = 1e-13, 1e9  # and the same for rows that hold to rounding
_DUST = 1e-10  # of the largest datum: smaller ones are rounded zeros


class _Floors(NamedTuple):
    """What is granted where the terms of a row, a column or the objective vanish."""

    row: int = 10  # a part of the tolerance, in the user's units
    pull: float = 1e-150  # its square would underflow
    gap: int = 16  # a part of the rounding, since errors in rows mostly cancel in the gap
    cancelled: float = 1e-2  # of the objective's terms, where they cancel


_FLOOR = _Floors()


class ComponentwiseErrors:
    """Each method gives the worst error over what `tolerance` allows."""

    def __init__(self, point: Point) -> None:
        self.point, self.problem = point, point.problem

    @cached_property
    def _row_sizes(self) -> list[Array]:
        x = self.point.x
        return [term_sizes(term.operator, x) + np.abs(term.offset) for term in self.problem.coupled]

    @cached_property
    def _data(self) -> Array:
        """How far each coupled row is from holding at x = 0, with zeros for rounding dust."""
        origins = [-per_entry(term.offset, term.function.size) for term in self.problem.coupled]
        pairs = zip(self.problem.coupled, origins, strict=True)
        data = np.abs(np.concatenate([term.function.project(origin) - origin for term, origin in pairs]))
        return np.where(data > _DUST * min(data.max(), 1.0), data, 0.0)

    @cached_property
    def _lengths(self) -> Array:
        """How long each entry of x would be if it mattered as much as the one that matters most."""
        units = self.problem.once(_column_units)
        return units * float(np.max(np.abs(self.point.x) / units))

    def rows(self, tolerance: float, stored: bool = False) -> float:
        """The violations of the constraints, or only of those whose maps are `stored`."""
        pairs = enumerate(zip(self.problem.coupled, self.point.coupled_arguments, strict=True))
        errors = [
            self._violation(number, term, z, tolerance)
            for number, (term, z) in pairs
            if not term.function.full_domain and (term.operator.explicit or not stored)
        ]
        return max(errors, default=0.0)

    def swamped(self) -> bool:
        """Whether x is so large that the errors in its rows could hide a contradiction in their data."""
        data, sizes = self._data, np.concatenate(self._row_sizes)
        if self.problem.g_terms:  # a bound that keeps x from zero is a datum of each row that it enters
            start = self.problem.g.project(np.zeros(self.problem.size))
            moved = np.concatenate([term_sizes(term.operator, start) for term in self.problem.coupled])
            data = np.where(data > 0, data, moved)
        if not np.any(counted := (sizes > _SWAMPING * data) & (data > 0)):
            return False
        pairs = zip(self.problem.coupled, self.point.coupled_arguments, strict=True)
        counted &= np.concatenate([_slack(term.function, z) for term, z in pairs]) <= _SILENT * sizes
        ratio = float(np.max(sizes[counted] / data[counted], initial=0.0))
        return ratio > _SWAMPING and (ratio > _SWAMPING_IF_EXACT or self.rows(_EXACT) > 1)

    def _violation(self, number: int, term: Term[Penalty], z: Array, tolerance: float) -> float:
        h, inside = term.function, term.function.project(z)
        if np.array_equal(z, inside):
            return 0.0

        def floor() -> Array:
            """For a row whose terms all vanish. A huge entry elsewhere must not lift it near any data."""
            least = float(self._data.min(where=self._data > 0, initial=np.inf))
            balanced = pooled(term_sizes(term.operator, self._lengths), h)
            return np.minimum(_SILENT * tolerance * balanced, max(least / _SWAMPING, tolerance / _FLOOR.row))

        sizes = self._row_sizes[number] + np.abs(inside + term.offset)
        if h.separable:
            return _worst(z - inside, tolerance * sizes, floor)
        # The row that counts is the plane that separates z from the set: a huge entry along it is no excuse.
        misses = pooled(z - inside, h)
        normal = np.abs(z - inside) / np.where(misses > 0, misses, 1.0)
        allowed = tolerance * pooled(np.sqrt(normal * sizes), h) ** 2
        return _worst(misses, allowed + (h.homogeneous or h.coercive) * _ROUNDING * pooled(sizes, h), floor)

    def optimality(
        self, multipliers: Multipliers, gradient: Array, tolerance: float, gap: float
    ) -> tuple[float, float]:
        """The errors in stationarity, and the duality gap. `gradient` is that of the Lagrangian."""
        point, g, x = self.point, self.problem.g, self.point.x
        own, noise = self._gradient_sizes()
        pairs = list(zip(self.problem.coupled, multipliers, strict=True))
        parts = sum((term_sizes(term.operator, y, adjoint=True) for term, y in pairs), own)
        value = self._objective_size()
        # With this step an entry passes if its slope cancels, or if it is worthlessly close to a kink.
        pull = pooled(parts + np.abs(gradient), g)
        step = np.divide(value + pooled(x, g) * pull, pull**2, out=np.ones(x.size), where=pull > _FLOOR.pull)
        step = np.where(step > 0, step, 1.0)
        step = step if g.separable or g.groups() is not None else float(step[0])
        residual = (x - g.prox(x - step * gradient, step)) / step

        def floor() -> Array:
            """A column with a cost of its own is granted rounding errors only."""
            units = self.problem.once(_column_units)
            balanced = np.max(parts * units) / units
            return np.where(own > _ROUNDING * balanced, _ROUNDING, _SILENT * tolerance) * balanced

        stationarity = _worst(residual, pooled(tolerance * parts + noise, g), floor)
        total, rounding = float(np.abs(residual) @ np.abs(x)), float((_ROUNDING * parts + noise) @ np.abs(x))
        for (term, y), z, sizes in zip(pairs, point.coupled_arguments, self._row_sizes, strict=True):
            stationarity = max(stationarity, _beyond_slopes(term.function, y) / tolerance)
            total += _slackness(term.function, z, y)
            rounding += _ROUNDING / _FLOOR.gap * float(_slope_sizes(term.function, y) @ sizes)
        allowed = np.array([gap * max(min(abs(point.fun), value), _FLOOR.cancelled * value) + rounding])
        return stationarity, _worst(
            np.array([total]), allowed, lambda: _ROUNDING * float(parts @ self._lengths)
        )

    def _gradient_sizes(self) -> tuple[Array, Array]:
        """The size of the terms of ∇f, and of the errors that rounding x brings into it."""
        point, problem = self.point, self.problem
        own = np.zeros(problem.size) if problem.linear is None else np.abs(problem.linear)
        noise = np.zeros(problem.size)
        for term, slope, hessian in zip(problem.smooth, point.slopes, point.hessians, strict=True):
            own = own + term_sizes(term.operator, slope, adjoint=True)
            sizes = term_sizes(term.operator, point.x) + np.abs(term.offset)
            roots = np.sqrt(np.abs(hessian.diagonal()))
            spread = roots * (
                roots * sizes if term.function.diagonal_hessian else np.linalg.norm(roots * sizes)
            )
            noise += term_sizes(term.operator, spread, adjoint=True)
        return own, _ROUNDING * noise

    def _objective_size(self) -> float:
        point, problem = self.point, self.problem
        linear = 0.0 if problem.linear is None else float(np.abs(problem.linear) @ np.abs(point.x))
        losses = (
            abs(term.function.value(u)) + abs(float(slope @ u))
            for term, u, slope in zip(problem.smooth, point.arguments, point.slopes, strict=True)
        )
        return linear + sum(losses) + abs(point.g) + abs(point.h)


def _slack(h: Penalty, z: Array) -> Array:
    """How far each row is from its bounds, or zero if that is unknown. A slack row is in no contradiction."""
    bounds = h.bounds()
    return 0 * z if bounds is None else np.minimum(z - bounds[0], bounds[1] - z)


def _beyond_slopes(h: Penalty, y: Array) -> float:
    """How far, relative, y is from any slope of a penalty. One from before a change of weight may be far."""
    if h.indicator:
        return 0.0
    if (kinks := h.piecewise_linear()) is not None:
        miss = norm(y - y.clip(*kinks[1:]))
    else:
        miss = norm(h.prox(y, 1.0)) if h.homogeneous else 0.0
    return miss / (norm(y) or miss or 1.0)  # zero is no slope of a maximum


def _slackness(h: Penalty, z: Array, y: Array) -> float:
    """h(z) + h*(y) − yᵀz where that has a closed form, with violations counted as losses."""
    if (bounds := h.bounds()) is not None:
        ends = np.where(y > 0, bounds[1], bounds[0])
        return float(np.abs(y) @ np.abs(np.where(np.isinf(ends), z, z - ends)))
    if (kinks := h.piecewise_linear()) is not None:
        kink, low, high = kinks
        return float(np.abs(z - kink) @ np.abs(np.where(z > kink, high, low) - y))
    return abs(float(y @ z)) if h.indicator and h.homogeneous else 0.0


def _slope_sizes(h: Penalty, y: Array) -> Array:
    """What an error in each row costs: at a kink, the steeper side may count, whatever the multiplier."""
    kinks = h.piecewise_linear()
    return np.abs(y) if kinks is None else per_entry(np.maximum(np.abs(kinks[1]), np.abs(kinks[2])), y.size)


def _worst(errors: Array, allowed: Array, floor: Callable[[], Array | float]) -> float:
    """The floor is dear, and is computed only if it is needed."""
    errors = np.abs(errors)
    if np.any(errors > allowed):
        allowed = allowed + floor()
    return float(np.max(errors / np.maximum(allowed, TINY)))


def _column_units(problem: Canonical) -> Array:
    """Relative lengths of the unknowns, from balancing the model's maps with their offsets and costs."""
    terms, n = problem.coupled + problem.smooth, problem.size
    if not (terms and all(readable(term.operator) for term in terms)):
        return np.ones(n)
    rows, columns, values = stacked_entries([term.operator for term in terms])
    m = sum(term.function.size for term in terms)
    costs = per_entry(0.0 if problem.linear is None else problem.linear, n)
    bordered = Nonzeros(
        np.append(rows, np.full(n, m)), np.append(columns, np.arange(n)), np.append(values, costs)
    )
    return balance(bordered, (m + 1, n))[1]
