"""Factors of positive definite matrices. Each raises LinAlgError for a matrix that is not."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit
from irpnm_atoms.maps.base import scale_rows
from irpnm_backends.linalg.cholesky import Cholesky

Solve: TypeAlias = Callable[[Array], Array]


class Factors(NamedTuple):
    """The inverse of LLᵀ, and where L is at hand, R ↦ R·L⁻ᵀ, which halves the cost of a low-rank update."""

    solve: Solve
    whiten: Solve | None = None


def diagonal(values: Array) -> Factors:
    if not values.min() > 0:
        raise la.LinAlgError
    return Factors(lambda rhs: rhs / values, lambda rows: rows / np.sqrt(values))


def banded(band: Array) -> Factors:
    """From LAPACK's lower band storage, which it overwrites."""
    if len(band) == 2:  # the tridiagonal routines are several times as fast
        pivots, below, failed = la.lapack.dpttrf(band[0], band[1, :-1])
        if failed:
            raise la.LinAlgError
        return Factors(lambda rhs: la.lapack.dpttrs(pivots, below, rhs)[0])
    factor = la.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    return Factors(
        lambda rhs: la.lapack.dpbtrs(factor, rhs, lower=True)[0],
        lambda rows: la.lapack.dtbtrs(factor, rows.T, uplo="L")[0].T,
    )


class SparseFactoriser:
    """LDLᵀ by QDLDL, whose pivots have the signs of the eigenvalues. Factors that are no longer in use lend
    their ordering to the next matrix of the same pattern."""

    def __init__(self) -> None:
        self._spare: list[tuple[Explicit, Any]] = []

    def __call__(self, matrix: Explicit) -> Factors:
        import qdldl

        upper = sp.triu(matrix, format="csc")
        if not upper.diagonal().min() > 0:
            raise la.LinAlgError
        old, solver = self._spare.pop() if self._spare else (upper, None)
        self._spare.clear()
        if solver and np.array_equal(old.indptr, upper.indptr) and np.array_equal(old.indices, upper.indices):
            solver.update(upper, upper=True)
        else:
            try:
                solver = qdldl.Solver(upper, upper=True)
            except RuntimeError:  # a zero pivot
                raise la.LinAlgError from None

        def solve(rhs: Array) -> Array:
            return solver.solve(rhs)

        weakref.finalize(solve, self._spare.append, (upper, solver))
        if not solver.factors()[1].min() > 0:
            raise la.LinAlgError
        return Factors(solve)


def updated(base: Factors, rows: Sequence[tuple[Array, Array]]) -> Solve:
    """Woodbury's identity."""
    if not rows:
        return base.solve
    signs = np.sign(np.concatenate([weights for _, weights in rows]))
    rooted = np.concatenate([scale_rows(matrix, np.sqrt(np.abs(weights))) for matrix, weights in rows])
    if base.whiten is None:
        capacitance = rooted @ np.column_stack([base.solve(row) for row in rooted])
    else:
        whitened = base.whiten(rooted)
        capacitance = whitened @ whitened.T
    capacitance.flat[:: signs.size + 1] += signs
    small = (
        Cholesky(capacitance).solve if signs.min() > 0 else _indefinite(capacitance, int((signs < 0).sum()))
    )
    return lambda rhs: base.solve(rhs - small(rooted @ base.solve(rhs)) @ rooted)


def _indefinite(capacitance: Array, negatives: int) -> Solve:
    """The whole system is positive definite only if this has as many negative eigenvalues as it has signs."""
    values, vectors = np.linalg.eigh(capacitance)
    if (values < 0).sum() != negatives or not values.all():
        raise la.LinAlgError
    return lambda rhs: vectors @ (vectors.T @ rhs / values)
