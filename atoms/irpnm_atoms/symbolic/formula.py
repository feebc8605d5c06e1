"""A user's scalar formula, with all that is derived from it before its constants have values."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from functools import cached_property

import sympy
from sympy import Expr

from irpnm_atoms.function import Formulas
from irpnm_atoms.symbolic import calculus
from irpnm_atoms.symbolic.budget import attempt
from irpnm_atoms.symbolic.calculus import SIDE, Quadratic, U, derivative
from irpnm_atoms.symbolic.evaluate import require_supported
from irpnm_atoms.symbolic.special import Erfc, Expm1, Side

TARGET, STEP = sympy.symbols("<v> <t>", real=True)


def constant(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


class Formula:
    """φ(U; constants) on the interval `domain`. It holds expressions only, so it pickles.

    `convex` says that the caller has a proof of convexity on the domain.
    """

    def __init__(
        self, written: Expr, names: Sequence[str], domain: tuple[float, float], convex: bool = False
    ) -> None:
        self.key = uuid.uuid4()  # the same in every copy
        self.convex = convex
        self.written, self.names, self.domain = written, tuple(names), domain
        self.value = calculus.stabilised(written)
        require_supported(self.value)
        self.sided = calculus.sided(self.value)
        first = derivative(self.sided)
        self.first, self.second = calculus.factored(first), calculus.factored(derivative(first))
        require_supported(sympy.Add(self.first, self.second, evaluate=False))

        # The joints are the zeros of the switches: roots where those are quadratics, else found by search.
        joints: set[Quadratic] = set()
        self.searched: list[Expr] = []
        for switch in sorted(calculus.switches(self.value), key=sympy.default_sort_key):
            found = attempt(lambda switch=switch: calculus.quadratics(switch), None)  # type: ignore[misc]
            joints |= found or set()
            self.searched += [switch] if found is None else []
        # Where an inner sum vanishes, the formula may have a narrow feature. Lines come first.
        sums = {calculus.quadratic(part) for part in self.value.atoms(sympy.Add) if part.has(U)}
        self.centres = sorted(
            filter(None, sums), key=lambda each: (each.a != 0, sympy.default_sort_key(each))
        )
        # A search misses a zero that is only touched, as that of a sum of squares, which lies at a centre.
        self.joints = sorted(joints.union(self.centres if self.searched else ()), key=sympy.default_sort_key)

        self.in_pieces = self.first.has(SIDE) or self.second.has(SIDE)
        self.oscillates = any(e.has(U) for e in self.value.atoms(sympy.sin, sympy.cos, sympy.besselj))
        self.even = domain[0] == -domain[1] and attempt(
            lambda: self.value.xreplace({U: -U}) == self.value, False
        )
        self.quadratic_pieces = not self.second.has(U)

    @cached_property
    def third(self) -> Expr:
        return derivative(self.second)

    @cached_property
    def prox_equation(self) -> tuple[int, list[Expr]] | None:
        """(k, [a, b, c]), if a positive prox of TARGET with STEP is wᵏ for a root w of aw² + bw + c."""

        def find() -> tuple[int, list[Expr]] | None:
            w = sympy.Dummy(positive=True)
            for power in 1, 2:
                slope = _decided(self.first.xreplace({U: w**power, SIDE: w**power}))
                numerator = sympy.together(w**power + STEP * slope - TARGET).as_numer_denom()[0]
                if numerator.is_polynomial(w) and (polynomial := sympy.Poly(numerator, w)).degree() == 2:
                    return power, polynomial.all_coeffs()
            return None

        return None if self.quadratic_pieces else attempt(find, None)

    def formulas(self, smooth: bool) -> Formulas:
        value, latex = f"Σ {self.written}", r"\sum_i " + sympy.latex(self.written, symbol_names={U: "u_i"})
        if smooth:
            return Formulas(value, latex, gradient=_readable(self.first), hessian=_readable(self.second))
        slope = _readable(self.first)
        closed = self.quadratic_pieces or self.prox_equation is not None
        return Formulas(
            value,
            latex,
            prox=f"the best of the joints and the u with u + t·φ′(u) = v, for φ′ = {slope}, "
            + ("in closed form" if closed else "by a safeguarded Newton method"),
            conjugate="Σ y·u − φ(u) at the u with φ′(u) = y",
        )


def _decided(e: Expr) -> Expr:
    return e.replace(lambda part: isinstance(part, Side) and part.args[0].is_positive, lambda _: sympy.S.One)


def _readable(e: Expr) -> str:
    text = str(e).replace(SIDE.name, U.name).replace(Side.__name__, "sign")
    return text.replace(Erfc.__name__, "erfc").replace(Expm1.__name__, "expm1")
