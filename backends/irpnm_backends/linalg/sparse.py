"""Large sparse matrices: their layouts, and the operations on them that repay compiled loops."""

from __future__ import annotations

from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, PerEntry
from irpnm_atoms.maps.base import Operator, scale_rows

# Loading Numba takes a third of a second, which no small solve should wait for. The rule looks at the size
# alone, so that a result never depends on what the process has solved before.
WORTH_COMPILING = 1e5  # nonzeros

_LAYOUTS: WeakKeyDictionary[Operator, dict[str, Explicit]] = WeakKeyDictionary()


@cache
def _loaded() -> Any:
    try:
        from irpnm_backends.linalg import kernels
    except ImportError:  # Numba lags behind new releases of Python and NumPy
        return None
    return kernels


def kernels(entries: float) -> Any:
    """The module of compiled loops, or None if a matrix with this many nonzeros does without them."""
    return _loaded() if entries >= WORTH_COMPILING else None


def stored(operator: Operator, layout: str) -> Explicit:
    """The map as a "csr" or "csc" array without duplicates, converted once."""
    known = _LAYOUTS.setdefault(operator, {})
    if layout not in known:
        source = operator.matrix()
        matrix = (sp.csr_array if layout == "csr" else sp.csc_array)(source)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()  # it may share the user's arrays
            matrix.sum_duplicates()
        known[layout] = matrix
    return known[layout]


def arrays(matrix: Explicit) -> tuple[Array, Array, Array]:
    """A compressed matrix as the kernels take it."""
    ends, places = (index.view(f"u{index.itemsize}") for index in (matrix.indptr, matrix.indices))
    return ends, places, np.ascontiguousarray(matrix.data, dtype=float)


def scaled_columns(operator: Operator, index: Array, factors: PerEntry) -> tuple[Explicit, Array]:
    """diag(factors)·A on these columns of a large sparse map, and their squared lengths."""
    matrix = stored(operator, "csc")
    ends = np.zeros(index.size + 1, matrix.indptr.dtype)
    np.cumsum(matrix.indptr[index + 1] - matrix.indptr[index], out=ends[1:])
    rows, values, squares = _loaded().gather(*arrays(matrix), index, np.full(matrix.shape[0], factors), ends)
    return sp.csc_array((values, rows.view(ends.dtype), ends), (matrix.shape[0], index.size)), squares


def gram_of_rows(matrix: Explicit, weights: PerEntry) -> Array:
    """AᵀWA of a sparse A, as a dense array."""
    if (compiled := kernels(matrix.nnz)) is None:
        return (matrix.T @ scale_rows(matrix, weights)).toarray()
    half = np.zeros((matrix.shape[1],) * 2)
    compiled.add_outer_products(*arrays(matrix.tocsr()), np.full(matrix.shape[0], weights), half)
    return half + half.T
