"""The compiler's rewrites. Of the rows that fit a node, the first is taken.

Each works on the normal form offset + scale·f(u) of `spellings`, so it need not care where constants stand.
"""

from __future__ import annotations

import math

from irpnm_atoms.smooth.log_sum_exp import LogSumExp
from irpnm_atoms.smooth.logistic import Logistic
from irpnm_atoms.smooth.poisson import Poisson
from irpnm_model.compiler.reading import families as f
from irpnm_model.compiler.reading import identities, likelihoods, monomials, quadratics
from irpnm_model.compiler.reading.equivalents import Match, Rewrite, written_out
from irpnm_model.compiler.reading.facts import nonaffine
from irpnm_model.language import primitives as p
from irpnm_model.language.operations import MatMul, Multiplication, Quotient
from irpnm_model.language.perspectives import POWER_OVER, REL_ENTR

_POWERS = f.ABSOLUTE, f.POSITIVE, f.HALF_LINE
_MONOMIALS = Multiplication, Quotient, p.POWER, p.SQRT, p.SQUARE, p.INV_POS
_PAIRS = p.MAXIMUM, p.MINIMUM, p.LOGADDEXP


def _nested(m: Match) -> bool:
    return bool(nonaffine(m.node))


def _without_family(m: Match) -> bool:
    return m.reading.family is f.LINEAR


def _size_of_a_size(m: Match) -> bool:
    r = m.reading
    return r.is_power(1) and r.argument._nonaffine and m.facts.range(r.argument).sign > 0


def _over_positive_data(m: Match) -> bool:
    divisor = m.node._args[1]
    return not divisor._varies and m.facts.positive(divisor)


# fmt: off
REWRITES = (
    # Products of variables
    Rewrite("Σ u∘(Pu) = quad_form(u, P)",
            (Multiplication,), lambda m: quadratics.summed_product(m.node, m.weight, m.facts), scope="term"),
    Rewrite("trace(UᵀPU) = quad_form(vec U, P ⊗ I)",
            (MatMul,), lambda m: quadratics.traced_product(m.node, m.weight, m.facts), scope="term"),
    Rewrite("uᵀPu = quad_form(u, P)",
            (MatMul,), identities.quadratic_form, lambda m: m.node.size == 1),

    # Atoms and reductions
    Rewrite("sum_squares(u) = Σ u², norm1(u) = Σ|u|, pos(u) = Σ max(u, 0)",
            tuple(f.ENTRIES), lambda m: written_out(m.node), _nested),
    Rewrite("max(u) = min(u) = logsumexp(u) = u and ‖u‖ = |u|, for one entry",
            ("max", "min", "logsumexp", "norm"), identities.single_entry,
            lambda m: m.node.size == m.node.argument.size),
    Rewrite("min(u) = −max(−u)",
            ("min",), identities.negated_max),
    Rewrite("‖u‖₁ = Σ|u|",
            ("norm",), identities.sum_of_sizes, lambda m: m.node.p == 1),
    Rewrite("‖u‖₂ = norm2(u) and ‖u‖∞ = norm_inf(u), over all entries",
            ("norm",), identities.whole_norm, lambda m: m.node.size == 1 and m.node.p in (2, math.inf)),
    Rewrite("max|u| = ‖u‖∞",
            ("max",), identities.largest_size),

    # Entrywise functions of one expression
    Rewrite("max(|u| − c, 0)ᵖ = max(u − c, 0)ᵖ + max(−u − c, 0)ᵖ, for c ≥ 0",
            (f.POSITIVE,), identities.two_hinges, scope="term"),
    Rewrite("Σ w·huber(u, M) = huber(u, M, w), for w ≥ 0",
            (p.HUBER,), identities.huber_atom, _nested, "term"),
    Rewrite("a piecewise polynomial = |u|, max(u, 0) or huber(u, M), if it has their coefficients",
            (p.WHERE, Multiplication), identities.piecewise_family,
            lambda m: _without_family(m) and _nested(m)),
    Rewrite("(u + b)(u + d) = (u + (b + d)/2)² − ((b − d)/2)²",
            (Multiplication,), identities.completed_square, lambda m: _without_family(m) and not _nested(m)),
    Rewrite("|u| = u, for u ≥ 0",
            (f.ABSOLUTE,), lambda m: m.scaled(m.reading.argument), _size_of_a_size),
    Rewrite("cosh u = (exp u + exp −u)/2",
            (f.COSH,), identities.exponentials),
    Rewrite("log Σ c·exp u = logsumexp(u + log c), for c > 0",
            (f.BARRIER,), identities.log_sum_exp),
    Rewrite("(‖u‖ₚ)ᵖ = Σ|u|ᵖ",
            _POWERS, identities.sum_of_powers, _nested),
    Rewrite("(Σ|u|ᵖ)^(1/p) = ‖u‖ₚ, also where some of the powers are higher",
            _POWERS, identities.root_of_powers, lambda m: _nested(m) and 0 < m.reading.constant < 1),

    # Entrywise functions of two expressions
    Rewrite("hypot(a, b) = ‖(a, b)‖₂",
            (p.HYPOT,), identities.norm_of_pair, _without_family),
    Rewrite("max(a, b) = max(a − b, 0) + b, and so for min and logaddexp",
            _PAIRS, identities.of_difference, lambda m: _without_family(m) and not _nested(m)),
    Rewrite("max(a, b) = max of the stack (a, b), and so for min and logaddexp",
            _PAIRS, identities.of_stack, _without_family),

    # Jointly convex functions
    Rewrite("rel_entr(c, y) = c·log c − c·log y, for data c",
            (REL_ENTR,), monomials.weighted_logarithm, lambda m: not m.node._args[0]._varies),
    Rewrite("rel_entr(x, c) = x·log x − x·log c, for data c > 0",
            (REL_ENTR,), monomials.shifted_entropy, _over_positive_data),
    Rewrite("power_over(x, c, p) = |x|ᵖ/cᵖ⁻¹, for data c > 0",
            (POWER_OVER,), monomials.scaled_power, _over_positive_data),
    Rewrite("y·f(x/y) = exp_over(x, y), rel_entr or power_over, for y ≥ 0 and f = exp, log, u·log u or |u|ᵖ",
            (Multiplication,), monomials.perspective, _without_family),
    Rewrite("x·log(x/y) = x·(log x − log y) = rel_entr(x, y), for x ≥ 0 or y ≥ 0",
            (Multiplication,), monomials.relative_entropy, _without_family),
    Rewrite("Π xᵃ = geo_mean(x, a)^Σa, for x ≥ 0, a > 0 and Σa ≤ 1",
            _MONOMIALS, monomials.geometric_mean, _nested),
    Rewrite("Π x⁻ᵃ = geo_mean(x, a)^−Σa, for x ≥ 0 and a > 0",
            _MONOMIALS, monomials.inverse_product, _nested),
    Rewrite("|x|ᵖ/Π yᵃ = power_over(x, geo_mean(y, a)^(Σa/(p − 1)), p), for y ≥ 0, a > 0 and Σa ≤ p − 1",
            _MONOMIALS, monomials.power_over, _nested),

    # A log-partition function and its linear term
    Rewrite("Σ exp z − y·z = poisson(z, y), for y ≥ 0",
            (Poisson,), likelihoods.poisson, lambda sum: sum.signs == {1}, "sum"),
    Rewrite("Σ y·exp −z + z = gamma(z, y), for y > 0",
            (Poisson,), likelihoods.gamma, lambda sum: sum.signs == {-1}, "sum"),
    Rewrite("Σ log(1 + exp z) − y·z = logistic_loss(z, y), for y of 0 and 1",
            (Logistic,), likelihoods.logistic, scope="sum"),
    Rewrite("Σ logsumexp(Zᵢ) − Z[i, yᵢ] = softmax_loss(Z, y)",
            (LogSumExp,), likelihoods.softmax, scope="sum"),
)
# fmt: on
