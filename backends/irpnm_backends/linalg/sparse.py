"""Large sparse matrices: their layouts, and the operations on them that repay compiled loops."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, PerEntry, per_entry
from irpnm_atoms.loops import load
from irpnm_atoms.maps.base import Operator, scale_rows
from irpnm_atoms.maps.composite import ColumnBlocks, RowScaled

# Loading Numba takes a few tenths of a second, which no small solve should wait for. The rule looks at the
# size alone, so that a result never depends on what the process has solved before.
WORTH_COMPILING = 2e5  # nonzeros

_LAYOUTS: WeakKeyDictionary[Operator, dict[str, Explicit]] = WeakKeyDictionary()


def kernels(entries: float) -> Any:
    """The module of compiled loops, or None if a matrix with this many nonzeros does without them."""
    return load("irpnm_backends.linalg.kernels") if entries >= WORTH_COMPILING else None


def stored(operator: Operator, layout: str) -> Explicit:
    """The map as a "csr" or "csc" array without duplicates, converted once."""
    known = _LAYOUTS.setdefault(operator, {})
    if layout not in known:
        matrix = _written(operator, layout)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()  # it may share the user's arrays
            matrix.sum_duplicates()
        known[layout] = matrix
    return known[layout]


def _written(operator: Operator, layout: str) -> Explicit:
    """An intercept or a sign for each row is added in the layout wanted, which spares conversions."""
    if isinstance(operator, ColumnBlocks):
        if np.array_equal(np.concatenate([at for at, _ in operator.blocks]), np.arange(operator.shape[1])):
            return sp.hstack([_written(part, layout) for part in operator.parts], format=layout)
    elif isinstance(operator, RowScaled):
        A, factors = _written(operator.inner, layout), per_entry(operator.factors, operator.shape[0])
        spread = np.repeat(factors, np.diff(A.indptr)) if layout == "csr" else factors[A.indices]
        return type(A)((A.data * spread, A.indices, A.indptr), A.shape)
    return (sp.csr_array if layout == "csr" else sp.csc_array)(operator.matrix())


def stacked_rows(operators: Sequence[Operator]) -> Explicit:
    """Maps on top of each other, as one CSR array."""
    matrices = [stored(operator, "csr") for operator in operators]
    return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")


def arrays(matrix: Explicit) -> tuple[Array, Array, Array]:
    """A compressed matrix as the kernels take it."""
    width = 4 if max(matrix.nnz, *matrix.shape) < 2**31 else 8
    ends, places = (
        np.require(a, f"i{width}", ["C", "W"]).view(f"u{width}") for a in (matrix.indptr, matrix.indices)
    )
    return ends, places, np.require(matrix.data, float, ["C", "W"])


def scaled_columns(operator: Operator, index: Array, factors: PerEntry) -> tuple[Explicit, Array]:
    """diag(factors)·A on these columns of a large sparse map, and their squared lengths."""
    old_ends, old_rows, old_values = arrays(stored(operator, "csc"))
    ends, height = np.zeros(index.size + 1, old_ends.dtype), operator.shape[0]
    np.cumsum(old_ends[index + 1] - old_ends[index], out=ends[1:])
    rows, values, squares = np.empty(ends[-1], ends.dtype), np.empty(ends[-1]), np.empty(index.size)
    factors = np.full(height, factors, dtype=float)
    kernels(np.inf).gather((old_ends, old_rows, old_values), index, factors, (ends, rows, values), squares)
    signed = f"i{ends.itemsize}"
    return sp.csc_array((values, rows.view(signed), ends.view(signed)), (height, index.size)), squares


def gram_of_rows(matrix: Explicit, weights: PerEntry) -> Array:
    """AᵀWA of a sparse A, as a dense array."""
    if (compiled := kernels(matrix.nnz)) is None:
        return (matrix.T @ scale_rows(matrix, weights)).toarray()
    half = np.zeros((matrix.shape[1],) * 2)
    compiled.add_outer_products(*arrays(matrix.tocsr()), np.full(matrix.shape[0], weights, dtype=float), half)
    return half + half.T
