"""Solves (Σ AⱼᵀDⱼAⱼ + diag(shift))·d = r, by factorising as much of it as is cheap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, dense, norm
from irpnm_atoms.maps.base import Operator, scale_rows
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.memory import fits
from irpnm_atoms.symmetric import Diagonal, LowRank, Stored, Symmetric
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.linalg.cholesky import Cholesky
from irpnm_backends.linalg.curvature import Curvature
from irpnm_backends.linalg.krylov import truncated_cg

Solve: TypeAlias = Callable[[Array], Array]

_DENSE_SIZE = 250  # below this, sparse structure does not pay
_DENSE_WORK = 1e11
_FORMED_ENTRIES = 4e6  # the largest matrix-free map that is written out
_FORMED_BLOCK = 2000  # the largest unstructured Hessian or Jacobian that is
_BAND = 64


def readable(operator: Operator) -> bool:
    return not operator.remote and (
        operator.explicit or (operator.entries <= _FORMED_ENTRIES and operator.shape[1] <= 2500)
    )


class Pieces:
    """The system as a diagonal, sparse terms, dense terms and signed rows Σ wᵢrᵢrᵢᵀ."""

    def __init__(self, system: Curvature, size: int) -> None:
        self.size, self.exact = size, True
        self.diagonal = system.shift + np.zeros(size)
        self.sparse: list[Explicit] = []
        self.dense: list[Array] = []
        self.rows: list[tuple[Array, Array]] = []
        for operator, block in system.parts:
            self._add(operator, block)

    def _add(self, operator: Operator, block: Symmetric) -> None:
        structured = isinstance(block, Diagonal | LowRank | Stored) or block.entries <= max(
            _FORMED_BLOCK**2, 64 * block.size
        )
        if isinstance(operator, Selection) and isinstance(block, Diagonal):
            self.diagonal += operator.gram_diagonal(block.values)
        elif not (structured and readable(operator)):
            self.exact = False
            self.diagonal += operator.gram_diagonal(np.abs(block.diagonal()))
        elif isinstance(block, Diagonal):
            self._add_rows(operator.matrix(), block.values)
        elif isinstance(block, LowRank) and not (operator.sparse and block.entries <= 16 * block.size):
            self._add(operator, Diagonal(block.base))
            self._add_rows(block.factor.T @ operator.matrix(), block.weights)
        else:
            inner, matrix = block.matrix(), operator.matrix()
            plain = isinstance(operator, Selection) and operator.identity
            product = inner if plain else matrix.T @ (inner @ matrix)
            (self.dense if isinstance(product, np.ndarray) else self.sparse).append(product)

    def _add_rows(self, matrix: Explicit, weights: Array) -> None:
        used = weights != 0
        if isinstance(matrix, np.ndarray):
            self.rows.append((matrix, weights) if used.all() else (matrix[used], weights[used]))
            return
        matrix = matrix.tocsr()
        lengths = np.diff(matrix.indptr)
        # A few long rows would fill a sparse factor.
        long = lengths > (16 if np.count_nonzero(lengths > 16) <= 100 else max(50, 2 * self.size**0.5))
        if long.any() and fits(float(long.sum()) * self.size):
            self._add_rows(matrix[long & used].toarray(), weights[long & used])
            matrix, weights, lengths = matrix[~long], weights[~long], lengths[~long]
        if not lengths.size:
            return
        if lengths.astype(float) @ lengths > max(2e7, 50 * matrix.nnz) and self.size > 5000:
            self.exact = False
            self.diagonal += matrix.power(2).T @ np.abs(weights)
        elif self.size <= _DENSE_SIZE and matrix.shape[0] * self.size <= 1e5:
            self._add_rows(matrix.toarray(), weights)
        else:
            weighted = sp.csr_array(
                (matrix.data * np.repeat(weights, lengths), matrix.indices, matrix.indptr), matrix.shape
            )
            self.sparse.append(matrix.T @ weighted)


def factorise(system: Curvature, size: int) -> tuple[Solve, bool]:
    """An approximate inverse, and whether it left nothing out. LinAlgError if not positive definite."""
    pieces = Pieces(system, size)
    rank = sum(weights.size for _, weights in pieces.rows)
    filled = sum(matrix.nnz for matrix in pieces.sparse) > (0.02 if size < 5000 else 0.1) * size * size
    affordable = fits(float(size) ** 2) and float(size) ** 2 * (size / 3 + rank) <= 20 * _DENSE_WORK
    wanted = size <= _DENSE_SIZE or pieces.dense or filled or rank > size / 3
    if wanted and affordable and (pieces.exact or pieces.dense or rank):
        return _dense(pieces), pieces.exact
    left_out = [matrix.diagonal() for matrix in pieces.dense]
    if rank > 3000 or not fits(float(rank) * size):
        left_out += [
            np.einsum("ij,ij,i->j", matrix, matrix, np.abs(weights)) for matrix, weights in pieces.rows
        ]
        pieces.rows = []
    inverse = _sparse(pieces.sparse, sum(left_out, pieces.diagonal))
    return _updated(inverse, pieces.rows), pieces.exact and not left_out


def _dense(pieces: Pieces) -> Solve:
    matrix = np.zeros((pieces.size, pieces.size))
    for term in pieces.dense + pieces.sparse:
        matrix += dense(term)
    for rows, weights in pieces.rows:
        if weights.size and weights.min() >= 0:
            rooted = scale_rows(rows, np.sqrt(weights))
            matrix += rooted.T @ rooted
        elif weights.size:
            matrix += rows.T @ scale_rows(rows, weights)
    matrix.flat[:: pieces.size + 1] += pieces.diagonal
    return Cholesky(matrix).solve


class Factors(NamedTuple):
    """The inverse of LLᵀ, and where L is at hand, R ↦ R·L⁻ᵀ, which halves the cost of a low-rank update."""

    solve: Solve
    whiten: Solve | None = None


def _sparse(terms: Sequence[Explicit], diagonal: Array) -> Factors:
    if not terms:
        if not diagonal.min() > 0:
            raise la.LinAlgError
        return Factors(lambda rhs: rhs / diagonal, lambda rows: rows / np.sqrt(diagonal))
    matrix = reduce(lambda total, term: total + term, terms).tocoo()
    below = matrix.row - matrix.col
    width = int(below.max(initial=0))
    if width <= _BAND:
        lower = below >= 0
        cells = matrix.col[lower].astype(np.intp) * (width + 1) + below[lower]
        band = (
            np.bincount(cells, matrix.data[lower], (width + 1) * diagonal.size)
            .astype(float)
            .reshape(-1, width + 1)
            .T
        )
        band[0] += diagonal
        return _banded(band)
    from scipy.sparse.linalg import splu

    whole = sp.csc_array(matrix + sp.diags_array(diagonal))
    try:
        lu = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise la.LinAlgError from None
    if not lu.U.diagonal().min() > 0:
        raise la.LinAlgError
    return Factors(lu.solve)


def _banded(band: Array) -> Factors:
    factor = la.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    return Factors(
        lambda rhs: la.lapack.dpbtrs(factor, rhs, lower=True)[0],
        lambda rows: la.lapack.dtbtrs(factor, rows.T, uplo="L")[0].T,
    )


def _updated(base: Factors, rows: Sequence[tuple[Array, Array]]) -> Solve:
    """Woodbury's identity."""
    rows = [(matrix, weights) for matrix, weights in rows if weights.size]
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


class NewtonSystem:
    """A factorised system. Conjugate gradients make up for what the factors leave out or lose to rounding."""

    def __init__(self, system: Curvature, metric: Array, monitor: Monitor, repair: bool = True) -> None:
        self.system, self.monitor, self._root = system, monitor, np.sqrt(metric)
        try:
            self._inverse, self.exact = factorise(system, metric.size)
        except la.LinAlgError:
            if not repair:
                raise
            self._repair()

    def _repair(self) -> None:
        """Rounding made a semidefinite matrix indefinite, so factorise a slightly larger one."""
        system, size = self.system, self._root.size
        diagonal = sum(
            (A.gram_diagonal(np.abs(D.diagonal())) for A, D in system.parts), system.shift + np.zeros(size)
        )
        for share in np.logspace(-14, 0, 8):
            try:
                larger = Curvature(system.parts, system.shift + share * diagonal)
                self._inverse, self.exact = factorise(larger, size)
                return
            except la.LinAlgError:
                continue
        self._inverse, self.exact = (lambda rhs: rhs / diagonal), False

    def solve(self, rhs: Array, accuracy: float) -> Array:
        """To a relative residual of about `accuracy`; a descent direction in any case."""
        enough = accuracy * norm(rhs / self._root)

        def accurate(residual: Array) -> bool:
            return norm(residual / self._root) <= enough

        limit = 6 if self.exact else 300
        return truncated_cg(self.system.apply, rhs, self._inverse, accurate, limit, self.monitor)
