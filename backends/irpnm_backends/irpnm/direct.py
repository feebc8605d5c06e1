"""Newton systems solved by factorising the smaller Gram matrix of the active columns."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from irpnm_atoms.arrays import EPS, Array, Explicit, PerEntry, dense, per_entry
from irpnm_atoms.maps.base import Operator, scale_rows
from irpnm_atoms.memory import fits
from irpnm_atoms.symmetric import Diagonal, Symmetric
from irpnm_backends.irpnm.krylov import DualStep
from irpnm_backends.irpnm.stacked import Stacked

_BLAS_SPEEDUP = 20  # matrix products against matrix-vector products, for each operation
_CALL = 3e4  # the overhead of one iteration in Python, as a number of operations
_SMALL_MAP = 2**18  # a matrix-free map with this many entries may be written out


def direct_cost(system: Stacked, active: int, J: Symmetric | None = None) -> float:
    """The cost of a factorisation as a number of CG iterations; infinite where it is out of reach."""
    rows, columns = system.A.shape
    order = min(rows, active)
    stored = sum(A.entries for A, _ in system.parts)
    blocks = [D for _, D in system.parts] + ([] if J is None else [J])
    readable = all(A.explicit or A.entries <= _SMALL_MAP for A, _ in system.parts) and not system.A.remote
    if not (readable and fits(2.0 * order**2) and all(fits(4 * block.entries) for block in blocks)):
        return math.inf
    gram = stored * active / columns * (order * stored / (rows * columns))
    # A matrix that is known by its products alone takes one product for each column.
    forming = sum(block.size / 2 for block in blocks if type(block).matrix is Symmetric.matrix)
    mixing = sum(block.entries * order for block in blocks if not isinstance(block, Diagonal))
    return forming + (gram + mixing + order**3 / 3) / _BLAS_SPEEDUP / (2 * stored + _CALL)


def active_columns(A: Operator, active: Array) -> Explicit:
    if active.size == A.shape[1]:
        return A.matrix()
    return A.columns(active) if A.explicit else A.matrix()[:, active]


def weigh(D: Symmetric, matrix: Explicit) -> Explicit:
    return scale_rows(matrix, D.values) if isinstance(D, Diagonal) else D.matrix() @ matrix


class GramCache:
    """AᵀDA on the active columns, kept while neither D nor those columns change."""

    def __init__(self) -> None:
        self._system: Stacked | None = None
        self._active = self._gram = np.zeros(0)

    def __call__(self, system: Stacked, active: Array) -> Array:
        if system is not self._system or not np.array_equal(active, self._active):
            self._system, self._active = system, active
            self._gram = np.zeros((active.size, active.size))
            for A, D in system.parts:
                columns = active_columns(A, active)
                self._gram += dense(columns.T @ weigh(D, columns))
        return self._gram


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """Cholesky after equilibration, with a growing ridge where rounding has made the matrix singular."""
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
    matrix = matrix * scale * scale[:, None]
    ridge = EPS * rhs.size
    while ridge < 1e3:
        _, solution, failed = scipy.linalg.lapack.dposv(matrix, scale * rhs)
        if not failed:
            return scale * solution
        matrix.flat[:: rhs.size + 1] += ridge
        ridge *= 100
    return scale**2 * rhs


def _solve_general(matrix: Array, rhs: Array) -> Array:
    """(I + matrix)⁻¹·rhs for a product of two semidefinite matrices."""
    *_, solution, failed = scipy.linalg.lapack.dgesv(matrix + np.eye(rhs.size), rhs)
    return rhs if failed else solution


def dual_direct(system: Stacked, J: Symmetric, step: PerEntry, rhs: Array, gram: GramCache) -> DualStep:
    """Solve (I + A·J·step·AᵀD)δ = rhs."""
    A, D = system.A, system.D
    active = np.flatnonzero(J.support())
    steps = per_entry(step, J.size)[active]
    if not active.size:
        delta = rhs
    elif active.size <= A.shape[0]:
        back, correction = A.adjoint(D.apply(rhs))[active], np.zeros(J.size)
        if isinstance(J, Diagonal):
            matrix = gram(system, active) + np.diag(1 / (steps * J.values[active]))
            correction[active] = solve_definite(matrix, back)
        else:
            root, block = np.sqrt(steps), _block(J, active)
            matrix = block @ (gram(system, active) * root * root[:, None])
            correction[active] = root * _solve_general(matrix, block @ (root * back))
        delta = rhs - A.apply(correction)
    else:
        columns = [active_columns(part, active) for part, _ in system.parts]
        rows = (sp.vstack(columns) if any(map(sp.issparse, columns)) else np.vstack(columns)).T
        outer = dense(rows.T @ (_block(J, active) @ scale_rows(rows, steps)))
        delta = _solve_rows(outer, D, rhs)
    return DualStep(delta, A.adjoint(D.apply(delta)))


def _solve_rows(outer: Array, D: Symmetric, rhs: Array) -> Array:
    if not isinstance(D, Diagonal):
        return _solve_general(weigh(D, outer).T, rhs)
    root = np.sqrt(D.values)
    solution = solve_definite(outer * root * root[:, None] + np.eye(rhs.size), root * rhs)
    return np.divide(solution, root, out=rhs - outer @ (root * solution), where=root > 0)


def _block(J: Symmetric, active: Array) -> Explicit:
    if isinstance(J, Diagonal):
        return sp.diags_array(J.values[active], dtype=float)
    matrix = J.matrix()
    return (sp.csr_array(matrix) if sp.issparse(matrix) else matrix)[active][:, active]
