"""Linear maps as users hold them: with shapes, `@` and `.T`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, Shape
from irpnm_atoms.console import printable
from irpnm_atoms.errors import ModelError
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.foreign import Foreign
from irpnm_model.language.data import as_array, as_data, is_dask
from irpnm_model.language.expression import Expression, as_expression, opaque
from irpnm_model.language.labels import Labels, along, combine, labels_of, require_same_order
from irpnm_model.language.leaves import as_shape
from irpnm_model.language.operations import Mapped, on_axis


class LinearMap:
    """Acts with `@` on arrays and expressions of its input shape, or on their flattened form.

    A map between vectors also acts on each column of a matrix. Maps compose with `@`, add, and scale.
    """

    __array_ufunc__ = None
    __array_priority__ = 1000
    __pandas_priority__ = 5000

    def __init__(
        self, operator: Operator, input_shape: Shape, output_shape: Shape, name: str, labels: Labels = ()
    ) -> None:
        self.operator, self.name, self._labels = operator, name, labels
        self.input_shape, self.output_shape = tuple(input_shape), tuple(output_shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that acts on flattened arrays."""
        return self.operator.shape

    @property
    def T(self) -> LinearMap:
        """The adjoint."""
        name = self.name.removesuffix(".T") if self.name.endswith(".T") else f"{self.name}.T"
        return LinearMap(self.operator.T, self.output_shape, self.input_shape, name, self._labels[::-1])

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LinearMap) or hasattr(other, "matvec") or hasattr(other, "tocsr"):
            return self._after(linear_map(other))
        operand = as_expression(other, f"The array after {self.name} @")
        operator, shape, labels = self.operator, self.output_shape, self._labels[:1]
        if operand.shape == (self.shape[1],) != self.input_shape:
            shape = (self.shape[0],)
        elif len(self.input_shape) == 1 and operand.ndim == 2 and operand.shape[0] == self.shape[1]:
            operator, shape = on_axis(operator, operand.shape, 0), (self.shape[0], operand.shape[1])
            labels = (along(self._labels, -2), along(operand._labels, -1))
        elif operand.shape != self.input_shape:
            raise ModelError(f"{self.name} acts on shape {self.input_shape}, not on shape {operand.shape}.")
        require_same_order(along(self._labels, -1), along(operand._labels, -max(operand.ndim, 1)))
        image = Mapped(operand, operator, shape, (f"{self.name} @ ", ""), labels)
        image._set(_column_labels=along(self._labels, -1))
        return image if isinstance(other, Expression) or operand._args else np.asarray(image.value)

    def __rmatmul__(self, other: Any) -> Any:
        if isinstance(other, Expression) or (not hasattr(other, "matvec") and np.ndim(other) == 1):
            return (self.T @ as_expression(other).T).T if isinstance(other, Expression) else self.T @ other
        return linear_map(other)._after(self)

    def _after(self, inner: LinearMap) -> LinearMap:
        flat = len(self.input_shape) == 1 or len(inner.output_shape) == 1
        if self.shape[1] != inner.shape[0] or not (flat or self.input_shape == inner.output_shape):
            raise ModelError(
                f"{self.name} acts on shape {self.input_shape}, but {inner.name} gives {inner.output_shape}."
            )
        require_same_order(along(self._labels, -1), along(inner._labels, -2))
        operator = algebra.compose(self.operator, inner.operator)
        labels = (along(self._labels, -2), along(inner._labels, -1))
        return LinearMap(
            operator, inner.input_shape, self.output_shape, f"({self.name} @ {inner.name})", labels
        )

    def __add__(self, other: Any) -> LinearMap:
        other = linear_map(other)
        if other.shape != self.shape:
            raise ModelError(f"Cannot add maps of shapes {self.shape} and {other.shape}.")
        operator, labels = algebra.add([self.operator, other.operator]), combine(self._labels, other._labels)
        return LinearMap(
            operator, self.input_shape, self.output_shape, f"({self.name} + {other.name})", labels
        )

    __radd__ = __add__

    def __sub__(self, other: Any) -> LinearMap:
        return self + -linear_map(other)

    def __rsub__(self, other: Any) -> LinearMap:
        return -self + other

    def __mul__(self, factor: Any) -> Any:
        if getattr(factor, "ndim", None) or isinstance(factor, list | tuple | LinearMap):
            shape = getattr(factor, "shape", "a list")
            raise ModelError(
                f"A map of shape {self.shape} times shape {shape}: * takes a scalar. Apply it with @."
            )
        if isinstance(factor, Expression):
            return ParametricMap(factor, self)
        number = float(as_array(factor, "The factor of a linear map"))
        operator = algebra.scale(self.operator, number)
        return LinearMap(
            operator, self.input_shape, self.output_shape, f"({number:g}*{self.name})", self._labels
        )

    __rmul__ = __mul__

    def __neg__(self) -> LinearMap:
        return self * -1.0

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return opaque(self, dtype)

    def __repr__(self) -> str:
        return printable(f"<linear map {self.name}: {self.input_shape} → {self.output_shape}>")


class ParametricMap:
    """A scalar parameter times a map, waiting for its argument."""

    def __init__(self, factor: Expression, inner: LinearMap) -> None:
        self._factor, self._inner = factor, inner

    @property
    def T(self) -> ParametricMap:
        return ParametricMap(self._factor, self._inner.T)

    def __matmul__(self, other: Any) -> Any:
        return self._factor * (self._inner @ other)


def linear_map(
    forward: Any, adjoint: Callable[[Array], Any] | None = None, input_shape: int | Shape | None = None
) -> LinearMap:
    """A linear map from a matrix, a DataFrame, a Dask array, a SciPy or PyLops operator, or two functions.

    Functions take and return arrays; `forward` takes one of `input_shape`. Operators and functions are
    tested for linearity and for a true adjoint.
    """
    if (
        adjoint is not None
        or input_shape is not None
        or (callable(forward) and not hasattr(forward, "shape"))
    ):
        if not callable(forward) or not callable(adjoint) or input_shape is None:
            raise ModelError(
                "A map made of functions needs all of linear_map(forward, adjoint, input_shape)."
            )
        made = Foreign(forward, adjoint, as_shape(input_shape, "input_shape"))
        return LinearMap(made, made.input_shape, made.output_shape, "linear_map")
    if isinstance(forward, LinearMap):
        return forward
    if hasattr(forward, "matvec"):
        return _from_operator(forward)
    if is_dask(forward) and forward.ndim == 2:
        from irpnm_atoms.maps.distributed import Distributed

        remote = Distributed(forward, "The Dask array")
        return LinearMap(remote, remote.shape[1:], remote.shape[:1], _named("dask", remote))
    matrix, labels = as_data(forward, "The matrix of linear_map"), labels_of(forward)
    if matrix.ndim == 1:
        return LinearMap(algebra.from_matrix(matrix[None, :]), matrix.shape, (), "vector", (None, *labels))
    if matrix.ndim != 2:
        raise ModelError(f"linear_map needs a matrix, not an array of shape {matrix.shape}.")
    stored = algebra.from_matrix(matrix)
    return LinearMap(stored, matrix.shape[1:], matrix.shape[:1], _named("matrix", stored), labels)


def _from_operator(foreign: Any) -> LinearMap:
    if not hasattr(foreign, "rmatvec"):
        raise ModelError("The operator has no adjoint. Give it rmatvec.")
    rows, columns = map(int, foreign.shape)
    operator = Foreign(foreign.matvec, foreign.rmatvec, (columns,))
    # PyLops operators know the shapes of the arrays that they act on.
    given = getattr(foreign, "dims", (columns,)), getattr(foreign, "dimsd", (rows,))
    shapes = given if tuple(map(math.prod, given)) == (columns, rows) else ((columns,), (rows,))
    return LinearMap(operator, as_shape(shapes[0]), as_shape(shapes[1]), _named("operator", operator))


def _named(kind: str, operator: Operator) -> str:
    return f"{kind}({operator.shape[0]}×{operator.shape[1]})"
