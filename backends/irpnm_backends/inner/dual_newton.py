"""Newton's method on the dual, for a strictly convex sum over entries under a few equalities.

The multipliers give the point entry by entry, through the prox of g, so the systems have the order of the
equalities: 400 for a 200 × 200 transport plan. An entropy makes the point exponential in the slopes, so
steep slopes are brought in gradually.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, collapse, concatenate, is_scalar, norm
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.explicit import Matrix, Selection
from irpnm_atoms.symmetric import Diagonal, Symmetric
from irpnm_backends.form.canonical import Canonical
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner.judge import Judge
from irpnm_backends.inner.subproblem import Candidate, Subproblem
from irpnm_backends.linalg.assembly import Pieces
from irpnm_backends.linalg.diagonalised import mapped_terms
from irpnm_backends.linalg.factors import Solve, SparseFactoriser
from irpnm_backends.linalg.systems import invert

_SMALLEST, _UNKNOWNS_PER_ROW = 400, 5  # below these, the primal systems cost no more
_NO_CURVATURE = 1e-50  # the shift of an entry whose curvature is all in g
_FIRST_SPREAD = 40.0  # the most by which the first slopes may change the logarithm of an entry
_GROWTH = 3.0  # of the slopes, from stage to stage
_ROUGH = 0.2  # the relative miss at which a stage ends
_MOST_STEPS = 100


def suits(problem: Canonical) -> bool:
    rows = sum(term.function.size for term in problem.coupled)
    if problem.size < max(_SMALLEST, _UNKNOWNS_PER_ROW * rows):
        return False
    for term in problem.coupled:
        bounds = term.function.bounds()
        if bounds is None or np.any(bounds[0] != bounds[1]) or not term.operator.explicit:
            return False
    curved = np.zeros(problem.size, dtype=bool)
    for term in (*problem.smooth, *problem.g_terms):
        tails = term.function.tails() if isinstance(term.operator, Selection) else None
        superlinear = tails is not None and np.all(np.minimum(tails.left, tails.right) == math.inf)
        if superlinear and not getattr(term.function, "indicator", False):
            curved |= term.operator.touched()
    return bool(curved.all()) and not mapped_terms(problem)


class _Dual(NamedTuple):
    """The multipliers, the argument of the prox, the point, and Wy − c."""

    v: Array
    shifted: Array
    y: Array
    miss: Array


class DualNewton:
    name = "dual Newton"

    def __init__(self, problem: Canonical) -> None:
        terms, sizes = problem.coupled, [term.function.size for term in problem.coupled]
        matrix = algebra.stack([term.operator for term in terms]).matrix()
        self.W, self.transposed, self.sizes = Matrix(matrix), Matrix(matrix.T), Matrix(abs(matrix))
        self.levels = concatenate([t.function.bounds()[0] + t.offset for t in terms], sizes)  # type: ignore[index]
        self.ends, self._sparse = np.cumsum(sizes)[:-1], SparseFactoriser()

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        judge, point = Judge(subproblem, monitor), subproblem.point
        self.g, self.step = (
            point.problem.g,
            1 / collapse(np.maximum(subproblem.curvature.shift, _NO_CURVATURE)),
        )
        self.origin, self.slopes = point.x, point.gradient
        if not (self.g.separable or is_scalar(self.step)):
            return judge.candidate
        v = np.concatenate(subproblem.multipliers)
        share = 1.0 if v.any() else self._first_share()
        dual, wanted = self._at(v, share), 1e-10 * subproblem.target
        for _ in range(_MOST_STEPS):
            monitor.tick()
            sizes = self.sizes.apply(np.abs(dual.y)) + np.abs(self.levels)
            error = float(np.max(np.abs(dual.miss) / (sizes + 1e-3 * (sizes.mean() or 1.0))))
            if share == 1 and error <= wanted:
                if judge.passes(dual.y, tuple(np.split(dual.v, self.ends))) or error < 1e-15:
                    return judge.candidate
                wanted = 0.01 * error
            responses, inverse = self._linearised(dual, error)
            if share < 1 and error <= _ROUGH:
                before, share = share, min(1.0, _GROWTH * share)
                tangent = self.W.apply(responses.apply(self.slopes))
                dual = self._at(dual.v + inverse(dual.miss - (share - before) * tangent), share)
            elif (following := self._search(dual, inverse(dual.miss), share)) is not None:
                dual = following
            else:
                break
        if share == 1 and np.isfinite(dual.y).all():
            judge.passes(dual.y, tuple(np.split(dual.v, self.ends)))
        return judge.candidate

    def _at(self, v: Array, share: float) -> _Dual:
        shifted = self.origin - self.step * (share * self.slopes + self.W.adjoint(v))
        y = self.g.prox(shifted, self.step)
        return _Dual(v, shifted, y, self.W.apply(y) - self.levels)

    def _responses(self, dual: _Dual) -> Symmetric:
        """How fast the point falls as the slopes rise."""
        J = self.g.jacobian(dual.shifted, self.step)
        return Diagonal(self.step * J.diagonal()) if self.g.separable else J.affine(0.0, self.step)

    def _first_share(self) -> float:
        free = self._at(np.zeros(self.W.shape[0]), 0.0)
        if np.max(self.step) < 1 / _NO_CURVATURE or not free.y.all():
            return 1.0
        return _FIRST_SPREAD / max(
            np.max(np.abs(self.slopes * self._responses(free).diagonal() / free.y)), _FIRST_SPREAD
        )

    def _linearised(self, dual: _Dual, error: float) -> tuple[Symmetric, Solve]:
        """Rows may be redundant, or meet only entries at rest, so the system is damped."""
        responses = self._responses(dual)
        diagonal = self.transposed.gram_diagonal(np.abs(responses.diagonal()))
        typical = float(diagonal.mean()) or float(self.transposed.gram_diagonal(self.step).mean())
        damping = np.where(diagonal > 0, (1e-12 + 1e-4 * error) * diagonal, 1e-2 * typical)
        pieces = Pieces([(self.transposed, responses)], damping, diagonal.size)
        return responses, invert(pieces, self._sparse).solve

    def _search(self, dual: _Dual, direction: Array, share: float) -> _Dual | None:
        """Towards the maximum of the concave dual, found from its slopes."""
        first, low, high, length, best = float(direction @ dual.miss), 0.0, math.inf, 1.0, None
        for _ in range(40 if first > 0 else 0):
            trial = self._at(dual.v + length * direction, share)
            slope = float(direction @ trial.miss)
            if abs(slope) <= 0.25 * first or norm(trial.miss) <= 0.25 * norm(dual.miss):
                return trial
            if slope > 0:
                low, best = length, trial
            else:
                high = length
            if high <= 1.3 * low:
                break
            length = 2.5 * low if high == math.inf else (low + high) / 2 if low else 0.3 * high
        return best
