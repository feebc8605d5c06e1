"""The limits of float32, in which inner corrections may be computed."""

from collections.abc import Sequence

import numpy as np

from irpnm_atoms.arrays import Array, norm
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.symmetric import Symmetric

SINGLE_ERROR = 1e-6  # the relative error of a product
_RANGE = 1e12


def fits_single(size: float) -> bool:
    """Whether numbers of this size, and their products, stay clear of overflow and underflow."""
    return 1 / _RANGE < size < _RANGE


def rough_product(parts: Sequence[tuple[Operator, Symmetric]], v: Array) -> Array:
    """Σ AᵀDA·v in float64, with the maps applied in float32."""
    length = norm(v) or 1.0
    unit = np.multiply(v, 1 / length, dtype=np.float32 if fits_single(length) else float)
    images = [A.adjoint(D.apply(A.apply(unit)).astype(unit.dtype, copy=False)) for A, D in parts]
    return np.multiply(sum(images[1:], images[0]), length, dtype=float)
