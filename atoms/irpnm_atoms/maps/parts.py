"""Complex arrays in real coordinates, and the maps between them.

The real and imaginary part of each entry lie side by side, as in memory, so that either form is a view
of the other. The real adjoint of a complex-linear map is then its conjugate transpose.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, Shape
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Matrix, Selection
from irpnm_atoms.maps.precision import Numbers
from irpnm_atoms.maps.stencil import Patch, Stencil

_LONG_COPY = 4096  # entries from which copies are added one by one, so that each stays in the cache


def as_complex(parts: Array) -> Array:
    """A flat complex view."""
    flat = np.ascontiguousarray(parts, dtype=np.result_type(parts, np.float32)).ravel()
    return flat.view(np.result_type(flat, np.complex64))


def as_parts(values: Array) -> Array:
    """A flat real view, or for real values a copy with zeros between them."""
    flat = np.ascontiguousarray(values, dtype=np.result_type(values, np.complex64)).ravel()
    return flat.view(flat.real.dtype)


def each_part(product: Callable[[Array], Array], parts: Array) -> Array:
    """A real product of the real parts and of the imaginary ones."""
    real, imaginary = product(parts[::2].copy()), product(parts[1::2].copy())
    result = np.empty(2 * real.size, dtype=real.dtype)
    result[::2], result[1::2] = real, imaginary
    return result


def apply_to_any(operator: Operator, x: Array) -> Array:
    """A real map at a real or complex vector."""
    return as_complex(each_part(operator.apply, as_parts(x))) if x.dtype.kind == "c" else operator.apply(x)


def real_form(matrix: Explicit, real_argument: bool = False) -> Explicit:
    """The real matrix that takes the parts of z, or else a real z itself, to the parts of matrix @ z."""
    width = 1 if real_argument else 2
    same, turned = np.eye(2)[:, :width], np.array([[0.0, -1.0], [1.0, 0.0]])[:, :width]
    if sp.issparse(matrix):
        result = sp.csr_array(sp.kron(matrix.real, same) + sp.kron(matrix.imag, turned))
        result.eliminate_zeros()
        return result
    result = np.empty((matrix.shape[0], 2, matrix.shape[1], width))
    for row, column in np.ndindex(2, width):
        result[:, row, :, column] = matrix.real if row == column else turned[row, column] * matrix.imag
    return result.reshape(2 * matrix.shape[0], -1)


def embedding(shape: Shape) -> Operator:
    """A real array as a complex one."""
    return Stencil(shape, (*shape, 2), [Patch((..., 0), [(1.0, (...,))]), Patch((..., 1), [])])


def conjugation(size: int) -> Operator:
    return Selection(2 * size, None, np.tile([1.0, -1.0], size))


def on_real(operator: Operator, shape: Shape) -> Operator:
    """A map of complex arrays of this shape, as one of real arrays."""
    if isinstance(operator, ComplexLinear):
        return operator.on_real()
    if isinstance(operator, Matrix):
        return Matrix(operator.columns(np.arange(0, operator.shape[1], 2)))
    return algebra.compose(operator, embedding(shape))


class ComplexLinear(Operator):
    """Base of the maps that work on complex arrays. With `real_argument`, they take real ones."""

    def __init__(self, shape: Shape, outputs: int, real_argument: bool) -> None:
        self.array_shape, self.real_argument = shape, real_argument
        self.grid: Shape = shape if real_argument else (*shape, 2)
        self.shape = 2 * outputs, math.prod(self.grid)

    def forward(self, z: Array) -> Array:
        """The map of a shaped array."""
        raise NotImplementedError

    def backward(self, w: Array) -> Array:
        """The conjugate transpose at a flat one."""
        raise NotImplementedError

    def on_real(self) -> Operator:
        raise NotImplementedError

    def apply(self, x: Array) -> Array:
        return as_parts(self.forward((x if self.real_argument else as_complex(x)).reshape(self.array_shape)))

    def adjoint(self, y: Array) -> Array:
        z = self.backward(as_complex(y))
        return z.real.flatten() if self.real_argument else as_parts(z)


class ComplexScaling(ComplexLinear):
    """z ↦ factors·z, with broadcasting."""

    explicit = True
    sparse = True

    def __init__(self, shape: Shape, factors: Array, real_argument: bool = False) -> None:
        self.factors, self._output_shape = factors, np.broadcast_shapes(shape, factors.shape)
        super().__init__(shape, math.prod(self._output_shape), real_argument)
        self._factors, self._conjugates = Numbers(factors), Numbers(factors.conj())
        padded = (1,) * (len(self._output_shape) - len(shape)) + shape
        self._spread = tuple(axis for axis, size in enumerate(padded) if size < self._output_shape[axis])

    def forward(self, z: Array) -> Array:
        return self._factors.like(z) * z

    def backward(self, w: Array) -> Array:
        conjugates, copies = self._conjugates.like(w), w.reshape(self._output_shape)
        if self._spread == (0,) and copies[0].size >= _LONG_COPY:
            total = conjugates[0] * copies[0]
            for factors, copy in zip(conjugates[1:], copies[1:], strict=True):
                total += factors * copy
            return total
        products = conjugates * copies
        return products.sum(self._spread) if self._spread else np.asarray(products)

    def on_real(self) -> Operator:
        return ComplexScaling(self.array_shape, self.factors, real_argument=True)

    @property
    def single_precision(self) -> bool:
        return self._factors.fit_single

    @property
    def entries(self) -> float:
        return self.shape[0] * (1 if self.real_argument else 2)

    @cached_property
    def _matrix(self) -> Explicit:
        size, rows = math.prod(self.array_shape), self.shape[0] // 2
        spread = np.broadcast_arrays(self.factors, np.arange(size).reshape(self.array_shape))
        stored = spread[0].flatten(), spread[1].flatten(), np.arange(rows + 1)
        return real_form(sp.csr_array(stored, shape=(rows, size)), self.real_argument)

    def columns(self, index: Array) -> Explicit:
        return self._matrix[:, index]
