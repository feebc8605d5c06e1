"""The Expression class: what users' operators do. `dispatch` says what each of them builds."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from irpnm_atoms.arrays import Array, Explicit, Shape, dense
from irpnm_atoms.errors import AssumptionError, ModelError
from irpnm_model.language.dispatch import RULES
from irpnm_model.language.labels import Labels
from irpnm_model.language.node import Node, Pieces, brief, postorder

SUM, PRODUCT, PRIMARY = range(3)  # how tightly a node binds in print
_KEEP_MATMUL = ("pandas.", "scipy.sparse.linalg", "pylops")


class Expression(Node):
    """An immutable array-valued expression of variables, parameters and data. It follows NumPy's rules."""

    shape: Shape
    _labels: Labels = ()
    _column_labels: Any = None  # those that a map expects of its argument
    _varies = False  # holds a variable
    _parametric = False  # holds a parameter
    _nonaffine = False
    _binding = PRIMARY

    # NumPy, SciPy, pandas and Dask look at these to hand their operators over to us.
    __array_ufunc__ = None
    __array_priority__ = 1000
    __pandas_priority__ = 5000

    def __init__(self, args: tuple[Expression, ...], shape: Shape, **attributes: Any) -> None:
        varies = parametric = nonaffine = False
        depth = 0
        for arg in args:
            varies |= arg._varies
            parametric |= arg._parametric
            nonaffine |= arg._nonaffine
            depth = max(depth, arg._depth)
        self._set(_args=args, shape=shape, _varies=varies, _parametric=parametric, _nonaffine=nonaffine)
        self._set(_depth=depth + 1, **attributes)

    def _compute(self, *values: Explicit) -> Explicit:
        """The node's value from its children's."""
        raise NotImplementedError

    def _within(self, binding: int) -> Pieces:
        return ("(", self, ")") if self._binding < binding else (self,)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def value(self) -> Any:
        """The value at the variables' and parameters' current values; None while one has none."""
        if any(leaf.value is None for leaf in leaves([self])):
            return None
        return as_value(evaluate(self, lambda leaf: leaf.value))

    def __add__(self, other: Any) -> Expression:
        return RULES[np.add](self, other)

    def __radd__(self, other: Any) -> Expression:
        return RULES[np.add](other, self)

    def __sub__(self, other: Any) -> Expression:
        return RULES[np.subtract](self, other)

    def __rsub__(self, other: Any) -> Expression:
        return RULES[np.subtract](other, self)

    def __neg__(self) -> Expression:
        return RULES[np.negative](self)

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Any) -> Any:
        return RULES[operator.mul](self, other)

    def __rmul__(self, other: Any) -> Any:
        return RULES[operator.mul](other, self)

    def __truediv__(self, other: Any) -> Expression:
        return RULES[np.divide](self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return RULES[np.divide](other, self)

    def __matmul__(self, other: Any) -> Expression:
        return RULES[np.matmul](self, other)

    def __rmatmul__(self, other: Any) -> Expression:
        return RULES[np.matmul](other, self)

    def __pow__(self, exponent: Any) -> Expression:
        if self._varies:
            self._not_affine(f"({brief(self)})**{exponent}", "For squares use im.sum_squares")
        return RULES[np.power](self, exponent)

    def __abs__(self) -> NoReturn:
        self._not_affine(f"abs({brief(self)})", "For a sum of absolute values use im.norm1")

    def _not_affine(self, written: str, advice: str) -> NoReturn:
        raise AssumptionError(
            f"{written} is neither affine nor an atom. {advice}; any other formula becomes an atom "
            "through im.smooth_atom or im.penalty_atom."
        )

    def __getitem__(self, key: Any) -> Expression:
        return RULES[operator.getitem](self, key)

    def __iter__(self) -> Iterator[Expression]:
        if not self.shape:
            raise TypeError(f"{brief(self)} is a scalar, so it cannot be iterated over.")
        return (self[i] for i in range(self.shape[0]))

    @property
    def T(self) -> Expression:
        return RULES[np.transpose](self)

    def reshape(self, *shape: Any, order: str = "C") -> Expression:
        return RULES[np.reshape](self, shape[0] if len(shape) == 1 else shape, order)

    def ravel(self, order: str = "C") -> Expression:
        return RULES[np.reshape](self, -1, order)

    def sum(
        self, axis: int | Sequence[int] | None = None, keepdims: bool = False, out: None = None
    ) -> Expression:
        return RULES[np.sum](self, axis, keepdims)

    def mean(self, axis: int | Sequence[int] | None = None, keepdims: bool = False) -> Expression:
        return RULES[np.mean](self, axis, keepdims)

    def __le__(self, other: Any) -> Any:
        return RULES[operator.le](self, other)

    def __ge__(self, other: Any) -> Any:
        return RULES[operator.ge](self, other)

    def __eq__(self, other: Any) -> Any:  # type: ignore[override]
        return RULES[operator.eq](self, other)

    def __rshift__(self, other: Any) -> Any:
        return RULES[operator.rshift](self, other)

    def __lshift__(self, other: Any) -> Any:
        return RULES[operator.lshift](self, other)

    __rrshift__ = __lshift__
    __rlshift__ = __rshift__

    def __lt__(self, other: Any) -> NoReturn:
        raise ModelError("Only <=, >= and == make constraints: with <, > or != a minimum need not exist.")

    __gt__ = __lt__
    __ne__ = __lt__  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return opaque(self, dtype)


def opaque(operand: object, dtype: Any) -> Array:
    """What NumPy sees of our objects: a scalar object, which makes SciPy's sparse arrays hand over.

    Some libraries never hand `@` over and convert their right operand instead. That is the only
    moment at which we can point their users to `linear_map`.
    """
    caller = sys._getframe(2).f_globals.get("__name__", "")
    if caller.startswith(_KEEP_MATMUL):
        raise ModelError(
            "A DataFrame, Series, LinearOperator or PyLops operator cannot stand on the left of @, because "
            "its library does not hand the product over. Write im.linear_map(A) @ x."
        )
    if dtype is not None and np.dtype(dtype) != object:
        raise ModelError("An expression is not an array of numbers. Use its .value after a solve.")
    wrapped = np.empty((), dtype=object)
    wrapped[()] = operand
    return wrapped


def as_expression(value: Any, name: str = "The argument", *, infinite: bool = False) -> Expression:
    return value if isinstance(value, Expression) else RULES[as_expression](value, name, infinite)


def as_value(value: Explicit) -> Any:
    """A value for the user to keep: a float or a fresh array."""
    return np.float64(value) if np.ndim(value) == 0 else np.array(dense(value))


def _is_leaf(node: Expression) -> bool:
    """Whether it is a variable or a parameter."""
    return not node._args and (node._varies or node._parametric)


def leaves(roots: Sequence[Expression]) -> list[Any]:
    """The variables and parameters, in the order of their creation."""
    nodes = postorder(roots, lambda node: [a for a in node._args if a._varies or a._parametric])
    found = {vars(node)["id"]: node for node in nodes if _is_leaf(node)}
    return [found[key] for key in sorted(found)]


def evaluate(root: Expression, look_up: Callable[[Any], Explicit]) -> Explicit:
    if not (root._args or _is_leaf(root)):
        return root._compute()
    values: dict[int, Explicit] = {}
    for node in postorder([root]):
        value = look_up(node) if _is_leaf(node) else node._compute(*[values[id(arg)] for arg in node._args])
        values[id(node)] = value if hasattr(value, "tocsr") else np.asarray(value)
    return values[id(root)]
