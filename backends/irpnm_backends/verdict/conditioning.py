"""Descent that the stopping test cannot see, because it runs along nearly dependent columns.

The test measures a gradient r against the Hessian's diagonal, but the gap is about rᵀH⁻¹r. Where the two can
differ, the model is restated in coordinates in which those columns are orthogonal, and tested there too.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import EPS, Array, Explicit, PerEntry, dense, norm, per_entry, probe
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.base import Operator, scale_rows
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.calculus import Zero
from irpnm_atoms.symmetric import Diagonal
from irpnm_backends.form.canonical import Canonical, F_co, Point, Term, depends_on
from irpnm_backends.form.monitor import Multipliers
from irpnm_backends.form.scales import TINY, Units, proximal_point
from irpnm_backends.linalg.assembly import readable
from irpnm_backends.linalg.grams import dense_gram
from irpnm_backends.linalg.magnitudes import pooled, term_sizes
from irpnm_backends.verdict.stopping import lagrangian_at

# Singular values are those of the weighted maps' columns, each scaled to length 1.
_WEAK = 1e-4  # above this, a residual of 10⁻⁹ bounds the relative gap by 10⁻¹⁰
_WEAK_FOR_DIGITS = 3e-2  # below this, one more step gains digits of a small least-squares fit
_NULL = 1e-13  # below this, columns are dependent but for rounding
_DECREMENT = 1e-7  # a Newton decrement this small beside the slopes is no descent
_HELD = 1e-6  # a residual this small beside a penalty's slope cannot outweigh it in any direction
_OPERATIONS, _PASSES, _MOST_COLUMNS = 2e7, 50, 300  # what the Gram matrix may cost
_SHORT = 1e-6  # of the natural step, at which a thresholding prox keeps the support
_FEWEST_COLUMNS = 8  # that are examined, whatever they cost
_POLISHED = 64 * EPS  # the relative residual that a polish leaves


class Restatement(NamedTuple):
    """The model in z, where x = origin + change·z. `start` is the z of the point."""

    problem: Canonical
    start: Array
    origin: Array
    change: Explicit


class WeakColumns(NamedTuple):
    """R is the triangle of these `columns` of the weighted maps. g does not depend on the `free` entries."""

    columns: Array
    R: Array
    residual: Array
    free: Array

    def newton_step(self) -> Array:
        T, step = _whitening(self.R)[0], np.zeros(self.free.size)
        step[self.columns] = -T @ (self.residual[self.columns] @ T)
        return step


def weak_columns(
    point: Point, multipliers: Multipliers, scales: Units, threshold: float | None = None, hiding: bool = True
) -> WeakColumns | None:
    """None if there are none among the columns that the budget allows, or no descent is `hiding` there."""
    problem = point.problem
    terms = problem.smooth + problem.coupled
    if all(isinstance(t.operator, Selection) for t in terms) or not all(readable(t.operator) for t in terms):
        return None
    gradient = lagrangian_at(point, multipliers)
    residual, loose = gradient, (free := problem.once(_free))
    if not free.all():
        metric = scales.metric if problem.g.weakly_convex else scales.metric / _SHORT
        step = 1 / metric
        shifted = point.x - step * gradient
        subgradient = (shifted - proximal_point(point, gradient, metric)) / step
        residual = gradient + subgradient
        unheld = pooled(subgradient, problem.g) * _HELD <= norm(residual / np.sqrt(scales.metric)) * np.sqrt(
            scales.diagonal
        )
        loose = free | unheld
        if np.count_nonzero(loose) > max(int(free.sum()), 1):
            loose &= free | problem.g.jacobian(shifted, step).support()
    if np.count_nonzero(loose) < 2 or (multipliers and _exact(point, multipliers, residual, loose)):
        return None
    curvatures = [
        t.function.typical_curvature(u) for t, u in zip(problem.smooth, point.arguments, strict=True)
    ]
    maps = list(zip([term.operator for term in terms], [*curvatures, *scales.penalties], strict=True))
    columns = _suspects(maps, np.flatnonzero(loose))
    small = _rows(maps) * problem.size**2 <= _OPERATIONS
    for_digits = not threshold and _plain_fit(problem, free) and small
    threshold = threshold or (_WEAK_FOR_DIGITS if for_digits else _WEAK)
    if (found := _triangle(maps, columns, threshold)) is None:
        return None
    columns, R = found
    lengths = np.linalg.norm(R, axis=0)
    _, values, directions = np.linalg.svd(R / lengths, full_matrices=False)
    weak = (values > _NULL) & (values < threshold)
    decrement = norm(directions[weak] @ (residual[columns] / lengths) / values[weak])
    if not weak.any() or (decrement <= _DECREMENT * scales.force and hiding and not for_digits):
        return None
    return WeakColumns(columns, R, residual, free)


def swamped_by_a_row(point: Point, multipliers: Multipliers) -> Term[Any] | None:
    """A convex term with a row beside which the others count as rounding, unless that row is spent."""
    problem = point.problem
    terms, pulls = problem.smooth + problem.coupled, (*point.slopes, *multipliers)
    for term, y, rows in zip(terms, pulls, problem.once(_swamping_rows), strict=True):
        graded = term.function.convex and not getattr(term.function, "indicator", False)
        if rows is not None and graded and (y[rows].any() or term in problem.coupled):
            return term
    return None


@depends_on(lambda problem: [term.operator for term in problem.smooth + problem.coupled])
def _swamping_rows(problem: Canonical) -> list[Array | None]:
    found = []
    for A in (term.operator for term in problem.smooth + problem.coupled):
        stored = A.explicit and not (A.remote or isinstance(A, Selection))
        sizes = np.abs(A.apply(probe(problem.size))) if stored else np.zeros(1)
        lost = (sizes > 0) & (sizes < _NULL * sizes.max())
        # Where the long rows fix every unknown, as under a bell's flanks, the short ones have nothing to add.
        few = lost.any() and np.count_nonzero(sizes[~lost]) < min(lost.sum(), A.touched().sum())
        found.append(sizes > sizes[lost].max() / _NULL**0.5 if few else None)
    return found


def orthogonalised(point: Point, weak: WeakColumns) -> Restatement:
    restatement, columns = _restate(point, weak.columns, weak.R, weak.free[weak.columns]), weak.columns
    if _plain_fit(point.problem, weak.free):  # the Hessian is now the identity, so this is Newton's step
        restatement.start[columns] -= restatement.problem.at(restatement.start).gradient[columns]
    return restatement


def _plain_fit(problem: Canonical, free: Array) -> bool:
    squares = problem.convex_quadratic and all(term.function.separable for term in problem.smooth)
    return problem.convex and squares and not problem.coupled and bool(free.all())


@depends_on(lambda problem: problem.g_terms)
def _free(problem: Canonical) -> Array:
    """The entries on which g does not depend."""
    free = np.ones(problem.size, dtype=bool)
    for term in problem.g_terms:
        if isinstance(term.operator, Selection):
            free[term.operator.index[per_entry(_matters(term.function), term.function.size)]] = False
        else:
            free &= ~term.operator.touched()
    return free


def _matters(penalty: Penalty) -> PerEntry:
    if (bounds := penalty.bounds()) is not None:
        return np.isfinite(bounds[0]) | np.isfinite(bounds[1])
    weights = penalty.l1_weights()
    return True if weights is None else weights != 0


def _exact(point: Point, multipliers: Multipliers, residual: Array, loose: Array) -> bool:
    """Whether the residual is at the rounding of the multipliers' own sums, as a polished one is."""
    pairs = zip(point.problem.coupled, multipliers, strict=True)
    parts = sum((term_sizes(term.operator, y, adjoint=True) for term, y in pairs), np.abs(point.gradient))
    return bool(np.all((np.abs(residual) <= _POLISHED * parts)[loose]))


def _rows(maps: list[tuple[Operator, PerEntry]]) -> int:
    return sum(operator.shape[0] for operator, _ in maps)


def _suspects(maps: list[tuple[Operator, PerEntry]], columns: Array) -> Array:
    """As many columns as the budget allows: those nearest to constant, as intercepts and dates are."""
    budget = max(_OPERATIONS, _PASSES * sum(operator.entries for operator, _ in maps))
    most = min(max(int(math.sqrt(budget / _rows(maps))), _FEWEST_COLUMNS), _MOST_COLUMNS)
    if columns.size <= most:
        return columns
    sums = np.sum([operator.adjoint(np.ones(operator.shape[0])) for operator, _ in maps], axis=0)
    squares = np.sum([operator.gram_diagonal(1.0) for operator, _ in maps], axis=0)
    evenness = np.nan_to_num((sums**2 / (squares + TINY))[columns])
    least = np.sort(evenness)[-most]  # far faster than an indirect sort, where many are equal
    above = columns[evenness > least]
    return np.sort(np.append(above, columns[evenness == least][: most - above.size]))


def _triangle(
    maps: list[tuple[Operator, PerEntry]], columns: Array, weak: float
) -> tuple[Array, Array] | None:
    """The nonzero columns and the R of their QR factorisation; None if their Gram matrix clears them."""
    first, *others = (dense_gram(A, Diagonal(per_entry(w, A.shape[0])), columns) for A, w in maps)
    gram = sum(others, first)
    used = gram.diagonal() > 0
    columns, gram = columns[used], gram[used][:, used]
    if not np.isfinite(gram).all():
        return None
    try:
        np.linalg.cholesky(gram - np.diag(weak**2 * gram.diagonal()))
    except np.linalg.LinAlgError:
        rows = [dense(scale_rows(operator.columns(columns), np.sqrt(weights))) for operator, weights in maps]
        return columns, np.asarray(np.linalg.qr(np.concatenate(rows), mode="r"))
    return None


def _whitening(R: Array) -> tuple[Array, float]:
    """A square T for which R·T has orthonormal or zero columns, and the least singular value that counts."""
    lengths, T = np.linalg.norm(R, axis=0).clip(TINY), np.zeros((R.shape[1], R.shape[1]))
    _, values, directions = np.linalg.svd(R / lengths, full_matrices=False)
    kept = values > _NULL
    T[:, : np.count_nonzero(kept)] = directions[kept].T / values[kept] / lengths[:, None]
    return T, float(values[kept].min(initial=1.0))


def without_g(problem: Canonical) -> Canonical:
    """The same model, with the terms of g last among the coupled ones."""
    return replace(problem, g=Zero(problem.size), g_terms=(), coupled=problem.coupled + problem.g_terms)


def _restate(point: Point, columns: Array, R: Array, free: Array) -> Restatement:
    """Mixing the free entries alone leaves g as it is. If that is not enough, g's terms get multipliers."""
    problem, T = point.problem, np.eye(columns.size)
    own = T[np.ix_(free, free)] = _whitening(R[:, free])[0]
    T[np.ix_(free, ~free)] = -own @ ((R[:, free] @ own).T @ R[:, ~free])
    if _whitening(R @ T[:, ~free])[1] < _WEAK:
        T, free = _whitening(R)[0], np.ones(columns.size, dtype=bool)
        problem = without_g(problem)
    others = np.setdiff1d(np.arange(problem.size), columns)
    places = (
        np.append(np.repeat(columns, columns.size), others),
        np.append(np.tile(columns, columns.size), others),
    )
    change = sp.csr_array((np.append(T.ravel(), np.ones(others.size)), places), shape=(problem.size,) * 2)
    change.eliminate_zeros()
    start, mixed = point.x.copy(), columns[free]
    start[mixed] = 0.0
    origin = point.x - change @ start

    def moved(term: Term[F_co]) -> Term[F_co]:
        if not term.operator.touched()[mixed].any():
            return term
        product = algebra.from_matrix(term.operator.matrix() @ change)
        return replace(term, operator=product, offset=-term.argument(origin))

    linear = problem.linear
    changed = replace(
        problem,
        smooth=tuple(map(moved, problem.smooth)),
        coupled=tuple(map(moved, problem.coupled)),
        linear=None if linear is None else linear @ change,
        constant=problem.constant + (0.0 if linear is None else float(linear @ origin)),
        stated=(),
    )
    return Restatement(changed, start, origin, change)
