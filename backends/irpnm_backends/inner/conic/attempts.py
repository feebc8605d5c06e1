"""Ever more laborious ways to solve a programme. The caller stops at an answer that passes its test."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner.conic.libraries import by_clarabel, by_highs
from irpnm_backends.inner.conic.polish import polish, zoom
from irpnm_backends.inner.conic.programme import Answer, Programme, linear_cones
from irpnm_backends.inner.conic.scaling import Scaling, balanced, fitted, unscaled

_ACCURACY = 1e-10  # enough to tell the active rows from the others
# Smaller linear programmes do not repay the import of HiGHS, and on larger ones the simplex method may crawl.
_SIMPLEX_ENTRIES, _PIVOTS_PER_ROW = (3000, 100_000), 2


def attempts(programme: Programme, monitor: Monitor) -> Iterator[Answer]:
    scaling = balanced(programme)
    scaled = scaling.apply(programme)
    linear = programme.polyhedral and not programme.P.nnz
    simplex_first = linear and _SIMPLEX_ENTRIES[0] <= programme.A.nnz <= _SIMPLEX_ENTRIES[1]
    if simplex_first:
        yield from map(scaling.undo, _vertices(scaled, monitor, _PIVOTS_PER_ROW * programme.b.size))
    first = by_clarabel(scaled, monitor, _ACCURACY)
    yield from _improved(scaled, first, scaling, monitor)
    if linear:
        yield from map(scaling.undo, _vertices(scaled, monitor))
    elif programme.polyhedral:
        yield from map(scaling.undo, _certificates(scaled, monitor))
    others = [unscaled(programme)]
    if first.status == "solved":
        others.insert(0, fitted(programme, scaling, first))
    for other in others:
        scaled = other.apply(programme)
        # Certificates are not wanted here, and a solution far out looks like one at first.
        answer = by_clarabel(
            scaled, monitor, _ACCURACY, tol_infeas_rel=1e-14, static_regularization_constant=1e-11
        )
        yield from _improved(scaled, answer, other, monitor)


def _improved(programme: Programme, answer: Answer, scaling: Scaling, monitor: Monitor) -> Iterator[Answer]:
    if not programme.polyhedral or answer.status in ("infeasible", "unbounded"):
        yield scaling.undo(answer)
        return
    if not (answer.x.any() or answer.z.any() or answer.status == "solved"):
        return
    yield scaling.undo(polish(programme, answer, monitor))
    yield scaling.undo(answer)
    if (closer := zoom(programme, answer, monitor)).status == "solved":
        answer = closer
        yield scaling.undo(answer)
    yield scaling.undo(polish(programme, answer, monitor, pivoting=True))


def _vertices(programme: Programme, monitor: Monitor, most_pivots: int | None = None) -> Iterator[Answer]:
    vertex = by_highs(programme, monitor, most_pivots)
    if vertex.status == "solved":
        yield vertex
        yield polish(programme, vertex, monitor, pivoting=True)
    if vertex.status in ("infeasible", "unbounded") or most_pivots is None:
        yield from _certificates(programme, monitor)


def _certificates(programme: Programme, monitor: Monitor) -> Iterator[Answer]:
    """Vertices of the linear programmes for a Farkas certificate and for a ray, each within a unit box."""
    equal, (m, n) = programme.rows_of("zero"), programme.A.shape
    eye = sp.eye_array(m)
    farkas = _linear(programme.b, programme.A.T, sp.vstack([eye, -eye]), np.append(np.ones(m), 1.0 * equal))
    if (found := by_highs(farkas, monitor)).status == "solved" and programme.b @ found.x < 0:
        yield Answer("infeasible", np.zeros(n), found.x)
    A, eye = programme.A.tocsr(), sp.eye_array(n)
    limits = np.append(np.zeros(m - np.count_nonzero(equal)), np.ones(2 * n))
    ray = _linear(programme.q, sp.vstack([programme.P, A[equal]]), sp.vstack([A[~equal], eye, -eye]), limits)
    if (found := by_highs(ray, monitor)).status == "solved" and programme.q @ found.x < 0:
        yield Answer("unbounded", found.x, np.zeros(m))


def _linear(cost: Array, equations: Explicit, inequalities: Explicit, limits: Array) -> Programme:
    """Minimise cost·v subject to equations·v = 0 and inequalities·v ≤ limits."""
    A, b = sp.vstack([equations, inequalities], format="csc"), np.append(np.zeros(equations.shape[0]), limits)
    return Programme(
        sp.csc_array((cost.size, cost.size)), cost, A, b, linear_cones(equations.shape[0], limits.size)
    )
