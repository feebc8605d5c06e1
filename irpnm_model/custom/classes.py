"""The classes that users derive from, for atoms that are no scalar formula."""

from __future__ import annotations

import copy
import math
from typing import Any

from irpnm_atoms.arrays import Array, Shape
from irpnm_atoms.errors import ModelError
from irpnm_atoms.function import Function
from irpnm_model.language.expression import Expression
from irpnm_model.language.terms import Atom, atom


class _UserAtom:
    lower_bound: float = -math.inf
    coercive: bool = False

    def __call__(self, expression: Any) -> Atom:
        """The term of an objective. Attributes that hold a Parameter follow its value."""
        name = type(self).__name__
        base, needed = (Penalty, "prox") if isinstance(self, Penalty) else (Smooth, "gradient")
        for method in "value", needed:
            if getattr(type(self), method) is getattr(base, method):
                raise ModelError(f"{name} must define value and {needed}, but it has no {method}.")
        parameters: dict[str, Any] = {
            key: held for key, held in vars(self).items() if isinstance(held, Expression)
        }
        return atom(name, _Kind(self, parameters), expression, **parameters)


class _Kind:
    """The user's object as it was when it was applied."""

    def __init__(self, user: _UserAtom, parameters: dict[str, Expression]) -> None:
        self.user = copy.copy(user)
        vars(self.user).update(dict.fromkeys(parameters))

    def build(self, shape: Shape, /, **values: Any) -> Function:
        user = copy.copy(self.user)
        vars(user).update(values)
        from irpnm_model.custom.adapters import PenaltyAdapter, SmoothAdapter

        return PenaltyAdapter(user, shape) if isinstance(user, Penalty) else SmoothAdapter(user, shape)


class Penalty(_UserAtom):
    """A penalty or set known by `value` and `prox`. `MyPenalty()(expression)` is a term of an objective.

    Arrays have the shape of the expression. Two more methods may be defined, and are derived otherwise:
    `jacobian(v, step)`, the derivative of the prox (its diagonal in the shape of v, or a matrix or
    LinearOperator on flattened arrays), and `conjugate(y)`.

    Attributes:
        convex: False declares a nonconvex penalty, such as one whose prox is a hard threshold. Without a
            `weak_convexity`, its prox must be a global minimiser at every step.
        weak_convexity: The least α for which value + (α/2)‖x‖² is convex. Steps then stay below 1/α.
        lower_bound: A number that the value never falls below.
        coercive: Whether the value grows without bound in every direction.
        homogeneous: Whether value(t·x) = t·value(x) for t > 0, as for a norm.
        elementwise: Whether the value is Σ φ(xᵢ) with one φ for all entries. The methods must then take
            vectors of any length, and one step per entry; in return, working sets and merged proxes apply.
    """

    convex: bool = True
    weak_convexity: float = 0.0
    homogeneous: bool = False
    elementwise: bool = False

    def value(self, x: Array) -> float:
        """The value, which is infinite outside the domain."""
        raise NotImplementedError

    def prox(self, v: Array, step: float) -> Array:
        """The x that minimises value(x) + ‖x − v‖²/(2·step)."""
        raise NotImplementedError


class Smooth(_UserAtom):
    """A smooth function known by `value` and `gradient`. `MyLoss()(expression)` is a term of an objective.

    Arrays have the shape of the expression. `hessian(x)` may be defined (its diagonal in the shape of x, or a
    matrix or LinearOperator on flattened arrays); otherwise differences of the gradient stand in for it.
    A function with a domain returns infinity outside it, and may define `interior(x, margin)`: a point
    near x that lies about `margin` inside.

    Attributes:
        convex: Whether the function is convex. Only then can a result be `optimal`.
        lower_bound: A number that the value never falls below.
        coercive: Whether the value grows without bound in every direction.
    """

    convex: bool = False

    def value(self, x: Array) -> float:
        """The value, which is infinite outside the domain."""
        raise NotImplementedError

    def gradient(self, x: Array) -> Array:
        """The gradient, in the shape of x."""
        raise NotImplementedError
