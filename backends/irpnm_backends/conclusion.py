"""From where a solve stopped to a verdict that rests on a check of the model itself."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.penalties.calculus import Zero
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.monitor import Monitor, Multipliers, Resume, Stop, Visit, as_stop
from irpnm_backends.form.options import Backend
from irpnm_backends.form.request import Start
from irpnm_backends.form.scales import units
from irpnm_backends.inner.conic.suitability import affordable
from irpnm_backends.methods.table import run_default
from irpnm_backends.second_look import Crippled, SecondLook
from irpnm_backends.verdict import rays
from irpnm_backends.verdict.componentwise import ComponentwiseErrors
from irpnm_backends.verdict.conditioning import without_g
from irpnm_backends.verdict.domains import eased, limits
from irpnm_backends.verdict.dust import with_exact_zeros
from irpnm_backends.verdict.farkas import refute
from irpnm_backends.verdict.feasibility import distances
from irpnm_backends.verdict.guards import verify_user_code
from irpnm_backends.verdict.poll import lower_nearby
from irpnm_backends.verdict.recession import Watch, bounded_by_traits
from irpnm_backends.verdict.singularities import excused_by_curvature
from irpnm_backends.verdict.stall import require_bounded
from irpnm_backends.verdict.stopping import iterative, shortfall, tested, tolerances

_MOST_STEPS = 200  # of an auxiliary solve
_MARGINS = 1e-6, 1e-12  # how far inside an open domain a point is sought, relative to the data
_OUTSIDE = 1e-6  # of the terms of a row: more than any tolerance allows
_DRIFT = 1e-3  # a relative gap that no converged point has
_DRIFTING = (
    "The objective keeps falling along the curved edge of a constraint, ever more slowly. The model "
    "probably has no minimiser, but no straight direction proves it. Bound the variables."
)
_NO_START = "No start inside the domain of every loss was found, nor a proof that there is none. Give x0."
_OFF_THE_SET = "Rounding has left the point outside a constraint. Bring the variables nearer to one scale."
_NO_POINT = (
    "The objective falls for ever along some direction, but neither a feasible point nor a proof that there "
    "is none was found. The model is unbounded or infeasible: solve it with the objective 0 to see which."
)
_FALLING = "The objective still falls beside points that pass the test. Solve again to go on from here."
_SINGULAR = (
    "The objective has a pole or a sharp tip here, so its gradient proves nothing. Bound the variables away "
    "from a pole. Write a kink with a nonsmooth atom, or round it off."
)


class Conclusion:
    """`visit` is the point to return, tested afresh. Looking for a proof may replace it."""

    def __init__(self, problem: Canonical, visit: Visit, monitor: Monitor, watch: Watch, free: bool) -> None:
        """`free` says that no start was given."""
        self.problem, self.visit, self.monitor, self.watch, self._free = problem, visit, monitor, watch, free

    def _move(self, point: Point, multipliers: Multipliers) -> None:
        self.visit = tested(point, multipliers, self.monitor.tol)

    def _settle(self) -> str:
        """Takes any descent that the test cannot see, and says why some may be left."""
        if self.monitor.tol is not None or not math.isfinite(self.visit.point.f):
            return ""
        look = SecondLook(self.problem, self.visit, self.monitor, self._free)
        try:
            return look.doubt()
        finally:
            self.visit = look.visit

    def verdict(self, stop: Stop) -> Stop:
        if not self.problem.affine and stop.status in ("infeasible", "unbounded"):
            stop = Stop("stalled")  # that was a claim about a local model
        try:
            if stop.status != "time_limit" or self.problem.g.weakly_convex:  # such a prox may take seconds
                self._move(self.visit.point, self.visit.multipliers)
            try:
                if stop.status in ("converged", "stalled", "max_iter"):
                    return self._tested(stop)
                raise stop
            except Stop as claim:
                return self._proved(claim)
        except BaseException as raised:
            return as_stop(raised)

    def _tested(self, stop: Stop) -> Stop:
        verify_user_code(self.visit.point)
        exhausted = stop.status != "max_iter" or self.monitor.max_iter >= Backend.default_max_iter
        if isinstance(stop, Crippled):  # the restated model has its own watch for rays and contradictions
            return (
                Stop("converged")
                if not self._settle() and self.visit.assessment.passed
                else Resume("stalled")
            )
        self.watch.conclude(self.visit.point, self.visit.assessment.passed)
        if self._feasibility_in_doubt(exhausted):
            self._feasible_point()
        if exhausted and not self.visit.assessment.passed and math.isfinite(self.visit.point.fun):
            self.visit = with_exact_zeros(self.problem, self.visit, self.monitor.tol)
        before = self.visit.point
        doubt = self._settle() if exhausted or self.visit.assessment.passed else ""
        point, multipliers, assessment = self.visit
        if assessment.passed and math.isfinite(point.fun):
            if not self.problem.affine:
                require_bounded(point)
            if _outside_g(point):
                doubt = _OFF_THE_SET
            elif self.monitor.tol is None and _drifting(point):
                doubt = _DRIFTING
            elif self.monitor.tol is None and excused_by_curvature(
                self.problem, point, multipliers, units(point)
            ):
                doubt = _SINGULAR
            elif self.monitor.tol is None and (lower := lower_nearby(self.problem, self.visit)):
                self.visit = self.monitor.best = lower
                return Resume("stalled", _FALLING)
            return Stop("stalled", doubt) if doubt else Stop("converged")
        if point.fun < before.fun and stop.status != "max_iter":
            return Resume("stalled", doubt or shortfall(point, multipliers, None))
        if stop.status == "max_iter" or stop.detail or not math.isfinite(point.f):
            return stop
        return Stop("stalled", shortfall(point, multipliers, self.monitor.tol))

    def _feasibility_in_doubt(self, exhausted: bool) -> bool:
        point, multipliers, assessment = self.visit
        if not assessment.feasible:
            return exhausted or not self.problem.affine
        return bool(multipliers) and not iterative(self.problem) and ComponentwiseErrors(point).swamped()

    def _proved(self, claim: Stop) -> Stop:
        if claim.status == "infeasible" and claim.proof is None:
            self._feasible_point()
            return Stop("stalled", _NO_START)
        # A direction proves nothing without a point to descend from, and far out any row seems to hold.
        constrained = any(not term.function.full_domain for term in self.problem.coupled)
        if claim.status == "unbounded" and constrained and not isinstance(claim.proof, rays.Pole):
            if (x := self._feasible_point()) is None:
                return Stop("stalled", _NO_POINT)
            self._move(self.problem.at(x), self.problem.no_multipliers())
        return claim

    def _feasible_point(self) -> Array | None:
        return feasible_point(self.problem.affine_part, self.monitor)


def _outside_g(point: Point) -> bool:
    """A prox that finds a root may have lost its digits, and the test takes its result on trust."""
    g = point.problem.g
    if g.separable or g.full_domain or math.isfinite(g.value(point.x)):
        return False
    return ComponentwiseErrors(without_g(point.problem).at(point.x)).rows(_OUTSIDE) > 1


def _drifting(point: Point) -> bool:
    """Whether a linear term still falls along the edge of a curved set in g, with a slope that dies away.

    The slope times the length of x shows that. With multipliers it is part of the stopping test.
    """
    problem = point.problem
    curved = any(not (t.function.full_domain or t.function.separable) for t in problem.g_terms)
    if problem.coupled or problem.linear is None or not (curved and problem.g.weakly_convex):
        return False
    return (
        not bounded_by_traits(problem)
        and ComponentwiseErrors(point).optimality((), point.gradient, 1.0, _DRIFT)[1] > 1
    )


def feasible_point(problem: Canonical, monitor: Monitor) -> Array | None:
    """A point in every set and domain, or Stop with a proof that there is none. None if both elude it."""
    found = limits(problem)
    if not found:
        return np.zeros(problem.size)
    closed = Canonical(problem.size, (), Zero(problem.size), coupled=tuple(limit.term for limit in found))
    plain = [limit for limit in found if not limit.open]
    tolerance, far_out = tolerances(problem).feasibility, []

    def inside(x: Array) -> bool:
        rows = ComponentwiseErrors(closed.at(x))
        if not (rows.rows(tolerance) <= 1 and math.isfinite(problem.at(x).f)):
            return False
        far_out.append(not iterative(problem) and rows.swamped())  # where any row seems to hold
        return not far_out[-1]

    from irpnm_backends.inner.conic.solver import feasible_points

    for margin in _MARGINS if any(limit.open for limit in found) else (0.0,):
        sets = replace(closed, coupled=tuple(eased(limit, margin) for limit in found))
        if affordable(sets):
            for x in map(problem.g.project, feasible_points(sets.size, sets.coupled, found, monitor)):
                if inside(x):
                    return x
        elif plain and affordable(replace(closed, coupled=tuple(limit.term for limit in plain))):
            # The constraints may contradict each other without the help of a domain that has no cones.
            next(feasible_points(problem.size, [limit.term for limit in plain], plain, monitor), None)
        if far_out:  # the least distance would be lost in rounding
            return None
        search = monitor.auxiliary(_MOST_STEPS)
        with suppress(Stop):
            run_default(distances(problem.size, sets.coupled), Start(np.zeros(problem.size)), search)
        monitor.tick()
        if search.best is not None:
            if inside(x := problem.g.project(search.best.point.x)):
                return x
            refute(found, search.best.point.slopes, monitor)
    return None
