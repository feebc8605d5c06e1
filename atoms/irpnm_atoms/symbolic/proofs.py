"""Proofs of signs and of convexity: by the rules of arithmetic in u, and by the values of the constants."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr

from irpnm_atoms.arrays import PerEntry
from irpnm_atoms.symbolic import calculus
from irpnm_atoms.symbolic.budget import attempt
from irpnm_atoms.symbolic.calculus import SIDE, U, derivative
from irpnm_atoms.symbolic.curve import Curve
from irpnm_atoms.symbolic.special import THROUGH_ZERO, Expm1, Side

_HYPERBOLIC = sympy.sinh, sympy.cosh, sympy.tanh, sympy.sech


class Prover:
    """Claims hold for all entries, wherever the expression is defined between `low` and `high`."""

    def __init__(self, curve: Curve, low: PerEntry, high: PerEntry) -> None:
        self.curve, self.low, self.high = curve, low, high

    def nonnegative(self, e: Expr) -> bool:
        e = e.xreplace({SIDE: U})
        known = {part: self._sign(part.args[0]) for part in e.atoms(Side, sympy.Abs)}
        e = e.xreplace(
            {p: s if isinstance(p, Side) else s * p.args[0] for p, s in known.items() if s and p.has(U)}
        )
        return all(any(self._sign(_rewritten(branch, way)) == 1 for way in range(3)) for branch in _cases(e))

    def convex(self, e: Expr) -> bool:
        """For a sum or maximum of parts that are each convex, whatever the points at which they meet."""
        if not e.has(U) or (not derivative(e).has(U, SIDE) and e.is_polynomial(U)):
            return True
        factor, rest = e.as_independent(U, as_Add=False)
        if factor != 1 and self._sign(factor) == 1:
            return self.convex(rest)
        if isinstance(e, sympy.Add | sympy.Max) and all(map(self.convex, e.args)):
            return True
        if isinstance(e, sympy.Abs):
            return self.convex(e.args[0]) and self.convex(-e.args[0])
        return not calculus.switches(e) and self.nonnegative(derivative(derivative(e)))

    def _sign(self, e: Expr) -> int:
        """1 if e ≥ 0, else −1 if e ≤ 0, and 0 if neither can be shown."""
        if not e.has(U):
            return _common_sign(self.curve.at(e, 0.0))
        if e.is_extended_nonnegative:
            return 1
        if e.is_Mul:
            factor, rest = e.as_independent(U)
            return self._sign(factor) * math.prod(map(self._sign, sympy.Mul.make_args(rest)))
        if e.is_Pow:
            if e.exp.is_Integer:
                return self._sign(e.base) if e.exp % 2 else 1
            return 1 if e.exp.is_Rational else max(self._sign(e.base), 0)
        if isinstance(e, (*THROUGH_ZERO, Side)):
            return self._sign(e.args[0])
        if isinstance(e, sympy.log):
            return self._sign(e.args[0] - 1)
        if isinstance(e, sympy.polygamma) and e.args[0].is_odd:
            return 1  # right of the poles, which is its domain here
        if e == U or e.is_Add:
            return self._sign_of_polynomial(e) or (self._sign_of_sum(e) if e.is_Add else 0)
        return 0

    def _sign_of_sum(self, e: Expr) -> int:
        collected: dict[Expr, Expr] = {}
        for term in e.args:
            factor, rest = term.as_independent(U, as_Add=False)
            collected[rest] = collected.get(rest, sympy.S.Zero) + factor
        signs = {
            self._sign(f) * self._sign(rest) for rest, f in collected.items() if np.any(self.curve.at(f, 0.0))
        }
        return signs.pop() if len(signs) == 1 else 0

    def _sign_of_polynomial(self, e: Expr) -> int:
        """Of a line or a parabola, from its values at the ends and at the vertex."""
        coefficients = calculus.quadratic(e)
        if coefficients is None:
            return 0
        a, b, c = (self.curve.at(part, 0.0) for part in coefficients[:3])
        with np.errstate(all="ignore"):
            vertex = np.where(a == 0, 0.0, -b / (2 * a)).clip(self.low, self.high)
            points = np.array(np.broadcast_arrays(self.low, self.high, vertex)).clip(-1e150, 1e150)
            return _common_sign([(a * point + b) * point + c for point in points])


def _common_sign(values: PerEntry) -> int:
    values = np.asarray(values)
    return 1 if np.all(values >= 0) else -1 if np.all(values <= 0) else 0


def _cases(e: Expr) -> set[Expr]:
    return calculus.branches(e) if e.has(sympy.Piecewise) and not e.is_extended_nonnegative else {e}


@lru_cache(maxsize=512)
def _rewritten(e: Expr, way: int) -> Expr:
    """As it is; factored; and factored with every hyperbolic function as exponentials."""
    if way == 2 and e.has(*_HYPERBOLIC, Expm1):
        e = e.replace(Expm1, lambda z: sympy.exp(z) - 1).rewrite(_HYPERBOLIC, sympy.exp)
    return attempt(lambda: calculus.factor(e), e, 0.3) if way else e
