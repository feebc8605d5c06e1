"""Solves an SQP subproblem by the method of multipliers, with semismooth Newton steps.

The first steps keep the last active set, or that of the step before, and near a solution one is enough. Where
they fail, the penalties start soft, or the central path leads near the answer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import EPS, Array, norm
from irpnm_atoms.symmetric import Diagonal, Symmetric
from irpnm_backends.form.slope_search import Wolfe, slope_search
from irpnm_backends.inner.kinked_rows import KinkedRows, kinked_rows
from irpnm_backends.inner.mehrotra import PathPoint, Sides
from irpnm_backends.linalg.factors import Solve
from irpnm_backends.methods.nonlinear.quadratic import QuadraticModel


class _ElasticLimits(NamedTuple):
    cold: float = 10.0  # the first penalties over their natural size, so that a step may cross many kinks
    growth: float = 30.0
    forcing: float = 1e-3  # the errors that are left, beside the step or the violation
    loose: float = 0.3  # and in a round with soft penalties, beside the change of the multipliers
    rounding: float = 8 * EPS
    guesses: int = 3  # of the active set
    few_steps: int = 8  # for a start that is near the answer
    most_steps: int = 100
    many_rows: int = 150  # from here on, the central path takes fewer steps than the kinks would
    path_steps: int = 40
    gap: float = 1e-3  # of what the step is worth, at which the path ends
    infeasible: float = 1e-4  # the share of the first residuals that it may leave


_ROUNDS = _ElasticLimits()
_SEARCH = Wolfe(undershoot=0.1, overshoot=1e-3, longest=1.0)


class ElasticStep(NamedTuple):
    """`pulls` and `curvatures` belong to the model's rows. `exact` says that the active set was found."""

    y: Array
    pulls: list[Array]
    curvatures: Sequence[Symmetric]
    exact: bool


class _Move(NamedTuple):
    """A d, with each W·d."""

    d: Array
    images: list[Array]

    def plus(self, other: _Move, length: float = 1.0) -> _Move:
        images = [u + length * v for u, v in zip(self.images, other.images, strict=True)]
        return _Move(self.d + length * other.d, images)


def solve_step(model: QuadraticModel, pulls: list[Array], worth: float, hopeful: bool) -> ElasticStep:
    """`worth` is a guess at what the step will gain, and `hopeful` that the active set has stayed."""
    origin = np.zeros(model.point.x.size)
    functions, _, arguments, _, caps = zip(*model.rows, strict=True)
    many = model.natural.size >= _ROUNDS.many_rows
    if not (many and (kinks := kinked_rows(functions, [-z for z in arguments], caps))):
        return _Semismooth(model).run(origin, pulls, _ROUNDS.most_steps)
    if hopeful and (found := _guessed(model, origin, pulls)):
        return found
    d, pulls, curvatures = _along_path(model, kinks, pulls, worth)
    inside = model.point.problem.g.project(model.point.x + d)
    return _guessed(model, d, pulls) or ElasticStep(inside, pulls, curvatures, False)


def _along_path(
    model: QuadraticModel, kinks: KinkedRows, centres: Sequence[Array], worth: float
) -> tuple[Array, list[Array], list[Diagonal]]:
    """A few digits of the step, its multipliers and the rows' curvatures, from near these multipliers."""
    sides, sigma, product = Sides(kinks), model.natural[kinks.rows], worth / max(kinks.rows.size, 1)
    margin = np.minimum((kinks.high - kinks.low) / 4, product / (abs(kinks.kink) + np.sqrt(product / sigma)))
    y = np.clip(np.concatenate(centres)[kinks.rows], kinks.low + margin, kinks.high - margin)
    rooms = np.maximum(sides.sign * (sides.limit - y[sides.owner]), margin[sides.owner])
    gaps = np.maximum(-sides.sign * kinks.kink[sides.owner], 0.0) + product / rooms
    at, left = PathPoint(np.zeros(model.point.x.size), y, gaps, rooms), 1.0

    def images(d: Array) -> Array:
        return np.concatenate([row.W.apply(d) for row in model.rows])[kinks.rows]

    def solved(inverse: Solve, stiffness: Array, dual: Array, primal: Array) -> tuple[Array, Array]:
        dx = inverse(-model.pull(kinks.by_term(stiffness * primal), dual))
        return dx, stiffness * (images(dx) + primal)

    for _ in range(_ROUNDS.path_steps):
        model.monitor.tick()
        stiffness = 1 / (sides.compliance(at) + 1 / (model.stiff * sigma))
        curvatures, mu = [Diagonal(part) for part in kinks.by_term(stiffness)], model.mu
        solve = partial(solved, model.factorised(curvatures), stiffness)
        dual = model.slope(at.x, kinks.by_term(at.y))
        ahead, length = sides.advanced(at, dual, images(at.x) - kinks.kink, solve)
        if not np.isfinite(ahead.x @ ahead.x):
            break
        at, left = ahead, (left if mu == model.mu else 1.0) * (1 - length)
        if left <= _ROUNDS.infeasible and at.gaps @ at.rooms <= _ROUNDS.gap * model.worth(at.x):
            break
    return at.x, kinks.by_term(at.y), curvatures


def _guessed(model: QuadraticModel, d: Array, pulls: list[Array]) -> ElasticStep | None:
    """An active set that proves wrong is no reason for a larger μ."""
    before = model.mu, model.gradient
    if (found := _Semismooth(model).run(d, pulls, _ROUNDS.few_steps, soften=False)).exact:
        return found
    model.mu, model.gradient = before
    return None


def corrected(model: QuadraticModel, step: ElasticStep, y: Array, errors: Sequence[Array]) -> Array:
    """Where y moves on the step's active set, if the coupled terms' arguments change by these errors."""
    forces = [S.apply(error) for S, error in zip(step.curvatures, errors, strict=False)]
    y = y - model.factorised(step.curvatures)(model.pull(forces, 0 * step.y))
    return model.snapped(y, step.pulls, model.stiff) if step.exact else model.point.problem.g.project(y)


class _Semismooth:
    def __init__(self, model: QuadraticModel) -> None:
        self._model, self._rows, self._root = model, model.rows, np.sqrt((1 + model.mu) * model.metric)
        self._violation = self._length([row.sigma * (row.z - row.h.project(row.z)) for row in model.rows])
        self._rounding = _ROUNDS.rounding * self._length([row.sigma * row.z for row in model.rows])
        self._curvatures: Sequence[Symmetric] = ()

    def run(self, d: Array, centres: list[Array], most_steps: int, soften: bool = True) -> ElasticStep:
        model, at = self._model, _Move(d, [row.W.apply(d) for row in self._rows])
        start, reached, factor, guesses = (at, centres), centres, model.stiff, _ROUNDS.guesses
        miss, astray, exact = math.inf, math.inf, False
        for _ in range(most_steps):
            model.monitor.tick()
            step, slope, expected = self._step(at, centres, factor, guessing=guesses > 0)
            found = self._multipliers(ahead := at.plus(step), centres, factor)
            size, force = norm(self._root * ahead.d), norm(model.times(ahead.d) / self._root)
            change, wrong = self._distance(expected, centres), self._distance(found, expected)
            noise = _ROUNDS.rounding * (norm(self._root * model.point.x) + size)
            if wrong <= _ROUNDS.forcing * min(size, force + change) + factor * (noise + self._rounding):
                # The round is over. Unlike `found`, `expected` does not magnify the rounding errors of Wd.
                at, centres, reached, guesses = ahead, expected, expected, 0
                earlier, miss = miss, change / factor
                stuck = factor == model.stiffest and 2 * miss > earlier
                if exact := stuck or miss <= _ROUNDS.forcing * self._stake(size, force, centres) + noise:
                    break
                if factor < model.stiff or miss * _ROUNDS.growth > earlier:
                    factor = min(factor * _ROUNDS.growth, model.stiffest)
            elif guesses > 1 and wrong < astray:
                at, centres, reached, guesses, astray = ahead, expected, expected, guesses - 1, wrong
            elif guesses and soften:
                (at, centres), factor, guesses = start, _ROUNDS.cold, 0
            elif factor < model.stiff and wrong <= _ROUNDS.loose * min(change, size):
                at, centres, reached, factor = ahead, found, found, factor * _ROUNDS.growth
            elif soften and (length := self._search(at, step, slope, centres, factor)):
                at = at.plus(step, length)
                reached = self._multipliers(at, centres, factor)
            else:
                break
        return ElasticStep(
            model.snapped(model.point.x + at.d, reached, factor), reached, self._curvatures, exact
        )

    def _stake(self, size: float, force: float, pulls: list[Array]) -> float:
        """A miss of the rows that would undo the step: at its price, or by leaving the violation as it is."""
        own = min(size, force * size / (self._length(pulls) or 1.0))
        return own if self._model.capped(pulls) else own + self._violation

    def _step(
        self, at: _Move, centres: list[Array], factor: float, guessing: bool
    ) -> tuple[_Move, float, list[Array]]:
        """The step, its slope, and the multipliers after it if the active set stays.

        A guess takes the active set from the natural penalties, which trust the multipliers more.
        """
        model, terms = self._model, zip(self._rows, at.images, centres, strict=True)
        tangents = [row.tangent(u, y, 1.0 if guessing else factor, factor) for row, u, y in terms]
        self._curvatures = [S for _, S in tangents]
        solve = model.factorised(self._curvatures)
        d = solve(-(gradient := model.slope(at.d, [y for y, _ in tangents])))
        step = _Move(d, [row.W.apply(d) for row in self._rows])
        expected = [y + S.apply(v) for (y, S), v in zip(tangents, step.images, strict=True)]
        return step, float(gradient @ d), expected

    def _search(
        self, at: _Move, step: _Move, slope: float, centres: list[Array], factor: float
    ) -> float | None:
        model = self._model
        first, curve = float(step.d @ model.slope(at.d, ())), float(step.d @ model.times(step.d))

        def slope_at(length: float) -> tuple[float, float]:
            pairs = zip(step.images, self._multipliers(at.plus(step, length), centres, factor), strict=True)
            return first + length * curve + sum(float(v @ y) for v, y in pairs), length

        return slope_search(slope_at, slope, _SEARCH)

    def _multipliers(self, at: _Move, centres: list[Array], factor: float) -> list[Array]:
        return [r.multiplier(u, c, factor) for r, u, c in zip(self._rows, at.images, centres, strict=True)]

    def _length(self, pulls: list[Array]) -> float:
        return math.sqrt(sum(float(y @ (y / row.sigma)) for row, y in zip(self._rows, pulls, strict=True)))

    def _distance(self, pulls: list[Array], others: list[Array]) -> float:
        return self._length([a - b for a, b in zip(pulls, others, strict=True)])
