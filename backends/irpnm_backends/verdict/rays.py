"""Proofs that a model has no minimiser: a direction along which the objective never stops falling."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from irpnm_atoms.arrays import EPS, Array, per_entry
from irpnm_atoms.function import Function
from irpnm_atoms.maps import algebra
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.smooth.base import Smooth
from irpnm_atoms.smooth.sum_squares import SumSquares
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.monitor import Monitor, Proof, Stop
from irpnm_backends.linalg.cancelling import cancelled
from irpnm_backends.linalg.magnitudes import pooled, term_sizes
from irpnm_backends.verdict.farkas import CANCELLED, DISTINCT, VANISHED

_ROUGHLY_CANCELLED = 1e-7  # what an iterate or a library leaves of a sum that should be zero
_LEVEL = 1e-11  # a slope this small beside its terms counts as none
_ROUNDS = 6  # of correction; each may hold further rows
_NEAR_POLE = 1e-6  # a distance from the edge of a domain, relative to the terms of the argument
FALLS = (
    "The objective decreases without bound along a feasible direction. "
    "Look for a missing constraint or penalty, or a term with the wrong sign."
)
_FADES = (
    "{} keeps decreasing as the variables grow, so no finite point attains the infimum. For a classifier "
    "or a count model this is complete or quasi-complete separation of the data. Add a penalty or bounds."
)
_POLE = (
    "{} falls to −∞ at the edge of its domain, which a feasible step reaches. "
    "Check its sign, or add a bound that keeps its argument away from there."
)
_ROUNDING = 16 * EPS  # of a projection
_FORM_ROUNDING = 2 * EPS  # the errors of its entries have both signs, and mostly cancel
_DISTANCES = np.logspace(3, 12, 4)  # each a thousand times the last
_LEAST_DROP = 1e-6  # relative; rounding explains less
_STEADY = 0.9  # a drop that keeps this share of the last is a logarithm's
_LEAST_SIZE = 1e-100  # for a pole at the origin


class Pole(Proof):
    """A step that ends where the objective is −∞. Unlike a ray, it belongs to its starting point."""


def entrywise(problem: Canonical) -> Canonical:
    """The model with each loss that has no tails stated as one that has, on a map of its argument."""
    terms = []
    for term in problem.terms:
        function = term.function
        if isinstance(function, Smooth) and (margins := function.margins()) is not None:
            offset = margins[1].apply(term.offset + np.zeros(function.size))
            term = Term(margins[0], algebra.compose(margins[1], term.operator), offset, term.label)
        elif _flat_only_in_its_kernel(function):
            hessian = algebra.from_matrix(function.hessian(np.zeros(function.size)).matrix())  # type: ignore[attr-defined]
            term = Term(SumSquares(function.size), algebra.compose(hessian, term.operator), 0.0, term.label)
        terms.append(term)
    return replace(problem, stated=tuple(terms))


def _flat_only_in_its_kernel(function: Function) -> bool:
    quadratic = isinstance(function, Smooth) and function.quadratic and function.trusted
    return quadratic and function.convex and function.lower_bound > -math.inf and function.tails() is None


def escape(problem: Canonical, d: Array, monitor: Monitor, likely: bool = True) -> None:
    """Raise Stop with a proof, if there is one near d. Unless that is `likely`, d must be very near."""
    if not (d.any() and np.isfinite(d).all()):
        return
    problem = entrywise(problem)
    _prove(problem, d)
    if not likely and _reason(problem, d, _ROUGHLY_CANCELLED) is None:
        return
    terms = problem.terms
    held = np.zeros(sum(term.function.size for term in terms), dtype=bool)
    for _ in range(_ROUNDS):
        held |= np.concatenate([_should_vanish(term, d) for term in terms])
        moved = cancelled([term.operator for term in terms], held, d, np.abs(d), monitor)
        d = np.where(np.abs(moved) > VANISHED * np.abs(d), moved, 0.0)
        if not d.any():
            return
        _prove(problem, d)


def _prove(problem: Canonical, d: Array) -> None:
    if (reason := _reason(problem, d, CANCELLED)) is not None and not _still_curved(problem, d):
        raise Stop("unbounded", reason, Proof(direction=d / np.abs(d).max()))


def _still_curved(problem: Canonical, d: Array) -> bool:
    """Whether a form curves along d by more than the rounding of its entries, as I + 10¹³·DᵀD does."""
    for term in (term for term in problem.smooth if _flat_only_in_its_kernel(term.function)):
        u, H = term.operator.apply(d), term.function.hessian(np.zeros(term.function.size)).matrix()
        u = np.where(np.abs(u) > CANCELLED * term_sizes(term.operator, d), u, 0.0)
        if u @ (H @ u) > _FORM_ROUNDING * (np.abs(u) @ (abs(H) @ np.abs(u))):
            return True
    return False


def _should_vanish(term: Term[Function], d: Array) -> Array:
    z, tails = term.operator.apply(d), term.function.tails()
    small = np.abs(z) <= _ROUGHLY_CANCELLED * term_sizes(term.operator, d)
    if tails is not None:
        return small | (np.where(z > 0, tails.right, tails.left) == np.inf)
    return small | per_entry(term.function.coercive and _slope(term.function, z) == np.inf, z.size)


def _slope(function: Function, z: Array) -> float:
    """A cone forgives more than a ray can afford: its boundary may curve away only far out."""
    if isinstance(function, Penalty) and function.indicator and function.homogeneous:
        outside = np.abs(z - function.project(z)) > _ROUNDING * pooled(z, function)
        return math.inf if outside.any() else 0.0
    return function.recession(z)


def _asymptote(
    problem: Canonical, d: Array, cancelling: float
) -> tuple[float, float, list[tuple[Term[Function], Array]]]:
    """The objective's slope far out along d, the size of its terms, and the terms that d moves."""
    slope = 0.0 if problem.linear is None else float(problem.linear @ d)
    size = 0.0 if problem.linear is None else float(np.abs(problem.linear) @ np.abs(d))
    moved = []
    for term in problem.terms:
        z = term.operator.apply(d)
        z = np.where(np.abs(z) <= cancelling * term_sizes(term.operator, d), 0.0, z)
        if z.any():
            own = _slope(term.function, z)
            if not own < math.inf:
                return math.inf, 0.0, []
            slope, size = slope + own, size + (abs(own) if math.isfinite(own) else 0.0)
            moved.append((term, z))
    return slope, size, moved


def _reason(problem: Canonical, d: Array, cancelling: float) -> str | None:
    slope, size, moved = _asymptote(problem, d, cancelling)
    if slope < -DISTINCT * size:
        return FALLS
    if slope > _LEVEL * size or not all(term.function.convex for term, _ in moved):
        return None
    faded = (term for term, z in moved if isinstance(term.function, Smooth) and term.function.fades(z))
    return next((_FADES.format(term.label) for term in faded), None)


def fall_slowly(point: Point, d: Array) -> None:
    """A logarithm falls too slowly to have a slope, but it loses as much with every thousandfold step."""
    problem = point.problem
    barriers = [term for term in problem.smooth if not term.function.full_domain]
    slope, size, _ = _asymptote(problem, d, CANCELLED)
    if not barriers or slope > _LEVEL * size:
        return
    drops = -np.diff([problem.at(point.x + far * d).fun for far in _DISTANCES])
    if np.all(drops > _LEAST_DROP * abs(point.fun)) and _STEADY * drops[1] < drops[2] < 2 * drops[1]:
        raise Stop("unbounded", _FADES.format(barriers[0].label), Proof(direction=d / np.abs(d).max()))


def reach_pole(point: Point) -> None:
    """Raise Stop if a short step takes a loss to an edge where it is −∞, and harms no other term."""
    problem = point.problem
    for term, u, slope in zip(problem.smooth, point.arguments, point.slopes, strict=True):
        loss = term.function
        if loss.full_domain or loss.convex or loss.lower_bound > -math.inf:
            continue
        d = -term.operator.adjoint(slope)
        change, sizes = term.operator.apply(d), term_sizes(term.operator, point.x) + np.abs(term.offset)
        reach = _NEAR_POLE * max(float(sizes.max()), float(np.abs(point.x).max()), _LEAST_SIZE)
        beyond = u + reach / np.abs(change).max() * change
        edge = loss.interior(beyond, 0.0)
        crossed = edge != beyond
        if not (crossed.any() and np.isfinite(beyond).all() and loss.closed_value(edge) == -math.inf):
            continue
        step = d * float(np.min((edge - u)[crossed] / change[crossed])) if loss.diagonal_hessian else 0 * d
        if step.any() and _unharmed(problem, term, point.x, point.x + step):
            raise Stop("unbounded", _POLE.format(term.label), Pole(direction=step))


def _unharmed(problem: Canonical, pole: Term[Smooth], x: Array, end: Array) -> bool:
    """Whether every other term stays finite: a loss with room to spare, and a set to rounding."""
    for term in problem.smooth:
        if term is not pole and not term.function.closed_value(term.argument(2 * end - x)) < math.inf:
            return False
    for limit in problem.g_terms + problem.coupled:
        z, sizes = limit.argument(end), term_sizes(limit.operator, end) + np.abs(limit.offset)
        if np.any(np.abs(z - limit.function.project(z)) > CANCELLED * sizes):
            return False
    return True
