"""One semismooth Newton step on the optimality condition of a smooth function plus g."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, dense, per_entry, take
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.symmetric import Diagonal, LowRank
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.linalg.grams import submatrix
from irpnm_backends.linalg.hessian import Hessian
from irpnm_backends.linalg.krylov import truncated_cg
from irpnm_backends.linalg.narrowed import ZeroPadded

_FEW = 10  # gathering one column in this many costs less than a product with all
_FLATTEST = 1e-13  # of the largest eigenvalue: smaller ones are rounding


class SemismoothStep:
    """With v = x − step·gradient, p = prox(v) and J its Jacobian, the Newton step Δ for v solves
    (JHJ + J(I − J)/step)Δ = J(H − 1/step)(x − p) on the support of J. H may be indefinite."""

    def __init__(self, g: Penalty, x: Array, gradient: Array, step: PerEntry) -> None:
        self.g, self.x, self.step, self.v = g, x, step, x - step * gradient
        self.p, self.J = g.prox(self.v, step), g.jacobian(self.v, step)
        self.active = np.flatnonzero(self.J.support())

    @property
    def dimension(self) -> int:
        """A bound on that of the active set, and so on the steps of conjugate gradients."""
        if not isinstance(self.J, LowRank):
            return self.active.size
        return min(self.active.size, int(np.count_nonzero(self.J.base)) + self.J.weights.size)

    def point(self, delta: Array) -> Array:
        return self.g.prox(self.v + delta, self.step)

    def iterated(
        self, H: Hessian, tolerance: float, limit: int, monitor: Monitor, single: bool = False
    ) -> Array:
        """Δ, by conjugate gradients. With `single`, their products may be in float32."""
        active, delta = self.active, np.zeros(self.x.size)
        if not active.size:
            return delta
        J_times, step = self._jacobian(), take(self.step, active)
        if 2 * active.size < delta.size:
            within = H.restrict(active)
        else:  # not worth a copy of the columns
            within = Hessian([(ZeroPadded(A, active), D) for A, D in H.parts], take(H.shift, active))
        rough = single and H.parts and all(A.single_precision for A, _ in H.parts)
        H_times = within.rough_apply if rough else within.apply

        def product(d: Array) -> Array:
            moved = J_times(d)
            return J_times(H_times(moved) + (d - moved) / step)

        delta[active] = truncated_cg(
            product, J_times(self._pull(H)), lambda r: step * r, tolerance, limit, monitor, leave_saddles=True
        )
        return delta

    def factorised(self, H: Hessian) -> Array:
        """Δ, with negative curvature taken as positive so that the step leaves a saddle."""
        active, delta = self.active, np.zeros(self.x.size)
        step, matrix, rhs = per_entry(self.step, delta.size)[active], H.block(active), self._pull(H)
        if not (active.size and np.isfinite(matrix).all()):
            return delta
        if isinstance(self.J, Diagonal):
            J = np.diag(self.J.values[active])
        else:
            J = dense(submatrix(self.J.matrix(), active))
        root = np.sqrt(step)
        matrix = J @ (matrix - np.diag(1 / step)) @ J.T + J / step
        values, vectors = np.linalg.eigh(root[:, None] * matrix * root)
        values = np.maximum(np.abs(values), _FLATTEST * np.abs(values).max())
        delta[active] = root * (vectors @ (vectors.T @ (root * (J @ rhs)) / values))
        return delta

    def _pull(self, H: Hessian) -> Array:
        gap = self.x - self.p
        moved = np.flatnonzero(self.J.support() | (gap != 0))
        if not (0 < _FEW * moved.size < gap.size):
            return (H.apply(gap) - gap / self.step)[self.active]
        pull = H.restrict(moved).apply(gap[moved])[np.searchsorted(moved, self.active)]
        return pull - (gap / self.step)[self.active]

    def _jacobian(self) -> Callable[[Array], Array]:
        J, active = self.J, self.active
        if isinstance(J, Diagonal):
            return Diagonal(J.values[active]).apply

        def padded(v: Array) -> Array:
            whole = np.zeros(J.size)
            whole[active] = v
            return J.apply(whole)[active]

        return padded
