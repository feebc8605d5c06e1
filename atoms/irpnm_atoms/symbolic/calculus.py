"""Rewriting and differentiating formulas that have several pieces.

A formula is a function of U. Its derivatives also depend on SIDE, the point at which the piece is chosen.
With SIDE = U they are the ordinary ones; with SIDE inside a piece and U at its end, they are one-sided.
"""

import itertools
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import sympy
from sympy import Expr

from irpnm_atoms.symbolic.budget import attempt
from irpnm_atoms.symbolic.special import REWRITTEN, SPECIAL, THROUGH_ZERO, Erfc, Expm1, Side

U = sympy.Symbol("u", real=True)
SIDE = sympy.Symbol("<side>", real=True)
_MAX_BRANCHES = 64
_LONGEST_FACTORED = 60  # operations; longer expressions use up the time limit for nothing


def stabilised(formula: Expr) -> Expr:
    """The same function, written so that it can be evaluated far out."""
    formula = formula.xreplace({number: _simple(number) for number in formula.atoms(sympy.Float)})
    formula = formula.replace(lambda e: e.func in REWRITTEN, lambda e: REWRITTEN[e.func](e.args[0]))
    formula = formula.replace(lambda e: e.is_Add and e.has(Erfc), _other_tail)
    formula = formula.replace(
        lambda e: isinstance(e, sympy.log) and e.args[0].is_Add and _has_fraction_of_exp(e.args[0]),
        lambda e: sympy.log(attempt(lambda: sympy.together(e.args[0]), e.args[0])),
    )
    return formula.replace(lambda e: e.is_Add and e.has(sympy.exp), _with_expm1)


def _simple(number: sympy.Float) -> Expr:
    fraction = Fraction(float(number)).limit_denominator(1000)
    exact = float(fraction) == float(number) and abs(fraction) < 1e6
    return sympy.Rational(fraction.numerator, fraction.denominator) if exact else number


def _other_tail(total: Expr) -> Expr:
    """k·(2 − erfc z) as k·erfc(−z)."""
    constant, rest = total.as_coeff_Add()
    times, tail = rest.as_coeff_Mul()
    return -times * Erfc(-tail.args[0]) if isinstance(tail, Erfc) and constant == -2 * times else total


def _with_expm1(total: Expr) -> Expr:
    """k·e^z − k as k·expm1(z)."""
    constant, rest = total.as_coeff_Add()
    for term in sympy.Add.make_args(rest):
        factor, power = term.as_coeff_Mul()
        if isinstance(power, sympy.exp) and factor == -constant:
            return rest - term + factor * Expm1(power.args[0])
    return total


def _has_fraction_of_exp(e: Expr) -> bool:
    return any(power.exp.is_negative and power.base.has(sympy.exp) for power in e.atoms(sympy.Pow))


def derivative(e: Expr) -> Expr:
    """The derivative in U within a piece. SymPy's own would put Dirac deltas and 0/0 at the joints."""
    if not e.has(U) or isinstance(e, sympy.sign | sympy.Heaviside | Side):
        return sympy.S.Zero
    if e == U:
        return sympy.S.One
    if e.is_Add:
        return sympy.Add(*map(derivative, e.args))
    if e.is_Mul:
        return sympy.Add(
            *(derivative(a) * sympy.Mul(*e.args[:i], *e.args[i + 1 :]) for i, a in enumerate(e.args))
        )
    if e.is_Pow:
        base, power = e.args
        through_power = e * sympy.log(base) * derivative(power) if power.has(U) else 0
        return power * base ** (power - 1) * derivative(base) + through_power
    if isinstance(e, sympy.Abs):
        return Side(_at_side(e.args[0])) * derivative(e.args[0])
    if isinstance(e, sympy.Piecewise):
        return _pieces([(derivative(value), _at_side(condition)) for value, condition in e.args])
    return sympy.Add(*(e.fdiff(i + 1) * derivative(a) for i, a in enumerate(e.args) if a.has(U)))


def _at_side(e: Expr) -> Expr:
    return e.xreplace({U: SIDE})


def _pieces(branches: list[tuple[Expr, Expr]]) -> Expr:
    if len({value for value, _ in branches}) == 1:
        return branches[0][0]
    return sympy.Piecewise(*branches, evaluate=False)


def sided(e: Expr) -> Expr:
    """The formula with each choice between pieces made at SIDE."""
    if not e.has(U) or e.is_Atom:
        return e
    if isinstance(e, sympy.sign):
        return Side(_at_side(e.args[0]))
    if isinstance(e, sympy.Heaviside):
        return (1 + Side(_at_side(e.args[0]))) / 2
    if isinstance(e, sympy.Piecewise):
        return _pieces([(sided(value), _at_side(condition)) for value, condition in e.args])
    if isinstance(e, sympy.Max | sympy.Min):
        sign, chosen = (1 if isinstance(e, sympy.Max) else -1), []
        for i, a in enumerate(e.args):
            wins = [sympy.Ge(_at_side(sign * (a - b)), 0, evaluate=False) for b in e.args[i + 1 :]]
            chosen.append((sided(a), sympy.And(*wins)))
        return _pieces(chosen)
    return e.func(*map(sided, e.args))


def factored(e: Expr) -> Expr:
    """Over one denominator, where terms cancel exactly, if that is not much longer."""
    if e.has(sympy.Piecewise) or not e.has(sympy.Add):
        return e
    # Expanding (u − y)² would bring in the very cancellation that this is meant to remove.
    hidden = {part: sympy.Dummy(real=True) for part in linear_parts(e)}
    result = attempt(lambda: factor(e.xreplace(hidden)), e).xreplace({v: k for k, v in hidden.items()})
    return result if sympy.count_ops(result) <= sympy.count_ops(e) + 2 else e


def factor(e: Expr) -> Expr:
    """SymPy's, which would take exp(−(u² − 900)²) for a polynomial of a huge degree in exponentials."""
    if sympy.count_ops(e) > _LONGEST_FACTORED:
        return e
    involved = (
        part for part in e.atoms(sympy.exp) if part.exp.has(sympy.Add) or abs(part.exp.as_coeff_Mul()[0]) > 8
    )
    hidden = {part: sympy.Dummy(positive=True) for part in involved}
    return sympy.factor(e.xreplace(hidden)).xreplace({v: k for k, v in hidden.items()})


def linear_parts(e: Expr) -> set[Expr]:
    """The subexpressions a·u + b."""
    return {part for part in e.atoms(sympy.Add) if part.has(U) and _degree(part) == 1}


def _degree(e: Expr) -> int:
    """The degree in U, if that is 0, 1 or 2, and otherwise 3."""
    if not e.is_polynomial(U):
        return 3
    for degree in range(3):
        e = derivative(e)
        if e == 0:
            return degree
    return 3


def switches(formula: Expr) -> set[Expr]:
    """Expressions at whose zeros the formula may change its piece, lose smoothness or leave its domain."""
    found = set()
    for e in sympy.preorder_traversal(formula):
        if not e.has(U):
            continue
        if isinstance(e, sympy.core.relational.Relational):
            found.add(e.lhs - e.rhs)
        elif isinstance(e, sympy.Max | sympy.Min):
            found.update(a - b for a, b in itertools.combinations(e.args, 2))
        elif e.is_Pow and not (e.exp.is_Integer and e.exp > 0):
            found.add(e.base)
        elif isinstance(e, sympy.Heaviside | sympy.atan2):
            found.update(e.args)
        elif e.func in SPECIAL:
            found.update(e.args[-1] - point for point in SPECIAL[e.func].breaks)
    return {factor for e in found for factor in _vanishing(e)}


def _vanishing(e: Expr) -> set[Expr]:
    """Simpler expressions, one of which is zero wherever e is, apart from the constants' own zeros."""
    if not e.has(U) or e.is_positive or e.is_negative:
        return set()
    if e.is_Mul:
        return {part for factor in e.args for part in _vanishing(factor)}
    if e.is_Pow or isinstance(e, THROUGH_ZERO):
        return _vanishing(e.args[0])
    return _vanishing(e.args[0] - 1) if isinstance(e, sympy.log) else {e}


def branches(e: Expr) -> set[Expr]:
    """Formulas of one piece each, one of which equals e at any point."""
    done: set[Expr] = set()
    waiting = [e]
    while waiting:
        if len(done) + len(waiting) > _MAX_BRANCHES:
            return {e}
        form = waiting.pop()
        kinds = sympy.Abs, sympy.Piecewise, sympy.Max, sympy.Min
        fork = next(
            (a for a in sympy.preorder_traversal(form) if isinstance(a, kinds) and a.has(U, SIDE)), None
        )
        if fork is None:
            done.add(form)
        elif isinstance(fork, sympy.Abs):
            waiting += [form.xreplace({fork: sign * fork.args[0]}) for sign in (1, -1)]
        else:
            options = [value for value, _ in fork.args] if isinstance(fork, sympy.Piecewise) else fork.args
            waiting += [form.xreplace({fork: option}) for option in options]
    return done


class Quadratic(NamedTuple):
    """a·u² + b·u + c. The discriminant is expanded, so that what cancels in it does so exactly."""

    a: Expr
    b: Expr
    c: Expr
    discriminant: Expr


@lru_cache(maxsize=1024)
def quadratic(e: Expr) -> Quadratic | None:
    if _degree(e) > 2:
        return None
    c, b, a = (part.xreplace({U: sympy.S.Zero}) for part in (e, derivative(e), derivative(derivative(e)) / 2))
    return Quadratic(a, b, c, sympy.expand(b * b - 4 * a * c))


def quadratics(switch: Expr) -> set[Quadratic] | None:
    """Those among whose zeros are all of the switch's, if there are such."""
    forms = (e if e.is_polynomial(U) else sympy.together(e).as_numer_denom()[0] for e in branches(switch))
    found = {quadratic(e) for e in forms if e.has(U)}
    return None if None in found else {each for each in found if each}
