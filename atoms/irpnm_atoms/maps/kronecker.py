"""One sparse matrix for each axis of an array."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit


class PerAxis:
    """The Kronecker product of the matrices, acting on shaped arrays in their own precision."""

    def __init__(self, matrices: Sequence[Explicit]) -> None:
        self.matrices = matrices
        self._forms = {
            (single, transposed): [
                sp.csr_array(matrix.T if transposed else matrix, dtype=np.float32 if single else float)
                for matrix in matrices
            ]
            for single in (False, True)
            for transposed in (False, True)
        }

    def apply(self, array: Array, transposed: bool = False) -> Array:
        matrices = self._forms[array.dtype == np.float32, transposed]
        # Each product runs along the first axis and moves it to the end, so all return to their places.
        for matrix in matrices:
            array = (matrix @ array.reshape(matrix.shape[1], -1)).T
        return np.ascontiguousarray(array).reshape([matrix.shape[0] for matrix in matrices])

    def adjoint(self, array: Array) -> Array:
        return self.apply(array, transposed=True)
