"""Solves each subproblem on a working set of columns, which grows until the whole residual is small."""

from __future__ import annotations

from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, take
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.composite import ColumnBlocks, Composite, RowScaled
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.memory import fits
from irpnm_atoms.penalties.merge import is_zero
from irpnm_atoms.smooth.base import Smooth
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner.subproblem import Candidate, InnerSolver, Subproblem
from irpnm_backends.inner.working_set.quadratic import Quadratic
from irpnm_backends.linalg.curvature import exact_curvature
from irpnm_backends.linalg.restricted import GramCache, Restricted, weighted_parts

_WORTHWHILE = 5e4  # matrix entries
_FIRST_SIZE = 100
_SPARSE_SHARE = 25  # a few steps on this share of sparse columns cost less than one pass over all
_MOST_REMOTE = 5000
_ROUNDS = 40


def _has_remote_gram(operator: Operator) -> bool:
    if isinstance(operator, RowScaled | ColumnBlocks):
        return all(part.explicit or _has_remote_gram(part) for part in operator.parts)
    return operator.remote and not isinstance(operator, Composite)


def _has_root(term: Term[Smooth]) -> bool:
    """Whether the square root of the term's Hessian can be applied to columns where they are kept."""
    return term.function.diagonal_hessian or (term.function.factored_hessian and not term.operator.remote)


def reasons(problem: Canonical, asked: bool) -> tuple[str, ...] | None:
    """Why a working set suits the model, or None if it does not."""
    maps = [term.operator for term in problem.smooth if not isinstance(term.operator, Selection)]
    if not maps or not all(map(_has_root, problem.smooth)):
        return None
    # A fused penalty ties all the columns together, but its prox is cheap enough for momentum steps.
    if problem.g.groups() is None and not any(term.function.fused for term in problem.g_terms):
        return None
    if not all(operator.explicit or _has_remote_gram(operator) for operator in maps):
        return None
    if any(operator.remote for operator in maps):
        return ("The data is on the workers, which form the Gram matrix of a working set of columns.",)
    if not asked and (is_zero(problem.g) or sum(operator.entries for operator in maps) < _WORTHWHILE):
        return None
    return ("The matrices are stored and g has a cheap prox, so only the columns that matter are read.",)


def _urge(subproblem: Subproblem, y: Array, gradient: Array, factor: float, labels: Array | None) -> Array:
    """How far a step with this multiple of the gradient moves each entry or group, squared."""
    step = 1 / subproblem.metric
    urge = subproblem.metric * (subproblem.point.problem.g.prox(y - factor * step * gradient, step) - y) ** 2
    return urge if labels is None else np.bincount(labels, urge)


class WorkingSet:
    """Hands over to `fallback` for good if a restricted problem is too ill-conditioned for it."""

    name = "working set"

    def __init__(self, fallback: InnerSolver, workspace: dict[str, Any], single_precision: bool) -> None:
        self.single_precision = single_precision
        self.fallback, self.workspace, self.failed = fallback, workspace, False

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        found = None if self.failed else self._solve(subproblem, monitor)
        if found is None:
            self.failed, self.name = True, self.fallback.name
        return found or self.fallback.solve(subproblem, monitor)

    def _solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate | None:
        point, G, metric, target = (
            subproblem.point,
            subproblem.curvature,
            subproblem.metric,
            subproblem.target,
        )
        g, parts = point.problem.g, weighted_parts(G)
        cache = self.workspace.get("gram")
        if cache is None or not cache.serves(parts):
            cache = self.workspace["gram"] = GramCache(parts)
        # With the Gram matrix of an earlier solve, the exact solution costs less than one more round.
        resumed = cache.known.size > 0
        y, gradient = point.x, point.gradient
        residual = subproblem.residual(y, gradient)
        # Going beyond the target costs less than another outer step, with its passes over all the data.
        ideal = min(
            0.5 * target, max(0.3 * subproblem.final, 0.0 if point.problem.quadratic else 0.1 * target)
        )
        for _ in range(_ROUNDS):
            index, complete = self._choose(subproblem, y, gradient, cache.remote)
            if cache.remote and not (index.size <= _MOST_REMOTE and fits(3.0 * index.size**2)):
                return None
            whole = index.size == y.size
            index = index if whole else cache.arranged(index)
            small = Quadratic(
                Restricted(cache, G.shift, index),
                g if whole else g.take(index),
                y[index],
                gradient[index],
                take(metric, index),
                self.single_precision,
            )
            # While columns are missing, accuracy would be wasted. On the client it costs no round trip.
            if whole or cache.remote:
                needed, wanted = 0.5 * target, ideal
            elif complete:
                needed = max(0.5 * target, 0.003 * residual)
                wanted = (
                    ideal
                    if small.G.is_small or resumed
                    else max(ideal, (1e-2 if needed == 0.5 * target else 1) * needed)
                )
            else:
                needed = wanted = min(
                    max(0.5 * target, 0.1 * residual), 0.3 * small.residual(small.y, small.gradient)
                )
            settled = complete and wanted < 0.01 * residual and 4 * np.count_nonzero(small.y) >= index.size
            if not small.solve(needed, wanted, monitor, bool(settled)):
                return None
            y = y.copy()
            y[index] = small.y
            reached = point.problem.at(y)
            exact = whole and not small.rounded
            gradient = small.gradient if exact else self._model_gradient(subproblem, reached)
            residual = subproblem.residual(y, gradient)
            if exact or residual <= target:
                return self._candidate(subproblem, reached, gradient)
        return None

    @staticmethod
    def _model_gradient(subproblem: Subproblem, reached: Point) -> Array:
        point, G = subproblem.point, subproblem.curvature
        if not (point.problem.quadratic and point.problem.convex):
            return point.gradient + G.apply(reached.x - point.x)
        # The model is then f itself but for μ, and the next step needs this gradient anyway.
        return reached.gradient + (G.shift - exact_curvature(point).shift) * (reached.x - point.x)

    @staticmethod
    def _candidate(subproblem: Subproblem, reached: Point, gradient: Array) -> Candidate | None:
        y, subgradient = reached.x, subproblem.subgradient(reached.x, gradient)
        return (
            Candidate(y, gradient, subgradient, point=reached) if subproblem.descends(y, gradient) else None
        )

    @staticmethod
    def _choose(subproblem: Subproblem, y: Array, gradient: Array, generous: bool) -> tuple[Array, bool]:
        """The entries off a kink and those nearest to leaving one, and whether that is all that want to."""
        g, step = subproblem.point.problem.g, 1 / subproblem.metric
        if not g.separable and g.groups() is None:
            return np.arange(y.size), True
        moving = (g.prox(y, step) != y) | g.jacobian(y, step).support()
        labels = None if g.separable else g.groups()
        urge = _urge(subproblem, y, gradient, 2.0 if generous else 1.1, labels)
        if labels is not None:
            moving = np.bincount(labels, moving) > 0
        urge[moving] = 0.0
        waiting = np.flatnonzero(urge)
        first = _FIRST_SIZE * (10 if generous else 1)
        if all(operator.sparse for operator, _ in subproblem.curvature.parts):
            first = max(first, y.size // _SPARSE_SHARE)
        room = max(np.count_nonzero(moving), first * moving.size // y.size, 1)
        if labels is None:  # hardly more entries than there are rows can be nonzero
            rows = sum(operator.shape[0] for operator, _ in subproblem.curvature.parts)
            room = min(room, max(rows // 4, rows - room, _FIRST_SIZE))
        fit = waiting.size <= room
        complete = fit or 2 * np.count_nonzero(_urge(subproblem, y, gradient, 1.0, labels)[waiting]) <= room
        moving[waiting if fit else waiting[np.argpartition(-urge[waiting], room)[:room]]] = True
        if not moving.any():
            moving[0] = True
        return np.flatnonzero(moving if labels is None else moving[labels]), complete
