"""The Expression class: what users' operators do. The nodes that they build are in `operations`."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from irpnm_atoms.arrays import Array, Explicit, Shape, dense
from irpnm_atoms.errors import AssumptionError, ModelError
from irpnm_model.language.labels import Labels
from irpnm_model.language.node import Node, Pieces, brief, postorder

if TYPE_CHECKING:
    from irpnm_model.language.constraints import Constraint
    from irpnm_model.language.leaves import Leaf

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
        return operations.add(self, as_expression(other, "The data after +"), 1)

    def __radd__(self, other: Any) -> Expression:
        return operations.add(as_expression(other, "The data before +"), self, 1)

    def __sub__(self, other: Any) -> Expression:
        return operations.add(self, as_expression(other, "The data b in `… - b`"), -1)

    def __rsub__(self, other: Any) -> Expression:
        return operations.add(as_expression(other, "The data b in `b - …`"), self, -1)

    def __neg__(self) -> Expression:
        return operations.Negation(self)

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Any) -> Any:
        return self._times_map(other) or operations.star(self, as_expression(other, "The factor after *"))

    def __rmul__(self, other: Any) -> Any:
        return self._times_map(other) or operations.star(as_expression(other, "The factor before *"), self)

    def _times_map(self, other: Any) -> Any:
        found = None if self.ndim == 2 else operations.as_map(other)
        return found and found * self

    def __truediv__(self, other: Any) -> Expression:
        return operations.Quotient(self, as_expression(other, "The divisor"))

    def __rtruediv__(self, other: Any) -> Expression:
        return operations.Quotient(as_expression(other, "The data before /"), self)

    def __matmul__(self, other: Any) -> Expression:
        return operations.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Expression:
        return operations.matmul(other, self)

    def __pow__(self, exponent: Any) -> Expression:
        if self._varies:
            self._not_affine(f"({brief(self)})**{exponent}", "For squares use im.sum_squares")
        return operations.Power(self, as_expression(exponent, "The exponent"))

    def __abs__(self) -> NoReturn:
        self._not_affine(f"abs({brief(self)})", "For a sum of absolute values use im.norm1")

    def _not_affine(self, written: str, advice: str) -> NoReturn:
        raise AssumptionError(
            f"{written} is neither affine nor an atom. {advice}; any other formula becomes an atom "
            "through im.smooth_atom or im.penalty_atom."
        )

    def __getitem__(self, key: Any) -> Expression:
        return shaping.index(self, key)

    def __iter__(self) -> Iterator[Expression]:
        if not self.shape:
            raise TypeError(f"{brief(self)} is a scalar, so it cannot be iterated over.")
        return (self[i] for i in range(self.shape[0]))

    @property
    def T(self) -> Expression:
        return shaping.transpose(self)

    def reshape(self, *shape: Any, order: str = "C") -> Expression:
        return shaping.reshape(self, shape[0] if len(shape) == 1 else shape, order)

    def ravel(self, order: str = "C") -> Expression:
        return shaping.reshape(self, -1, order)

    def sum(
        self, axis: int | Sequence[int] | None = None, keepdims: bool = False, out: None = None
    ) -> Expression:
        return shaping.sum(self, axis, keepdims)

    def mean(self, axis: int | Sequence[int] | None = None, keepdims: bool = False) -> Expression:
        return shaping.mean(self, axis, keepdims)

    def __le__(self, other: Any) -> Constraint:
        return constraints.compare(self, "<=", other)

    def __ge__(self, other: Any) -> Constraint:
        return constraints.compare(self, ">=", other)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return constraints.compare(self, "==", other)

    def __rshift__(self, other: Any) -> Constraint:
        return constraints.compare(self, ">>", other)

    def __lshift__(self, other: Any) -> Constraint:
        return constraints.compare(self, "<<", other)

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
    if isinstance(value, Expression):
        return value
    if isinstance(value, list | tuple) and any(isinstance(entry, Expression) for entry in value):
        return shaping.stack(value)
    return leaf_nodes.Constant(value, name, infinite)


def as_value(value: Explicit) -> Any:
    """A value for the user to keep: a float or a fresh array."""
    return np.float64(value) if np.ndim(value) == 0 else np.array(dense(value))


def leaves(roots: Sequence[Expression]) -> list[Leaf]:
    """The variables and parameters, in the order of their creation."""
    nodes = postorder(roots, lambda node: [a for a in node._args if a._varies or a._parametric])
    found = {node.id: node for node in nodes if isinstance(node, leaf_nodes.Leaf)}
    return [found[key] for key in sorted(found)]


def evaluate(root: Expression, look_up: Callable[[Leaf], Explicit]) -> Explicit:
    if isinstance(root, leaf_nodes.Constant):
        return root.data
    values: dict[int, Explicit] = {}
    for node in postorder([root]):
        if isinstance(node, leaf_nodes.Leaf):
            value = look_up(node)
        else:
            value = node._compute(*[values[id(arg)] for arg in node._args])
        values[id(node)] = value if hasattr(value, "tocsr") else np.asarray(value)
    return values[id(root)]


# These modules subclass Expression, so they can be imported only now.
from irpnm_model.language import constraints, operations, shaping  # noqa: E402
from irpnm_model.language import leaves as leaf_nodes  # noqa: E402
