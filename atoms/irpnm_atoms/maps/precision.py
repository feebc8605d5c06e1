"""The constants of a map, in the precision of the vector that they meet."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, is_scalar

_SAFE_MAGNITUDE = 1e12  # float32 holds the squares of products of such numbers with moderate ones


def is_single(x: Array) -> bool:
    return x.dtype.char in "fF"


class Numbers:
    """A number, an array or a sparse matrix, with a single-precision copy that is made on first use."""

    def __init__(self, values: Any) -> None:
        # A NumPy scalar would promote float32; one of Python's does not.
        self.values = np.asarray(values).item() if is_scalar(values) else values

    @cached_property
    def fit_single(self) -> bool:
        stored = self.values.data if sp.issparse(self.values) else np.asarray(self.values)
        if stored.dtype.kind == "c":
            stored = np.abs(stored)
        largest = max(stored.max(initial=0), -stored.min(initial=0))
        return bool(largest == 0 or 1 / _SAFE_MAGNITUDE < largest < _SAFE_MAGNITUDE)

    @cached_property
    def _single(self) -> Any:
        if is_scalar(self.values):
            return self.values
        kind = np.complex64 if self.values.dtype.kind == "c" else np.float32
        if not sp.issparse(self.values):
            return self.values.astype(kind)
        # Products by rows are the faster ones, and narrow indices halve what they read.
        rows = self.values.tocsr()
        index = np.int32 if max(rows.nnz, *rows.shape) < 2**31 else np.int64
        parts = rows.indices.astype(index, copy=False), rows.indptr.astype(index, copy=False)
        return sp.csr_array((rows.data.astype(kind), *parts), shape=rows.shape)

    def like(self, x: Array) -> Any:
        return self._single if is_single(x) and self.fit_single else self.values
