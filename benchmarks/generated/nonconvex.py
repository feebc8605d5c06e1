"""Nonconvex terms: robust losses, folded penalties, formulas, nonlinear maps and the tips of norms."""

from __future__ import annotations

import numpy as np

from benchmarks.generated import convex, functions, linear
from benchmarks.generated.convex import summed, total
from benchmarks.generated.functions import Function
from benchmarks.generated.linear import argument
from benchmarks.generated.model import Text
from benchmarks.generated.writer import Table, Writer, affine, kinked, smooth

TERMS = Table()

ROBUST = [
    Function("np.log1p({u}**2 / {c}) | np.log({c} + {u}**2)", "", atom="studentt({u}, {c}"),
    Function("1 - np.exp(-{u}**2 / {c})", "", atom="welsch({u}, {c}"),
    Function("{u}**2 / ({c} + {u}**2) | 1 - 1 / (1 + {u}**2)", "", atom="geman_mcclure({u}, {c}"),
    Function("1 - np.maximum(1 - ({u} / 2)**2, 0)**3", "", atom="tukey({u}, 2 * {c}"),
]
# Smooth, and bounded below.
FORMULAS = (
    "np.arctan({u}**2) | np.sin({u}) | np.cos(2 * {u}) | np.tanh({u}) | ({u}**2 - {c})**2 | special.erf({u})"
    " | special.expit({u}) | (1 + {u}**2)**0.25 | {u}**4 - {c} * {u}**3 | {u}**2 / (1.79 + {u}**2)"
    " | {u} * np.exp(-{u}**2) | (np.exp({u}) - {c})**2 | np.sinc({u}) | -special.log_ndtr({u})"
)
# Functions of a size {u} ≥ 0 that start with the slope {c}.
FOLDED = (
    "np.log1p({c} * {u}) | 1 - np.exp(-{c} * {u}) | {c} * {u} / (1 + {u}) | np.arctan({c} * {u})"
    " | {c} * np.tanh({u}) | 2 * np.sqrt(1 + {c} * {u})"
)
FOLDED_ATOMS = "im.mcp({u}, {c}, 3) | im.scad({u}, {c}) | im.log_sum({u}, 1 / {c})"
CURVES = (
    "{u} * {v} | {u} * np.exp(-0.5 * {v}) | np.tanh({u}) + {v} | {u} / (1 + {v}**2) | np.sin({u}) * {v}"
    " | {u}**2 - {v} | special.expit({u}) * {v} | np.logaddexp({u}, {v}) | {u} * np.sum({v}) | {u}**3 + {v}"
    " | np.hypot({u}, 1) - {v}**2 | np.exp({u}) / np.sum(np.exp({v})) | np.cumsum({u} * {v})"
)
SMOOTH_LOSSES = [
    f for f in functions.LOSSES if f.atom.startswith(("sum_sq", "pseudo", "logistic", "squared"))
]


def folded(w: Writer, spellings: str, u: Text, size: Text) -> Text:
    """A concave function of u, whose entries add up to `size`."""
    slope = w.uniform(0.3, 2)
    text = w.fill(spellings.replace("{c}", slope), u=u).ours
    return kinked(f"np.sum({text})" if w.shape(text) else text, w.times(slope, size))


def norm1(w: Writer, u: Text) -> Text:
    return w.fill("im.norm1({u})", "cp.norm1({u})", u=u)


@TERMS.add(6)
def robust_loss(w: Writer) -> None:
    w.minimise(summed(w, w.pick(ROBUST), argument(w, shift=0.9)), convex=False)


@TERMS.add(4)
def folded_penalty(w: Writer) -> None:
    u = argument(w, shift=0.2)
    w.minimise(folded(w, FOLDED_ATOMS, u, norm1(w, u)), convex=False)


@TERMS.add(1)
def folded_lengths(w: Writer) -> None:
    u = w.fill("im.norm({u}, 2, axis=1)", "cp.norm({u}, axis=1)", u=convex.some_matrix(w))
    w.minimise(folded(w, w.pick([FOLDED_ATOMS, FOLDED]), u, norm1(w, u)), convex=False)


@TERMS.add(0.7)
def folded_groups(w: Writer) -> None:
    u = argument(w, w.between(3, 7), shift=0.2)
    groups = [group.tolist() for group in np.array_split(w.r.permutation(*w.shape(u.ours)), 2)]
    twin = ", ".join(f"cp.norm2({{u}}[{group}])" for group in groups)
    lengths = w.fill(f"im.group_norms({{u}}, {groups})", f"cp.hstack([{twin}])", u=u)
    w.minimise(folded(w, w.pick([FOLDED_ATOMS, FOLDED]), lengths, norm1(w, lengths)), convex=False)


@TERMS.add(0.7)
def folded_spectrum(w: Writer) -> None:
    X = convex.some_matrix(w)
    values = w.fill("im.singular_values({u}) | np.linalg.svdvals({u})", u=X)
    nuclear = w.fill("im.nuclear_norm({u})", "cp.normNuc({u})", u=X)
    w.minimise(folded(w, w.pick([FOLDED_ATOMS, FOLDED]), values, nuclear), convex=False)


@TERMS.add(1)
def difference_of_norms(w: Writer) -> None:
    """What is taken off lies above its tangent, even at a kink."""
    u = argument(w, w.between(3, 6), shift=0.2)
    tips = "{tau} / 2 * np.sum(np.hypot({u}[1:], {u}[:-1])) | np.linalg.norm({u}, 3)"
    less = w.fill("im.norm2({u}) | im.sum_largest(abs({u}), 2) | {tau} * im.norm_inf({u}) | " + tips, u=u)
    size = norm1(w, u)
    w.minimise(Text(f"{size.ours} - {less.ours}", f"{size.twin} - {less.twin}"), convex=False)


@TERMS.add(1)
def complex_robust(w: Writer) -> None:
    u = convex.moduli(convex.complex_argument(w))
    robust = w.fill(f"im.{w.pick(ROBUST).atom})", u=u)
    w.minimise(robust if w.chance(0.6) else folded(w, FOLDED_ATOMS, u, norm1(w, u)), convex=False)


@TERMS.add(1.5)
def smooth_formula(w: Writer) -> None:
    u = argument(w)
    spelling = "{u} + {v}" if w.chance(0.4) else "{u}"
    w.minimise(total(w, w.fill(spelling, u=w.fill(FORMULAS, u=u), v=w.fill(FORMULAS, u=u))), convex=False)


@TERMS.add(1)
def kinked_formula(w: Writer) -> None:
    u = argument(w, shift=0.2)
    rest = f" + {w.fill(FORMULAS, u=u).ours}" if w.chance(0.5) else ""
    w.minimise(folded(w, w.pick(FOLDED.split(" | ")) + rest, smooth(f"abs({u.ours})"), norm1(w, u)), False)


@TERMS.add(0.4)
def new_atom(w: Writer) -> None:
    u, c = argument(w), w.uniform(0.3, 2)
    if w.chance(0.5):
        formula = w.pick(["sympy.log(1 + (e / c)**2)", "sympy.sqrt(c + e**2) + sympy.cos(e)"])
        return w.minimise(smooth(f"im.smooth_atom(lambda e, c: {formula})({u.ours}, {c})"), convex=False)
    formula = w.pick(["sympy.log(1 + c * abs(e))", "c * abs(e) + e**4", "c * abs(e) + sympy.exp(-e**2)"])
    text = f"im.penalty_atom(lambda e, c: {formula})({u.ours}, {c})"
    w.minimise(kinked(text, w.times(c, norm1(w, u))), convex=False)


@TERMS.add(1)
def tip(w: Writer) -> None:
    length = w.fill("np.linalg.norm({u}) | im.norm2({u})", "cp.norm2({u})", u=argument(w, shift=0.3))
    w.minimise(folded(w, FOLDED, length, length), convex=False)


def _fit(w: Writer, curve: str) -> None:
    """A smooth loss of the misfit to noisy data."""
    noise = 0.3 * w.r.normal(size=w.shape(curve))
    misfit = smooth(f"{curve} - {w.fixed(np.round(w.at(curve)[0] + noise, 2), 'b')}")
    w.minimise(summed(w, w.pick(SMOOTH_LOSSES + NONLINEAR_FAVOURITES), misfit), convex=False)


NONLINEAR_FAVOURITES = [functions.NONNEGATIVE[1]] * 4 + ROBUST[:3]


@TERMS.add(4)
def nonlinear_map(w: Writer) -> None:
    _fit(w, _curve(w).ours)


def _curve(w: Writer, size: int = 0) -> Text:
    u = w.tamed(argument(w, size))
    return w.fill(CURVES, u=u, v=w.tamed(argument(w, *w.shape(u.ours))))


@TERMS.add(1.5)
def norm_of_a_map(w: Writer) -> None:
    misfit = w.fill("{u} - {b}", u=_curve(w))
    w.minimise(w.fill(*w.pick([f[:2] for f in functions.NORMS[:3]]), u=misfit), convex=False)


@TERMS.add(2.5)
def nonconvex_constraint(w: Writer) -> None:
    """The solve starts where it holds, since a point that is only locally infeasible is no fault."""
    u = _curve(w, size := w.between(1, 2))
    if w.chance(0.6):
        w.pick([w.at_most, w.at_least])(u)
    else:  # a new variable keeps the rows independent
        u = smooth(f"{u.ours} + {w.variable(w.r.normal(size=size))}")
        w.require(u, "==", w.level(u.ours, 0))
    w.model.convex, w.starts_planted = False, True


@TERMS.add(1)
def curve_fit(w: Writer) -> None:
    x, t = w.variable(w.r.uniform(0.5, 2, 3)), f"np.linspace(0, 4, {w.between(5, 12)})"
    curves = "{x}[0] * np.exp(-{x}[1] * {t}) + {x}[2]", "{x}[0] * np.sin({x}[1] * {t} + {x}[2])"
    curves += (
        "{x}[0] * special.expit({x}[1] * ({t} - {x}[2]))",
        "{x}[0] * np.exp(-({t} - {x}[1])**2 * {x}[2])",
    )
    _fit(w, w.pick(curves).format(x=x, t=t))


@TERMS.add(0.7)
def factors(w: Writer) -> None:
    U = linear.matrix(w)
    other = f"{U}.T" if w.chance(0.3) else w.variable(w.r.normal(size=(w.shape(U)[1], 2)))
    _fit(w, f"({U} @ {other}).ravel()")


@TERMS.add(0.5)
def intensities(w: Writer) -> None:
    _fit(w, f"abs({convex.complex_argument(w)})**2")


@TERMS.add(1)
def nonlinear_domain(w: Writer) -> None:
    """The logarithm keeps the minimiser inside."""
    u = w.shifted(argument(w, shift=0), 0.3, 2)
    logarithm = w.fill("np.log({u}) | np.log({u}) + np.sqrt({u}) | np.log({u} / (1 + {u}**2))", u=u)
    w.minimise(w.fill("im.sum_squares({u} - {b})", "cp.sum_squares({u} - {b})", u=logarithm), convex=False)


@TERMS.add(1)
def indefinite(w: Writer) -> None:
    u = argument(w, shift=0.2)
    P = w.normal(*2 * w.shape(u.ours))
    w.at_most(u, needed=True)
    w.at_least(u, needed=True)
    w.minimise(w.fill(f"im.quad_form({{u}}, {P}) | {{u}} @ {P} @ {{u}} | -np.sum({{u}}**2)", u=u), False)


@TERMS.add(0.5)
def ratio(w: Writer) -> None:
    u = argument(w)
    v = w.shifted(argument(w, *w.shape(u.ours), shift=0), 0.5, 2)
    w.at_least(affine(v.ours), "0.3", needed=True)
    w.falls = True
    w.minimise(total(w, w.fill("{u} / {v} | np.sin({u}) * np.log({v}) | {u}**2 / {v}**2", u=u, v=v)), False)
