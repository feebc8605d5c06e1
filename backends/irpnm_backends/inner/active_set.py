"""A dense active-set method on the dual, for small subproblems whose nonsmooth terms are polyhedral.

Where G is definite along the equalities, the dual is a quadratic over the box of the kinked rows' slopes, and
its matrix outlasts any change of costs, offsets, bounds or weights. A solve near the last then costs a few
products and one small factorisation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from irpnm_atoms.arrays import EPS, Array, dense, per_entry
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.symmetric import Diagonal, Stored, Symmetric
from irpnm_backends.form.canonical import Canonical, Term, depends_on
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner.inexactness import InexactnessTest
from irpnm_backends.inner.kinked_rows import KinkedRows, kinked_rows
from irpnm_backends.inner.subproblem import Candidate, Subproblem
from irpnm_backends.linalg.hessian import Hessian


class _ActiveSetLimits(NamedTuple):
    work: float = 1e8  # of the dense matrices; about what one solve by an interior point costs in Python
    steps: int = 60  # of the active set, which then have cost as much again
    few: int = 40  # unknowns, beyond which the solvers that keep a diagonal G sparse are faster
    condition: float = 1e9  # of a matrix with a unit diagonal, up to which one refinement gives all digits
    drift: float = 1e-7  # of G's shift, over its least curvature: that refinement absorbs this too
    ridge: float = 1e-13  # turns dependent rows into a long step, which ends at a multiplier's limit
    rounding: float = 16 * EPS  # of a row, at the natural lengths of its unknowns
    consistent: float = 1e6  # times that: held rows which miss by more contradict each other
    snap: float = 1e-3  # of the natural step: enough to reach a kink, and too short to add rounding errors


_LIMITS = _ActiveSetLimits()


class _SortedRows(NamedTuple):
    bent: KinkedRows
    equal: KinkedRows


def _terms(problem: Canonical) -> tuple[Term[Penalty], ...]:
    return problem.coupled + problem.g_terms


@depends_on(_terms)
def _rows(problem: Canonical) -> _SortedRows | None:
    terms = _terms(problem)
    if (rows := kinked_rows([t.function for t in terms], [t.offset for t in terms])) is None:
        return None
    return _SortedRows(rows.take(~(equal := rows.equations)), rows.take(equal))


def fits(problem: Canonical) -> str | None:
    """Why the method suits the model, or None if it does not."""
    n, terms = problem.size, _terms(problem)
    if not terms or n**3 > _LIMITS.work or not all(A.explicit and not A.remote for A in problem.maps):
        return None
    if (
        sum(term.function.size for term in terms) ** 2 * n > _LIMITS.work
        or (rows := problem.once(_rows)) is None
    ):
        return None
    curved = sum(term.function.size for term in problem.smooth)
    work = n * (n + rows.bent.rows.size + rows.equal.rows.size) ** 2 + curved * n**2
    if not problem.smooth or curved + rows.equal.rows.size < n or work > _LIMITS.work:
        return None
    entrywise = all(isinstance(t.operator, Selection) and t.function.diagonal_hessian for t in problem.smooth)
    if entrywise and (not problem.coupled or (n > _LIMITS.few and not rows.equal.rows.size)):
        return None
    return (
        "The model is small and its nonsmooth terms are piecewise linear, so a subproblem is solved exactly."
    )


def _written_out(operator: Operator) -> Array:
    if not isinstance(operator, Selection):
        return dense(operator.matrix())
    matrix = np.zeros(operator.shape)
    matrix[np.arange(len(matrix)), operator.index] = operator.scale
    return matrix


def _inverse(matrix: Array) -> Array:
    """Raises LinAlgError unless the matrix is safely positive definite."""
    factor, failed = dpotrf(matrix)
    if not failed:
        half = dtrtri(factor)[0]
        inverse = half @ half.T
        if (inverse.diagonal() * matrix.diagonal()).max() < _LIMITS.condition:
            return inverse
    raise np.linalg.LinAlgError("The matrix is nearly singular.")


def _same_matrix(a: Symmetric, b: Symmetric) -> bool:
    if isinstance(a, Diagonal) and isinstance(b, Diagonal):
        return bool((a.values == b.values).all())
    if isinstance(a, Stored) and isinstance(b, Stored) and not a.size**2 > a.entries:
        return a.values is b.values or np.array_equal(a.values, b.values)
    return a is b


class _DualMatrices:
    """With E for the equalities, G·d + Eᵀv = r and E·d = e are solved by d = P·r + Q·e and v = Qᵀr − S·e.

    W has the other rows, and M = W·P·Wᵀ. `y` are their last multipliers.
    """

    def __init__(self, G: Hessian, maps: Sequence[Operator], rows: _SortedRows, diagonal: Array) -> None:
        self._made_from = G, maps, rows
        self.stacked = np.concatenate([_written_out(operator) for operator in maps])
        self.W, self.E = W, E = self.stacked[rows.bent.rows], self.stacked[rows.equal.rows]
        H = G.block(np.arange(diagonal.size))
        if len(E):  # their squares make H definite, and change nothing where they hold
            weights = 1 / (E**2 @ (1 / diagonal))
            H += (E.T * weights) @ E
        self.P = _inverse(H)
        self._softness, images = self.P.diagonal(), W @ self.P
        ridge = _LIMITS.ridge * np.vecdot(images, W)
        if len(E):
            pulls = self.P @ E.T
            self.S = _inverse(E @ pulls)
            self.Q = pulls @ self.S
            self.P, self.S = self.P - self.Q @ pulls.T, self.S - np.diag(weights)
            images = W @ self.P
        self.M = images @ W.T
        self.M.flat[:: len(W) + 1] += ridge
        self.sizes, self.y = np.abs(W), np.zeros(len(W))
        self.held: Array | None = None

    def hold_for(self, G: Hessian, maps: Sequence[Operator], rows: _SortedRows) -> bool:
        old, old_maps, old_rows = self._made_from
        if maps != old_maps or len(G.parts) != len(old.parts):
            return False
        if rows is not old_rows and not (
            np.array_equal(rows.bent.rows, old_rows.bent.rows)
            and np.array_equal(rows.equal.rows, old_rows.equal.rows)
        ):
            return False
        pairs = zip(G.parts, old.parts, strict=True)
        return all(A is B and _same_matrix(D, C) for (A, D), (B, C) in pairs) and bool(
            (abs(G.shift - old.shift) * self._softness).max() <= _LIMITS.drift
        )


class ActiveSet:
    """Gives up, with None, where G is nearly singular, the rows contradict each other, or steps are many."""

    def __init__(self, workspace: dict[str, Any]) -> None:
        self._workspace = workspace

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate | None:
        problem, G = subproblem.point.problem, subproblem.curvature
        if (rows := problem.once(_rows)) is None:
            return None
        maps = [term.operator for term in _terms(problem)]
        # They are put back only after a success, since the user may have changed shared data under them.
        matrices = last = self._workspace.pop("active set", None)
        if last is None or not last.hold_for(G, maps, rows):
            try:
                matrices = _DualMatrices(G, maps, rows, per_entry(subproblem.metric, problem.size))
            except np.linalg.LinAlgError:
                return None
            if last is not None and last.y.size == matrices.y.size:
                matrices.y, matrices.held = last.y, last.held
        found = _minimiser(subproblem, matrices, *rows, monitor)
        candidate = found and _tested(subproblem, matrices.stacked, *found, monitor)
        if candidate:
            self._workspace["active set"] = matrices
        return candidate


def _minimiser(
    subproblem: Subproblem, dual: _DualMatrices, rows: KinkedRows, equal: KinkedRows, monitor: Monitor
) -> tuple[Array, Array] | None:
    """The point, and a multiplier for each row of the stacked terms. The second pass refines the first."""
    start, W, E = subproblem.point, dual.W, dual.E
    x, gradient, v = start.x, start.gradient, np.zeros(len(E))
    if dual.held is None:
        misses = W @ x - rows.kink
        y = np.where(misses > 0, rows.high, rows.low)
        held = (misses == 0) & (rows.high - rows.low < np.inf)
        y[held | np.isinf(y)] = 0.0
    else:
        y, held = dual.y, dual.held
        y = np.where(held, y, np.where(abs(y - rows.low) < abs(y - rows.high), rows.low, rows.high))
    y = np.minimum(np.maximum(y, rows.low), rows.high)
    scales = subproblem.units
    noise = _LIMITS.rounding * (scales.magnitude + scales.force) * (dual.sizes @ scales.diagonal**-0.5)
    for refining in False, True:
        if refining:
            gradient = start.gradient + subproblem.curvature.apply(x - start.x)
        force = -gradient - y @ W
        if len(E):
            force, short = force - v @ E, equal.kink - E @ x
            x, v = x + dual.Q @ short, v - dual.S @ short
        misses = W @ (x + dual.P @ force) - rows.kink
        if (found := _over_box(dual.M, y, misses, held, rows, noise, monitor)) is None:
            return None
        force -= (found[0] - y) @ W
        x, (y, held) = x + dual.P @ force, found
        if len(E):
            v = v + force @ dual.Q
    if np.count_nonzero(held & (abs(W @ x - rows.kink) > _LIMITS.consistent * noise)):
        return None
    dual.y, dual.held = y, held
    return x, rows.summed(y) + equal.summed(v) if len(E) else rows.summed(y)


def _over_box(
    M: Array, y: Array, misses: Array, held: Array, rows: KinkedRows, noise: Array, monitor: Monitor
) -> tuple[Array, Array] | None:
    """The y that maximises the dual, given its gradient `misses` here, and the rows held at their kinks.

    Newton's step for the held rows is clipped to the box if that gains, and else ends at the first limit.
    After a full step, all rows that are on the wrong side of their kinks are held too.
    """
    y, held = y.copy(), held.copy()
    for _ in range(_LIMITS.steps):
        monitor.tick()
        if (index := held.nonzero()[0]).size:
            columns, slope, before = M.take(index, 0), misses[index], y[index]
            block, low, high = columns.take(index, 1), rows.low[index], rows.high[index]
            _, step, failed = dposv(block, slope)
            if failed:
                return None
            wanted = before + step
            after = np.minimum(np.maximum(wanted, low), high)
            if np.count_nonzero(stopped := after != wanted):
                move = after - before
                if not move @ (slope - block @ move / 2) > 0:
                    shares = np.where(stopped, move / step, math.inf)
                    stopped = shares <= (share := shares.min())
                    after = np.where(stopped, after, before + share * step)
                y[index], misses = after, misses - (after - before) @ columns
                held[index[stopped]] = False
                continue
            y[index], misses = after, misses - step @ columns
        wrong = (abs(misses) > noise) & (np.where(misses > 0, rows.high, rows.low) != y) & ~held
        if not np.count_nonzero(wrong):
            return y, held
        held |= wrong
    return None


def _tested(
    subproblem: Subproblem, stacked: Array, y: Array, multipliers: Array, monitor: Monitor
) -> Candidate | None:
    """The candidate, exactly on the kinks and bounds of g, if it meets the target."""
    start, problem, end, coupled = subproblem.point, subproblem.point.problem, 0, []
    for term in problem.coupled:
        coupled.append(multipliers[end : (end := end + term.function.size)])
    subgradient, step = multipliers[end:] @ stacked[end:], _LIMITS.snap / subproblem.metric
    y = problem.g.prox(y + step * subgradient, step)
    if coupled:
        test = InexactnessTest(subproblem, monitor)
        return test.candidate if test.passes(y, tuple(coupled)) else None
    gradient = start.gradient + subproblem.curvature.apply(y - start.x)
    residual = subproblem.measure(y, gradient, subgradient)
    return Candidate(y, gradient, subgradient, residual) if residual <= subproblem.target else None
