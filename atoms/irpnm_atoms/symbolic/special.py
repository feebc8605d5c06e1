"""The functions that formulas may use: how each is computed, and where it may stop being smooth."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import special
from sympy import Expr

_FRACTION_DEPTH = 150  # reaches rounding from z = 1 on


class Erfc(sympy.Function):
    """erfc, which SymPy would rewrite as 2 − erfc(−z) and so lose every digit of a small tail."""

    is_positive = True

    def fdiff(self, argindex: int = 1) -> Expr:
        return -2 * sympy.exp(-(self.args[0] ** 2)) / sympy.sqrt(sympy.pi)


class Expm1(sympy.Function):
    """e^z − 1."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.exp(self.args[0])


class Side(sympy.Function):
    """The sign of the argument, which is taken to be +1 at zero."""

    is_real = True

    def _eval_power(self, exponent: Expr) -> Expr | None:
        return self ** (exponent % 2) if exponent.is_Integer and exponent != 1 and exponent != 0 else None


class Special(NamedTuple):
    """`breaks` has the values of the last argument at which a kink, a pole or a domain's end lies."""

    compute: Callable[..., Any]
    breaks: tuple[Any, ...] = ()


def _from_zero(function: Callable[..., Any]) -> Special:
    """Undefined left of zero, among the poles, where SciPy may also take very long."""
    return Special(
        lambda *values: function(*values[:-1], np.where(values[-1] >= 0, values[-1], np.nan)), (0,)
    )


def _polygamma(order: Any, z: Any) -> Any:
    return np.where((order % 1 == 0) & (order >= 0), special.polygamma(np.round(order).clip(0), z), np.nan)


def _expint(order: Any, z: Any) -> Any:
    """SciPy has whole orders only. Others come from a continued fraction, or near zero from a recurrence."""
    whole = (order % 1 == 0) & (order >= 0)
    if np.all(whole):
        return special.expn(order, z)
    fraction = np.zeros(np.broadcast(order, z).shape)
    for k in range(_FRACTION_DEPTH, 0, -1):
        fraction = k * (order + k - 1) / (z + order + 2 * k - fraction)
    lowest = np.where(order > 0, order % 1, order)
    near = z ** (lowest - 1) * special.gammaincc(1 - lowest, z) * special.gamma(1 - lowest)
    for k in range(int(np.max(order))):
        near = np.where(lowest + k < order - 0.5, (np.exp(-z) - z * near) / (lowest + k), near)
    values = np.where((z > 1) & (order > 0), np.exp(-z) / (z + order - fraction), near)
    return np.where(whole, special.expn(np.where(whole, order, 0), z), values)


def _same_name(names: str, *breaks: Any) -> dict[Any, Special]:
    return {getattr(sympy, name): Special(getattr(np, name), breaks) for name in names.split()}


SPECIAL: dict[Any, Special] = {
    **_same_name("exp sin cos sinh cosh tanh atan asinh"),
    **_same_name("log sign", 0),
    **_same_name("asin acos atanh acosh", -1, 1),
    sympy.atan2: Special(np.atan2, (0,)),
    sympy.Abs: Special(np.abs, (0,)),
    sympy.Heaviside: Special(np.heaviside),
    sympy.sech: Special(lambda z: 1 / np.cosh(z)),
    sympy.erfinv: Special(special.erfinv, (-1, 1)),
    sympy.erfi: Special(special.erfi),
    sympy.gamma: _from_zero(special.gamma),
    sympy.loggamma: _from_zero(special.gammaln),
    sympy.polygamma: _from_zero(_polygamma),
    sympy.LambertW: Special(
        lambda z: np.where(z > -1 / np.e, special.lambertw(z).real, np.where(z == -1 / np.e, -1.0, np.nan)),
        (-1 / sympy.E,),
    ),
    sympy.besseli: Special(special.iv, (0,)),
    sympy.besselj: Special(special.jv, (0,)),
    sympy.besselk: Special(special.kv, (0,)),
    sympy.Ei: Special(special.expi, (0,)),
    sympy.expint: _from_zero(_expint),
    sympy.Si: Special(lambda z: special.sici(z)[0]),
    sympy.lowergamma: _from_zero(lambda a, z: special.gammainc(a, z) * special.gamma(a)),
    sympy.uppergamma: _from_zero(lambda a, z: z**a * _expint(1 - a, z) if np.any(a <= 0) else _upper(a, z)),
    Erfc: Special(special.erfc),
    Expm1: Special(np.expm1),
    Side: Special(lambda z: 1.0 - 2.0 * (z < 0)),
}


def _upper(a: Any, z: Any) -> Any:
    return special.gammaincc(a, z) * special.gamma(a)


# Written by means of the others.
REWRITTEN: dict[Any, Callable[[Expr], Expr]] = {
    sympy.erf: lambda z: 1 - Erfc(z),
    sympy.erfc: Erfc,
    sympy.tan: lambda z: sympy.sin(z) / sympy.cos(z),
    sympy.cot: lambda z: sympy.cos(z) / sympy.sin(z),
    sympy.sec: lambda z: 1 / sympy.cos(z),
    sympy.csc: lambda z: 1 / sympy.sin(z),
    sympy.coth: lambda z: 1 / sympy.tanh(z),
    sympy.csch: lambda z: 1 / sympy.sinh(z),
    sympy.acot: lambda z: sympy.atan(1 / z),
    sympy.asec: lambda z: sympy.acos(1 / z),
    sympy.acsc: lambda z: sympy.asin(1 / z),
    sympy.acoth: lambda z: sympy.atanh(1 / z),
    sympy.asech: lambda z: sympy.acosh(1 / z),
    sympy.acsch: lambda z: sympy.asinh(1 / z),
}
# Each vanishes where its argument does, and nowhere else.
THROUGH_ZERO = (sympy.Abs, sympy.sinh, sympy.tanh, sympy.asinh, sympy.atan, sympy.atanh, sympy.asin, Expm1)
