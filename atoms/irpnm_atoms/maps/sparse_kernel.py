"""The compiled product with a CSR matrix. SciPy's adds up each row in order, which cannot be vectorised."""

import numpy as np

from irpnm_atoms.arrays import Array, Explicit
from irpnm_atoms.compiled import compiled


@compiled
def _by_rows(values: Array, columns: Array, starts: Array, x: Array, result: Array) -> None:
    for row in range(result.size):
        total = result.dtype.type(0)
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[columns[entry]]
        result[row] = total


def times(matrix: Explicit, x: Array) -> Array:
    # Unsigned indices spare the test for negative ones.
    columns, starts = (index.view(f"u{index.itemsize}") for index in (matrix.indices, matrix.indptr))
    result = np.empty(matrix.shape[0], x.dtype)
    _by_rows(matrix.data, columns, starts, np.ascontiguousarray(x), result)
    return result
