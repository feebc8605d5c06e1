"""One semismooth Newton step on the optimality condition of a smooth function plus g."""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, take
from irpnm_atoms.maps.algebra import restrict
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.irpnm.krylov import truncated_cg
from irpnm_backends.irpnm.subproblem import Curvature
from irpnm_backends.monitor import Monitor


def newton_point(
    g: Penalty,
    x: Array,
    gradient: Array,
    H: Curvature,
    step: PerEntry,
    tolerance: float,
    limit: int,
    monitor: Monitor,
) -> Array:
    """prox(v + Δ), where v = x − step·gradient and Δ is the Newton step. H may be indefinite.

    With p = prox(v) and J its Jacobian, Δ solves (JHJ + J(I − J)/step)Δ = J(H − 1/step)(x − p).
    """
    v = x - step * gradient
    p, J = g.prox(v, step), g.jacobian(v, step)
    rhs = J.apply(H.apply(x - p) - (x - p) / step)
    active = np.flatnonzero(J.support())
    if not active.size:
        return p
    stored = 2 * active.size < x.size and all(A.explicit and not A.remote for A, _ in H.parts)
    narrow = Curvature([(restrict(A, active), D) for A, D in H.parts], take(H.shift, active)) if stored else H

    def product(delta: Array) -> Array:
        moved = J.apply(delta)
        if not stored:
            return J.apply(H.apply(moved) + (delta - moved) / step)
        total = (delta - moved) / step
        total[active] += narrow.apply(moved[active])
        return J.apply(total)

    enough = tolerance**2 * float(rhs @ (step * rhs))
    delta = truncated_cg(product, rhs, lambda r: step * r, lambda r: r @ (step * r) <= enough, limit, monitor)
    return g.prox(v + delta, step)
