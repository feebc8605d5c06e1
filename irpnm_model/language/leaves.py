"""Variables, parameters and data."""

from __future__ import annotations

import itertools
import math
import operator
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from irpnm_atoms.arrays import Array, Explicit, Shape
from irpnm_atoms.errors import ModelError, require, require_nonnegative
from irpnm_model.language.data import as_array, as_data
from irpnm_model.language.expression import SUM, Expression, as_expression, as_value
from irpnm_model.language.labels import labels_of
from irpnm_model.language.node import Pieces, plain

if TYPE_CHECKING:
    from irpnm_model.language.constraints import Constraint

# Counting from the clock keeps the ids of different processes apart, and in the order of creation.
_ids = itertools.count(time.time_ns())
_variable_numbers, _parameter_numbers = itertools.count(1), itertools.count(1)


def as_shape(shape: Any, name: str = "shape") -> Shape:
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, tuple | list) else (shape,)))
    except TypeError:
        raise ModelError(f"{name} must be an integer or a tuple of integers, not {shape!r}.") from None
    if any(size < 1 for size in sizes):
        raise ModelError(f"{name} must have positive sizes, but it is {sizes}: the array would be empty.")
    return sizes


class Constant(Expression):
    data: Explicit

    def __init__(self, value: Any, name: str, infinite: bool = False) -> None:
        if type(value) in (int, float) and math.isfinite(value):
            self._set(data=np.array(float(value)), shape=())
        else:
            data = as_data(value, name, infinite=infinite)
            self._set(data=data, shape=data.shape, _labels=labels_of(value))
        if not self.shape and self.data < 0:
            self._set(_binding=SUM)

    def _compute(self, *values: Explicit) -> Explicit:
        return self.data

    def _pieces(self, latex: bool) -> Pieces:
        if not self.shape:
            return (f"{float(self.data):g}",)
        if self.ndim == 1 and self.size <= 4:
            return ("[" + ", ".join(f"{entry:g}" for entry in self.data) + "]",)
        kind = "array" if isinstance(self.data, np.ndarray) else "sparse"
        return (plain(f"{kind}({'×'.join(map(str, self.shape))})", latex),)


class Leaf(Expression):
    """A named value. Its `id` survives pickling."""

    id: int
    name: str
    nonneg: bool
    _value: Any = None

    def __init__(self, shape: Any, name: str, nonneg: bool, value: Any) -> None:
        if not isinstance(name, str):
            raise ModelError(f"name must be text, not {name!r}.")
        if value is not None and shape in ((), None):
            shape = as_data(value, f"The value of {name}", infinite=True).shape
        self._set(id=next(_ids), name=name, nonneg=bool(nonneg), shape=as_shape(shape))
        self.value = value

    @property
    def value(self) -> Any:
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        self._assign(None if value is None else self._checked(value), value)

    def _assign(self, checked: Explicit | None, given: Any) -> None:
        raise NotImplementedError

    def _checked(self, value: Any) -> Explicit:
        return self._fitted(as_array(value, f"The value of {self.name}"))

    def _fitted(self, data: Explicit) -> Explicit:
        if data.shape != self.shape:
            raise ModelError(f"{self.name} has shape {self.shape}, but its value has shape {data.shape}.")
        return data

    def _pieces(self, latex: bool) -> Pieces:
        return (plain(self.name, latex),)


class Variable(Leaf):
    """A real unknown of any shape. A solve sets its `value`; a value that you set is a starting point.

    `bounds=(low, high)` takes numbers, arrays, parameters or None, and infinite entries.
    """

    symmetric: bool
    _varies = True
    _start: Array | None = None
    _limits: tuple[tuple[str, Expression], ...]

    def __init__(
        self,
        shape: int | Shape = (),
        *,
        name: str | None = None,
        nonneg: bool = False,
        bounds: tuple[Any, Any] | None = None,
        symmetric: bool = False,
        value: Any = None,
    ) -> None:
        super().__init__(shape, f"x{next(_variable_numbers)}" if name is None else name, nonneg, value)
        if symmetric and (self.ndim != 2 or self.shape[0] != self.shape[1]):
            raise ModelError(f"A symmetric variable must be a square matrix, not of shape {self.shape}.")
        if bounds is not None and (not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2):
            raise ModelError(f"bounds must be a pair (low, high), not {bounds!r}.")
        sides = [(">=", 0.0)] if nonneg else []
        sides += [] if bounds is None else zip((">=", "<="), bounds, strict=True)
        limits = [(sense, as_expression(b, "bounds", infinite=True)) for sense, b in sides if b is not None]
        self._set(symmetric=bool(symmetric), _limits=tuple(limits))
        for constraint in self._constraints():
            if constraint.shape != self.shape or constraint.rhs._varies:
                raise ModelError(f"bounds must be data that fits the shape {self.shape} of {self.name}.")
        if bounds is not None and len(limits) >= 2 + bool(nonneg):
            low, high = limits[-2][1], limits[-1][1]
            if isinstance(low, Constant) and isinstance(high, Constant):
                require("The lower of the bounds", low.data, low.data <= high.data, "at most the upper")

    def _constraints(self) -> list[Constraint]:
        return [self >= limit if sense == ">=" else self <= limit for sense, limit in self._limits]

    def _assign(self, checked: Explicit | None, given: Any) -> None:
        self._set(_start=checked, _value=None if checked is None else as_value(checked))


class Parameter(Leaf):
    """Data that may change between solves. It stands wherever data can."""

    _parametric = True
    _snapshot: Any = None

    def __init__(
        self, shape: int | Shape = (), *, name: str | None = None, nonneg: bool = False, value: Any = None
    ) -> None:
        super().__init__(shape, f"p{next(_parameter_numbers)}" if name is None else name, nonneg, value)

    def _checked(self, value: Any) -> Explicit:
        # Infinite entries are fine in a bound. Anywhere else the compiler refuses them.
        data = self._fitted(as_data(value, f"The value of parameter {self.name}", infinite=True))
        if self.nonneg:
            stored = data if isinstance(data, np.ndarray) else data.data
            require_nonnegative(f"Parameter {self.name}", stored)
        return data.copy()

    def _assign(self, checked: Explicit | None, given: Any) -> None:
        shown = as_value(checked) if isinstance(checked, np.ndarray) else checked
        self._set(_snapshot=checked, _value=shown, _labels=labels_of(given))

    def _current(self) -> Explicit:
        """The value as an object that is replaced, never changed, so that caches can key on it."""
        if self._value is None:
            raise ModelError(f"Parameter {self.name} has no value. Set its .value before solving.")
        if isinstance(self._value, np.ndarray) and not np.array_equal(self._value, self._snapshot):
            self._set(_snapshot=self._checked(self._value))  # it was changed in place
        return self._snapshot
