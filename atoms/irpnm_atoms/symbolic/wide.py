"""Arithmetic on numbers mantissa·e^exponent, for ratios and logarithms of values that overflow."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Wide(NamedTuple):
    mantissa: Any
    exponent: Any = 0.0

    def narrow(self) -> Any:
        half = np.exp(self.exponent / 2)
        return np.where(self.mantissa == 0, 0.0, self.mantissa * half * half)


def add(*terms: Wide) -> list[Wide]:
    """The terms over their largest exponent, so that their mantissas can be summed."""
    exponents = [np.where(term.mantissa == 0, -np.inf, term.exponent) for term in terms]
    top = np.maximum.reduce(np.broadcast_arrays(*exponents))
    top = np.where(np.isfinite(top), top, 0.0)
    return [Wide(term.mantissa * np.exp(e - top), top) for term, e in zip(terms, exponents, strict=True)]


def log(z: Wide) -> Any:
    return np.log(z.mantissa) + z.exponent


def log1p(z: Wide) -> Any:
    return np.where(log(z) > 40, log(z), np.log1p(z.narrow()))


def exp(z: Any) -> Wide:
    return Wide(np.float64(1.0), z)


def expm1(z: Wide) -> Wide:
    value = z.narrow()
    tiny, huge = np.abs(value) < 1e-17, value > 40
    mantissa = np.where(tiny, z.mantissa, np.where(huge, 1.0, np.expm1(value)))
    return Wide(mantissa, np.where(tiny, z.exponent, np.where(huge, value, 0.0)))


def cosh(z: Any) -> Wide:
    return Wide((1 + np.exp(-2 * np.abs(z))) / 2, np.abs(z))


def sinh(z: Any) -> Wide:
    return Wide(-np.sign(z) * np.expm1(-2 * np.abs(z)) / 2, np.abs(z))


def erfc(z: Any, square: Any) -> Wide:
    """`square` is z², rounded as in the exponentials that this will be divided by."""
    from scipy import special

    return Wide(np.where(z > 0, special.erfcx(z), special.erfc(z)), np.where(z > 0, -square, 0.0))
