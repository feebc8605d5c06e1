"""A second look at a point, for descent that the stopping test cannot see.

It hides along nearly dependent columns, and behind stiff terms and huge data. The model is solved again in a
form in which it cannot. Where there is no such form, Newton's step along those columns shows it.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.line import objective, rounding_slack
from irpnm_backends.form.monitor import Iteration, Monitor, Multipliers, Stop, Visit
from irpnm_backends.form.options import IRPNM
from irpnm_backends.form.request import Start
from irpnm_backends.form.scales import units
from irpnm_backends.inner.conic.suitability import quick
from irpnm_backends.inner.subproblem import HalfForm
from irpnm_backends.methods.table import run_default
from irpnm_backends.starts import table as starts
from irpnm_backends.verdict import rays
from irpnm_backends.verdict.conditioning import (
    Restatement,
    orthogonalised,
    swamped_by_a_row,
    weak_columns,
    without_g,
)
from irpnm_backends.verdict.far_data import on_the_same_pieces, with_nearer_data
from irpnm_backends.verdict.recession import Watch
from irpnm_backends.verdict.stiffness import BLURRING, FEW, augmented, is_stiff, negligible, stiff_terms
from irpnm_backends.verdict.stopping import tested

_RESTATEMENTS = 3  # columns that become active in one may need another
_MOST_STEPS = 200  # of a solve in another form, and of Newton's method along weak columns
_LENGTHS = 0.25 ** np.arange(10)  # a step that must be shorter gains next to nothing
_AGREEMENT = 100  # times a negligible change: the two forms' objectives differ by the errors of both
_COARSE = 1e-7  # the share of the objective that rounding x may cost under a stiff term
_CRIPPLING = 1e-6  # a singular value below which Newton systems lose the direction altogether
_RESOLVED = 1e20  # the ratio of curvatures up to which orthogonal columns keep the soft terms
_LOOKS, _HEADWAY = (6, 12, 48, 192), 1e-2  # the points at which a solve should have gained this factor
_DEPENDENT = (
    "Some columns are so nearly dependent that descent along them cannot be ruled out. Centre the "
    "regressors, use orthogonal polynomials, or drop a redundant column."
)
_SWAMPED = (
    "A row of {} is so much longer than the others that they are lost in its rounding. Look for a fill value "
    "or a wrong unit in the data."
)
_FAR = "Some data are so large that the others are lost in their rounding. Give fill values the weight zero."
_STIFF = (
    "{} is so much stiffer than the rest that descent behind it cannot be ruled out. Lower its weight, or "
    "state it as a constraint."
)


class Crippled(Stop):
    """The solve is to go on in another form."""


class Crawl:
    """Stops a slow solve once, if the second look would mend its cause. That ends it sooner."""

    def __init__(self, problem: Canonical, wanted: bool) -> None:
        self.problem, self._wanted = problem, wanted and problem.g.weakly_convex
        self._seen, self._earlier = 0, math.inf

    def look_on(self, entry: Iteration, visit: Visit) -> None:
        """Inner points count half, since a healthy central path passes a dozen before it gains much."""
        if entry.iteration % 2 == 0:
            self.observe(entry, visit)

    def observe(self, entry: Iteration, visit: Visit) -> None:
        point, multipliers, assessment = visit
        if not self._wanted or point.problem is not self.problem or assessment.passed:
            return
        self._seen += 1
        if self._seen not in _LOOKS:
            return
        slow, self._earlier = not assessment.excess < _HEADWAY * self._earlier, assessment.excess
        if not (len(multipliers) == len(self.problem.coupled) and math.isfinite(point.f)):
            return
        stiff = (slow or point.x.size <= FEW) and is_stiff(
            point, BLURRING if self.problem.g_terms or multipliers else _CRIPPLING**-2
        )
        if stiff or (slow and weak_columns(point, multipliers, units(point), _CRIPPLING)):
            self._wanted = False
            raise Crippled("stalled")


class SecondLook:
    """`visit` is the best point found. `free` says that no start was given."""

    def __init__(self, problem: Canonical, visit: Visit, monitor: Monitor, free: bool) -> None:
        self.problem, self.visit, self.monitor, self._free = problem, visit, monitor, free
        self._restatable = problem.affine and problem.g.weakly_convex

    def doubt(self) -> str:
        """Why descent may still hide; empty if none can."""
        point, multipliers, _ = self.visit
        if term := swamped_by_a_row(point, multipliers):
            return _SWAMPED.format(term.label)
        if self._restatable and (nearer := with_nearer_data(point)):
            return self._with_nearer_data(nearer)
        stiff = stiff_terms(point, multipliers, units(point), self.monitor)
        if stiff and self._restatable and self._in_augmented_form(stiff):
            return ""
        # Newton's step along weak columns knows nothing of constraints and kinks.
        held = point.problem.g.weakly_convex and (multipliers or point.problem.g_terms)
        if stiff and held and not self._restatable and self._still_stiff():
            return "" if self._by_local_models(stiff) else _STIFF.format(point.problem.smooth[stiff[0]].label)
        settled = self._in_orthogonal_columns() if self._restatable else self._along_weak_columns()
        if stiff:
            point = self.visit.point
            examined = settled and point.x.size <= FEW and not is_stiff(point, _RESOLVED)
            if not examined and (self._restatable or self._still_stiff()):
                return _STIFF.format(point.problem.smooth[stiff[0]].label)
        return "" if settled else _DEPENDENT

    def _with_nearer_data(self, nearer: Canonical) -> str:
        x = self.visit.point.x
        if (found := self._solved(Restatement(nearer, x, 0 * x, sp.eye_array(x.size)))) is None:
            return _FAR
        look = SecondLook(nearer, found, self.monitor.auxiliary(_MOST_STEPS), free=False)
        doubt, (point, multipliers, assessment) = look.doubt(), look.visit
        if not on_the_same_pieces(self.problem, point):
            return _FAR
        reached = tested(self.problem.at(point.x), multipliers[: len(self.problem.coupled)], None)
        self._adopt(reached, "nearer data", assessment.excess)
        return doubt

    def _still_stiff(self) -> bool:
        """A product can shrink one factor's penalty for ever, so only soft losses count here."""
        point, multipliers, _ = self.visit
        return bool(stiff_terms(point, multipliers, units(point), self.monitor, losses_only=True))

    def _in_augmented_form(self, stiff: list[int]) -> bool:
        point, multipliers, assessment = self.visit
        wider = augmented(point, stiff)
        if (found := self._solved(wider, fresh=self._free and not self.problem.convex)) is None:
            return False
        ceiling = (
            found.point.fun
            + _tie_prices(found, len(stiff))
            + _AGREEMENT * negligible(found.point, units(found.point))
        )
        if assessment.passed and point.fun <= ceiling and not (multipliers or self.problem.g_terms):
            return True
        x = wider.origin + wider.change @ found.point.x
        reached = tested(self.problem.at(x), found.multipliers[: len(multipliers)], None)
        if (
            reached.point.fun > ceiling
        ):  # the ties hold to their tolerance only, and the plain form mends that
            mended = self._solved(Restatement(self.problem, x, 0 * x, sp.eye_array(x.size))) or reached
            reached = mended._replace(multipliers=reached.multipliers)
        agrees = reached.point.fun <= ceiling + _COARSE * abs(found.point.fun - self.problem.constant)
        if agrees:
            reached = reached._replace(
                point=_with_slopes(reached.point, stiff, found.multipliers[-len(stiff) :])
            )
        if agrees or reached.point.fun < point.fun:
            self._adopt(
                reached, "augmented form", found.assessment.excess if agrees else reached.assessment.excess
            )
        return agrees and self.visit.assessment.passed

    def _by_local_models(self, stiff: list[int]) -> bool:
        """Steps that each solve the point's convex model in augmented form, until one promises nothing."""
        for _ in range(_MOST_STEPS):
            point, multipliers, _ = self.visit
            local = _convexified(point)
            visit, monitor = tested(local.at(point.x), multipliers, None), self.monitor.auxiliary(_MOST_STEPS)
            look = SecondLook(local, visit, monitor, free=False)
            try:
                if not look._in_augmented_form(stiff):
                    return False
            except Stop as stop:
                if stop.status == "time_limit":
                    raise
                return False  # that was a claim about the local model
            lowest, multipliers, assessment = look.visit
            self.visit = self.visit._replace(multipliers=multipliers)
            if visit.point.fun - lowest.fun <= negligible(point, units(point)):
                self._adopt(self.visit, "augmented form", assessment.excess)
                return True
            if (reached := self._lower(lowest.x - point.x)) is None:
                return False
            self._adopt(reached, "augmented form", reached.assessment.excess)
        return False

    def _in_orthogonal_columns(self) -> bool:
        for _ in range(_RESTATEMENTS):
            point, multipliers, assessment = self.visit
            weak = weak_columns(point, multipliers, scales := units(point))
            restatement = (
                orthogonalised(point, weak) if weak else None if assessment.passed else _for_clarabel(point)
            )
            if restatement is None:
                return True
            found = self._solved(restatement)
            # One step for a whole group can be what holds the solve up, and multipliers need none.
            if (
                found is None
                and restatement.problem.g_terms
                and quick(coupled := without_g(restatement.problem))
            ):
                found = self._solved(restatement._replace(problem=coupled))
            if found is None:
                return False
            x = restatement.origin + restatement.change @ found.point.x
            x = _snapped(self.problem, x, found.multipliers[len(multipliers) :], scales.diagonal)
            reached = tested(self.problem.at(x), found.multipliers[: len(multipliers)], None)
            self._adopt(reached, "orthogonal columns", found.assessment.excess)
            if self.visit.assessment.passed and (
                not self.problem.g_terms or np.array_equal(x != 0, point.x != 0)
            ):
                return True
        return self.visit.assessment.passed

    def _along_weak_columns(self) -> bool:
        """Newton steps, for as long as the objective itself falls."""
        for _ in range(_MOST_STEPS):
            point, multipliers, assessment = self.visit
            weak = weak_columns(point, multipliers, units(point), hiding=assessment.passed)
            if weak is None or not assessment.feasible:
                return True
            self.monitor.tick()
            if (reached := self._lower(weak.newton_step())) is None:
                return True
            self._adopt(reached, "orthogonal columns", reached.assessment.excess)
        return False

    def _lower(self, step: Array) -> Visit | None:
        """A feasible point along the step that is clearly lower, or no higher and passes where x does not."""
        point, multipliers, assessment = self.visit
        slack = negligible(point, units(point)) + rounding_slack(point)
        for length in _LENGTHS:
            trial = self.problem.at(self.problem.g.project(point.x + length * step))
            if (gain := point.fun - objective(trial)) >= (slack if assessment.passed else -slack):
                visit = tested(trial, multipliers, None)
                if visit.assessment.feasible and (gain > slack or visit.assessment.passed):
                    return visit
        return None

    def _adopt(self, visit: Visit, how: str, excess: float) -> None:
        """`excess` is that in the other form: rounding x may add to the residual, but not to the gap."""
        if visit.assessment.feasible:
            visit = visit._replace(assessment=visit.assessment._replace(excess=excess))
        moved, self.visit = not np.array_equal(visit.point.x, self.visit.point.x), visit
        if moved:
            with suppress(Stop):  # a limit that is reached now changes nothing
                self.monitor.record(visit.point, visit.assessment, visit.multipliers, inner=how)

    def _solved(self, restatement: Restatement, fresh: bool = False) -> Visit | None:
        """With `fresh`, from starts of its own, since the plain form's were as blind as its test."""
        problem, kept = restatement.problem, self.visit.multipliers
        monitor = self.monitor.auxiliary(_MOST_STEPS)
        watch = Watch(problem, monitor)
        monitor.observers = monitor.onlookers = [watch.observe]
        start = Start(restatement.start, kept + problem.no_multipliers()[len(kept) :])
        try:
            if fresh:
                start = replace(start, missing=np.ones(problem.size, dtype=bool))
                start = starts.run(starts.choose(problem, IRPNM()), problem, start, monitor, IRPNM())
            run_default(problem, start, monitor)
            assert monitor.best is not None
            watch.conclude(monitor.best.point, True)
        except Stop as stop:
            if stop.status == "time_limit":
                raise
            if stop.proof and stop.proof.direction is not None:
                rays.escape(self.problem, restatement.change @ stop.proof.direction, self.monitor)
            return None
        return monitor.best


def _convexified(point: Point) -> Canonical:
    """The point's own model, with each loss that is not convex replaced by a convex parabola."""
    problem, smooth = point.problem, []
    linear = np.zeros(problem.size) if problem.linear is None else problem.linear
    for term, slope, D in zip(problem.smooth, point.slopes, point.hessians, strict=True):
        if not term.function.convex:
            D = D.map_eigenvalues(np.abs)
            linear = linear + term.operator.adjoint(slope)
            term = Term(HalfForm(D), term.operator, term.operator.apply(point.x), term.label)
        smooth.append(term)
    return replace(problem, smooth=tuple(smooth), linear=linear, convex=True, stated=())


def _with_slopes(point: Point, terms: list[int], slopes: Multipliers) -> Point:
    """A stiff term's own slopes are mostly the rounding of x, and the duals of bounds would inherit that."""
    known, exact = Point(point.problem, point.x), dict(zip(terms, slopes, strict=True))
    known.slopes = [exact.get(number, slope) for number, slope in enumerate(point.slopes)]
    return known


def _tie_prices(found: Visit, count: int) -> float:
    """What the augmented form has gained, to first order, by missing its last constraints."""
    pairs = zip(found.multipliers[-count:], found.point.coupled_arguments[-count:], strict=True)
    return sum(float(y @ miss) for y, miss in pairs)


def _snapped(problem: Canonical, x: Array, multipliers: Multipliers, stiffness: Array) -> Array:
    """Exactly on the bounds and kinks of g, if its terms were given these multipliers."""
    if not multipliers:
        return problem.g.project(x)
    from irpnm_backends.inner.conic.solver import snapped

    return snapped(problem, x, multipliers, stiffness)


def _for_clarabel(point: Point) -> Restatement | None:
    """A convex model on which the prox of g has got nowhere, with multipliers for the terms of g instead."""
    problem = point.problem
    if problem.coupled or not (problem.convex and problem.g_terms and quick(coupled := without_g(problem))):
        return None
    return Restatement(coupled, point.x, np.zeros(problem.size), sp.eye_array(problem.size))
