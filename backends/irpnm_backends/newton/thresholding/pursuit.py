"""The descent for entrywise penalties and stored matrices: entries join, leave and swap places."""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import Array, dense
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.symmetric import Diagonal
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.line import objective
from irpnm_backends.form.scales import units
from irpnm_backends.newton.thresholding.moves import Moves, no_higher
from irpnm_backends.newton.thresholding.support import Support, weighted
from irpnm_backends.verdict.fixed_point import Examination, longest_step

_LARGEST_SUPPORT = 1500  # beyond this, conjugate gradients beat a factorisation
_RUNNERS_UP = 0.6  # an entry joins with the leader if its slope is this share of the leader's
_FEWEST_JOINING = 3  # may join at once; later, half as many as are in
_REFIT_STEPS, _EXCHANGE_STEPS = 2, 6
_NEGLIGIBLE = 1e-3  # of the energy: a refit that gains less leaves the rest to the next step
_EXCHANGE_FLOPS = 5e7  # are spent on weighing entries against the support
_EXCHANGES_TRIED = 2
_DEPENDENT = 1e-9  # of a column's curvature: if less is left beside the support, it adds nothing


def suits(problem: Canonical) -> bool:
    maps = [term.operator for term in problem.smooth]
    stored = all(A.explicit and not A.remote for A in maps)
    mixing = not all(isinstance(A, Selection) for A in maps)
    return stored and mixing and problem.g.expansion(np.zeros(problem.size)) is not None


def _free(problem: Canonical, x: Array) -> Array:
    expansion = problem.g.expansion(x)
    assert expansion is not None
    return np.isfinite(expansion[1])


class Pursuit(Moves):
    """Letting only the steepest entries join at a time follows a continuation from a large penalty."""

    def step(self, point: Point, examined: Examination | None = None) -> Point:
        problem, x, scales = point.problem, point.x, units(point)
        free = _free(problem, x)
        if (count := np.count_nonzero(free)) > _LARGEST_SUPPORT:
            return super().step(point, examined)
        step = longest_step(scales, problem.g)
        y = problem.g.prox(x - step * point.gradient, step)
        joining, leaving = np.flatnonzero(~free & (y != x)), np.flatnonzero(free & ~_free(problem, y))
        steepness = np.abs(point.gradient * step**0.5)[joining]
        order = np.argsort(-steepness)[: max(_FEWEST_JOINING, count // 2)]
        joining = joining[order[steepness[order] >= _RUNNERS_UP * steepness.max(initial=0.0)]]
        leaving = leaving[np.argsort(np.abs((y - x) / step**0.5)[leaving])]
        free[joining] = True
        support, tried = Support(problem, np.flatnonzero(free)), -1
        for most in x.size, 1, 0:
            jumping = np.concatenate([joining[:most], leaving[:most]])
            if jumping.size == tried:
                continue
            jumped, tried = x.copy(), jumping.size
            jumped[jumping] = y[jumping]
            trial = support.refit(support.moved(point, jumped), _REFIT_STEPS, _NEGLIGIBLE * scales.energy)
            if objective(trial) < point.fun if tried else no_higher(trial, point):
                break
        if examined is None or (tried and trial.fun < examined.moved.fun) or no_higher(trial, examined.moved):
            return trial if no_higher(trial, point) else point
        return examined.moved

    def escape(self, point: Point) -> Point | None:
        """Drop, add or swap one entry, where the quadratic model says that this pays after a refit."""
        problem, x = point.problem, point.x
        index = np.flatnonzero(_free(problem, x))
        if index.size > _LARGEST_SUPPORT:
            return super().escape(point)
        negligible = 1e-9 * (units(point).energy + abs(point.g))
        for gain, dropped, added, value in _exchanges(point, index)[:_EXCHANGES_TRIED]:
            jumped = x.copy()
            jumped[dropped], jumped[added] = 0.0, value
            if gain > negligible and np.isfinite(problem.g.value(jumped)):
                support = Support(problem, np.union1d(index, added))
                trial = support.refit(support.moved(point, jumped), _EXCHANGE_STEPS, 1e-2 * gain)
                if objective(trial) < point.fun - negligible:
                    return trial
        return None


def _exchanges(point: Point, index: Array) -> list[tuple[float, Array, Array, float]]:
    """The best moves of each kind, best first: the predicted gain, what leaves, what joins and its value."""
    problem, x, g = point.problem, point.x, point.problem.g
    slopes, bends = (part[index] for part in g.expansion(x))  # type: ignore[union-attr]
    support, everything = Support(problem, index), np.ones(index.size, dtype=bool)
    safe = (factor := support.factor(point, everything, bends, False)) is None
    if (factor := factor or support.factor(point, everything, bends, True)) is None:
        return []
    others, cross, own = _rivals(point, support, safe)
    inverse = np.linalg.inv(factor.lower)
    inverse = inverse.T @ inverse
    held, stiffness, response = x[index], 1 / inverse.diagonal(), inverse @ cross
    rest = own - np.einsum("ij,ij->j", cross, response)

    def costs(entries: Array, values: Array) -> Array:
        changed = x.copy()
        changed[entries] = values
        return (g.entry_costs(changed) - present)[entries]  # type: ignore[operator]

    def joined(gradient: Array, curvature: Array) -> tuple[Array, Array]:
        values = np.where(curvature > _DEPENDENT * own, -gradient / curvature, 0.0)
        return np.where(values != 0, -gradient * values / 2 - costs(others, values), -np.inf), values

    present, nothing, found = g.entry_costs(x), index[:0], []
    # The model has the penalty's parabola at the held value, which is not its value at zero.
    losses = held * (held * (stiffness - (0 if safe else bends)) / 2 + slopes) + costs(index, 0 * held)
    if index.size:
        found.append((-losses.min(), index[[losses.argmin()]], nothing, 0.0))
    if others.size:
        gains, values = joined(point.gradient[others], rest)
        j = gains.argmax()
        if np.isfinite(g.value(np.where(np.arange(x.size) == others[j], values[j], x))):
            found.append((gains[j], nothing, others[[j]], values[j]))
    if index.size and others.size:
        gradients = point.gradient[others] - (held * stiffness)[:, None] * response
        curvatures = rest + stiffness[:, None] * response**2
        relief = gradients**2 / (2 * np.maximum(curvatures, _DEPENDENT * own)) - losses[:, None]
        partners = relief.argmax(axis=0), np.arange(others.size)
        gains, values = joined(gradients[partners], curvatures[partners])
        gains -= losses[partners[0]]
        found += [
            (gains[j], index[[partners[0][j]]], others[[j]], values[j])
            for j in np.argsort(-gains)[:_EXCHANGES_TRIED]
        ]
    return sorted((move for move in found if move[0] > 0), key=lambda move: -move[0])


def _rivals(point: Point, support: Support, safe: bool) -> tuple[Array, Array, Array]:
    """Zero entries outside the support, the Hessian's block between it and them, and their curvatures."""
    problem, index, diagonal = point.problem, support.index, units(point).diagonal
    others = np.setdiff1d(np.flatnonzero(point.x == 0), index, assume_unique=True)
    per_column = sum(term.operator.entries for term in problem.smooth) / problem.size
    most = max(2 * index.size, int(_EXCHANGE_FLOPS / (max(per_column, index.size) * (index.size + 10))))
    if others.size > most:
        others = others[np.argpartition(-(point.gradient**2 / diagonal)[others], most)[:most]]
    cross, own = np.zeros((index.size, others.size)), np.zeros(others.size)
    whole = 2 * others.size > problem.size  # then a product with all columns costs less than copying these
    for term, block, hessian in zip(
        problem.smooth, support.blocks, support.hessians(point, safe), strict=True
    ):
        columns = term.operator.matrix() if whole else term.operator.columns(others)
        chosen = others if whole else slice(None)
        if index.size:
            cross += dense(weighted(hessian, block).T @ columns)[:, chosen]
        if isinstance(hessian, Diagonal):
            own += term.operator.gram_diagonal(np.maximum(hessian.values, 0.0))[others]
        else:
            own += term.operator.gram_diagonal(np.abs(hessian.diagonal()))[others]
    return others, cross, own
