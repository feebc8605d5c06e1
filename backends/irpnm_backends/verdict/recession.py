"""Detects objectives that fall for ever, or towards an infimum that no point attains."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, probe
from irpnm_atoms.function import Function
from irpnm_atoms.maps import algebra
from irpnm_atoms.smooth.base import Smooth
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.monitor import Iteration, Stop, Visit
from irpnm_backends.verdict import recession_cone

_CANCELLED = 1e-9  # a sum this small beside its parts counts as zero
_CHEAP_SEARCH = 1e5  # matrix entries
FALLS = (
    "The objective decreases without bound along a feasible direction. "
    "Look for a missing constraint or penalty, or a term with the wrong sign."
)
_FADES = (
    "{} keeps decreasing as the variables grow, so no finite point attains the infimum. For a classifier "
    "or a count model this is complete or quasi-complete separation of the data. Add a penalty or bounds."
)


def bounded_by_traits(problem: Canonical) -> bool:
    """Whether each term has a lower bound, or the domain of g is compact and ψ is finite on it."""
    linear = problem.linear is not None and problem.linear.any()
    if not linear and all(term.function.lower_bound > -math.inf for term in problem.terms):
        return True
    tame = all(term.function.full_domain or term.function.convex for term in problem.smooth)
    return tame and problem.g.indicator and problem.g.coercive


def _entrywise(problem: Canonical) -> Canonical:
    """The model with each loss that has no tails of its own stated on its margins, which have."""
    terms = []
    for term in problem.terms:
        margins = term.function.margins() if isinstance(term.function, Smooth) else None
        if margins is not None:
            function, outer = margins
            offset = outer.apply(term.offset + np.zeros(outer.shape[1]))
            term = Term(function, algebra.compose(outer, term.operator), offset, term.label)
        terms.append(term)
    return replace(problem, stated=tuple(terms))


def _fading(term: Term[Function], bounded: bool) -> PerEntry:
    """The entries with a tail to fade along. Where nothing falls, a rising tail cannot be paid for."""
    tails = term.function.tails()
    if tails is None or not (isinstance(term.function, Smooth) and term.function.convex):
        return False
    steepest = 0.0 if bounded else np.inf
    return (tails.fades_left & (tails.left <= steepest)) | (tails.fades_right & (tails.right <= steepest))


def escape_along(problem: Canonical, d: Array) -> str | None:
    """Why there is no minimiser, if the objective provably never stops decreasing along d."""
    if not (d.any() and np.isfinite(d).all()):
        return None
    slopes = [] if problem.linear is None else [float(problem.linear @ d)]
    magnitude = 0.0 if problem.linear is None else float(np.abs(problem.linear) @ np.abs(d))
    faded, monotone = None, True
    for term in problem.terms:
        z = term.operator.apply(d)
        parts = np.maximum(*(np.abs(term.operator.apply(d * probe(d.size, seed))) for seed in (0, 1)))
        z = np.where(np.abs(z) <= _CANCELLED * parts, 0.0, z)
        if not z.any():
            continue
        slopes.append(term.function.recession(z))
        if not slopes[-1] < math.inf:
            return None
        magnitude += abs(slopes[-1]) if math.isfinite(slopes[-1]) else 0.0
        monotone &= term.function.convex
        if isinstance(term.function, Smooth) and term.function.fades(z):
            faded = term
    slope = sum(slopes)
    if slope < -1e3 * _CANCELLED * magnitude:
        return FALLS
    return _FADES.format(faded.label) if faded and monotone and slope <= 1e-11 * magnitude else None


def find_escape(problem: Canonical) -> str | None:
    """Try a few directions, then search the recession cone. Whatever is proposed is verified."""
    guesses = [sign * d for d in (np.ones(problem.size), probe(problem.size)) for sign in (1, -1)]
    for d in itertools.chain(guesses, recession_cone.candidates(_entrywise(problem))):
        if (found := escape_along(problem, d)) is not None:
            return found
    return None


class Watch:
    """Follows one solve. It costs nothing where the traits already promise a minimiser."""

    def __init__(self, problem: Canonical) -> None:
        self._bounded = bounded_by_traits(problem)
        confined = self._bounded and problem.g.coercive and problem.convex
        self.problem = problem if confined else _entrywise(problem)
        fading = [] if confined else [(term, _fading(term, self._bounded)) for term in self.problem.terms]
        self._fading = [(term, rows) for term, rows in fading if np.any(rows)]
        self._active = not self._bounded or bool(self._fading)
        self._previous: Array | None = None
        self._step: Array | None = None
        self._checked_size = 0.0
        self._searched = False

    def observe(self, entry: Iteration, visit: Visit) -> None:
        if not self._active:
            return
        x, count = visit.point.x, entry.iteration
        if self._previous is not None and (x != self._previous).any():
            self._step = x - self._previous
        self._previous = x
        size = float(np.abs(x).max())
        exploding = 0 < 1e4 * self._checked_size < size
        if exploding or not self._checked_size:
            self._checked_size = size
        if exploding or (count >= 16 and count & (count - 1) == 0):
            found = self._try_steps(x) or (self._search() if count >= 64 or size > 1e15 else None)
            if found is not None:
                raise Stop("unbounded", found)

    def conclude(self, point: Point, passed: bool) -> str | None:
        """Why the model has no minimiser, if that is so. A stationary point of a nonconvex one stands."""
        if not self._active:
            return None
        if not passed:
            return self._try_steps(point.x) or self._search() or self._still_falling(point)
        # Far enough out, rounding swallows the gradient and any residual passes.
        if self.problem.convex and not self._bounded and (found := self._try_steps(point.x)):
            return found
        if not self.problem.convex and not self._fading:
            return None
        saturated = [(term, rows & _saturated(term, point.x)) for term, rows in self._fading]
        if self._suspect(saturated) and (found := self._try_steps(point.x) or self._search()):
            return found
        return self._still_falling(point)

    def _suspect(self, saturated: Sequence[tuple[Term[Function], Array]]) -> bool:
        if not any(rows.any() for _, rows in saturated):
            return False
        if (
            self._step is not None
            and sum(term.operator.entries for term in self.problem.terms) > _CHEAP_SEARCH
        ):
            # Newton steps along a fading tail keep their length, while those towards a minimiser vanish.
            moves = (np.abs(term.operator.apply(self._step))[rows].max(initial=0) for term, rows in saturated)
            if max(moves) < 1e-2:
                return False
        return recession_cone.may_escape(self.problem, saturated)

    def _try_steps(self, x: Array) -> str | None:
        for d in (self._step, x):
            if d is None:
                continue
            # The entries that converge leave small remainders in a step.
            for cut in (1e-10, 1e-4):
                if found := escape_along(self.problem, np.where(np.abs(d) > cut * np.abs(d).max(), d, 0.0)):
                    return found
        return None

    def _search(self) -> str | None:
        searched, self._searched = self._searched, True
        return None if searched else find_escape(self.problem)

    def _still_falling(self, point: Point) -> str | None:
        """A logarithm falls too slowly to have a slope, but it loses as much with every tenfold step."""
        problem = self.problem
        barriers = [term for term in problem.smooth if not term.function.full_domain]
        if self._bounded or self._step is None or problem.coupled or not barriers:
            return None
        values = [problem.at(problem.g.project(point.x + far * self._step)).fun for far in (0, 1e1, 1e2, 1e3)]
        drops = -np.diff(values)
        if np.all(drops > 1e-6 * abs(point.fun)) and drops[2] > 0.9 * drops[1] and drops[2] < 2 * drops[1]:
            return _FADES.format(barriers[0].label)
        return None


def _saturated(term: Term[Function], x: Array) -> Array:
    """The entries that may be on their way out along a fading tail."""
    function, u = term.function, term.argument(x)
    assert isinstance(function, Smooth)
    if not function.full_domain:
        return np.ones(u.size, dtype=bool)
    typical = function.typical_curvature(u)
    return function.hessian(u).diagonal() <= 1e-2 * np.maximum(typical, np.mean(typical))
