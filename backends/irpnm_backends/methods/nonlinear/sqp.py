"""The rules of Algorithm 1 where coupled terms hold nonlinear maps: sequential quadratic programming.

A step is judged by an exact penalty, after a second-order correction for the curvature of the constraints
(Fletcher, 1982). One μ both keeps it within reach and makes G positive definite along the active set.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, norm, probe
from irpnm_backends.form.canonical import Point
from irpnm_backends.form.monitor import Assessment, Monitor, Multipliers, Stop
from irpnm_backends.form.nonlinear import LocalPoint, NonlinearTerm, Remainder, Sample
from irpnm_backends.form.options import IRPNM
from irpnm_backends.form.scales import Units, units
from irpnm_backends.inner.subproblem import Candidate, Step, Subproblem
from irpnm_backends.linalg.hessian import Hessian, true_hessian
from irpnm_backends.methods.nonlinear.elastic import ElasticStep, corrected, solve_step
from irpnm_backends.methods.nonlinear.lengths import Lengths
from irpnm_backends.methods.nonlinear.merit import ExactPenalty
from irpnm_backends.methods.nonlinear.quadratic import QuadraticModel
from irpnm_backends.methods.nonlinear.steps import stand_in
from irpnm_backends.methods.schedule import NextIterate, Published, Setting
from irpnm_backends.verdict.stall import require_bounded
from irpnm_backends.verdict.stopping import assess


class _Attempt(NamedTuple):
    mu: float
    stake: float  # of the first caps
    scatter: float  # of the start, in its own lengths


class _Steering(NamedTuple):
    # Bold steps can end where no step lowers the violation, so other attempts follow from near the start.
    attempts: tuple[_Attempt, ...] = (
        _Attempt(0.1, 1.0, 0.0),
        _Attempt(1.0, 10.0, 0.3),
        _Attempt(1.0, 0.1, 1.0),
    )
    useful: float = 1e-2  # the share of the penalty that a capped step must hope to remove
    outweighed: float = 1e4  # a penalty this many times the objective needs no higher caps
    most_idle: int = 6  # steps in a row that are not useful, or whose gain is lost in rounding
    headway: float = 0.9  # the share of the violation, or of the excess, that a useful step leaves
    settled: float = 1e-2  # the share of the objective below which a gain is that of the last steps
    named: int = 3  # constraints, in the message of a stall
    tilt: float = 0.03  # of the last step; breaks a symmetry that would lead to a saddle
    dust: float = 1e-8  # of an entry's length
    faint: float = 1e-12  # of the objective's largest size, for what a multiplier is worth


class _MuRules(NamedTuple):
    smallest: float = 1e-12
    easing: float = 3.0  # of its fall, with each good step in a row
    fastest: float = 1e3


class _MeritSearch(NamedTuple):
    """The first three are shares of the predicted decrease."""

    enough: float = 0.01
    poor: float = 0.25
    good: float = 0.75
    halvings: int = 30
    corrections: int = 6  # while each makes up for half of what is missing


_STEERING, _MU, _SEARCH = _Steering(), _MuRules(), _MeritSearch()


class SQP(Published):
    """It is its own inner solver, since solving a subproblem may change μ and the caps."""

    patience = 60  # the objective and the violation take turns, so the rules watch for a stall themselves
    name = "elastic Newton"

    def __init__(self, options: IRPNM, start: Sample, multipliers: Multipliers, monitor: Monitor) -> None:
        super().__init__(options)
        self._problem, self._origin, self._monitor, self.inner = start.problem, start.x, monitor, self
        self.first, self._attempts = start.linearised(True, multipliers), iter(_STEERING.attempts)
        self._lengths = Lengths(self.first)
        self._begin(next(self._attempts))

    def _begin(self, attempt: _Attempt) -> None:
        self._attempt, self._mu, self._easing = attempt, attempt.mu, _MU.easing**2
        self._merit: ExactPenalty
        self._found: ElasticStep | None = None
        self._fresh, self._settled, self._idle, self._least_excess = True, False, 0, math.inf
        self._peak = self._tilt = self._worth = 0.0

    def setting(self, point: Point, scales: Units, assessment: Assessment) -> Setting:
        require_bounded(point)
        if not self._settled:  # far from a fit, the curvature of Gauss and Newton serves better
            terms = zip(point.problem.smooth, point.arguments, point.hessians, strict=True)
            point.hessians = [
                t.function.flat if isinstance(t.function, Remainder) else stand_in(t.function, u, D)
                for t, u, D in terms
            ]
        self._H = true_hessian(point)
        self._units = self._lengths.units(point, self._H)
        self._peak = max(self._peak, self._units.energy)
        return Setting(self._units.diagonal, assessment.excess, self._mu, 0.0)

    def curvature(self, point: Point, regularisation: PerEntry) -> Hessian:
        return self._H.shifted(regularisation)

    def sufficient_decrease(self, regularisation: float, predicted: float) -> float:
        return -math.inf  # that search would see the linearised model, so `conclude` makes its own

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        point, multipliers = cast(LocalPoint, subproblem.point), subproblem.multipliers
        if self._fresh:
            sets = [term.function.indicator for term in point.problem.coupled]
            self._merit, self._fresh = (
                ExactPenalty(self._lengths, sets, multipliers, self._attempt.stake),
                False,
            )
        found, violation = self._solved(point, multipliers), self._merit.violation
        stuck = self._capped and violation(_misses(point, found.y)) >= _STEERING.headway * violation(
            point.sample.misses
        )
        if stuck and self._raised_caps(point):
            found = self._solved(point, multipliers)
        return Candidate(found.y, residual=0.0, multipliers=tuple(found.pulls[: len(multipliers)]))

    def _solved(self, point: Point, multipliers: Multipliers) -> ElasticStep:
        self._local = QuadraticModel(point, self._H, self._mu, self._units, self._merit.caps, self._monitor)
        self._local.tilt = self._tilt
        last = self._found or ElasticStep(point.x, [], (), True)
        pulls, worth = self._local.first_pulls(multipliers, last.pulls), self._worth or self._units.energy
        found = self._found = solve_step(self._local, pulls, worth, hopeful=last.exact)
        self._capped = self._local.capped(found.pulls)
        if self._local.mu > self._mu:
            self._mu, self._easing = self._local.mu, _MU.easing
        return found

    def _raised_caps(self, point: LocalPoint) -> bool:
        if wanted := self._merit.price(point.sample.misses) < _STEERING.outweighed * self._units.energy:
            self._merit.raise_caps()
        return wanted

    def conclude(self, step: Step) -> NextIterate:
        model, merit, capped = step.model, self._merit, self._capped
        point, multipliers = cast(LocalPoint, model.point), step.multipliers
        violation = merit.violation(point.sample.misses)
        if self._idle > _STEERING.most_idle:
            return self._restarted(model.assessment)
        merit.follow(multipliers, capped)
        d = step.y.x - point.x
        square, curve = float(d @ (model.metric * d)), float(d @ self._H.apply(d))
        cost = float(point.gradient @ d) + step.y.g - point.g + step.y.h - point.h
        mended, slack = (
            merit.price(point.sample.misses) - merit.price(_misses(point, step.y.x)),
            model.slack + merit.slack,
        )
        if mended > slack and not capped:
            mended = merit.outbid(mended, cost + max(curve, 0.0) / 2)
        trial, length, share, extra = self._search(point, step.y.x, mended - cost, curve, slack)
        predicted = mended - cost - curve / 2
        self._adapt(length, share, max(curve / (square or 1.0), 0.0))
        if capped and length == 1 and share > _SEARCH.good and 2 * merit.violation(trial.misses) > violation:
            self._raised_caps(point)
        self._settled = length >= _SEARCH.poor and abs(predicted) <= _STEERING.settled * model.units.energy
        self._worth = abs(predicted) + slack
        self._tilt = _STEERING.tilt * square**0.5 * self._settled
        least = slack + capped * _STEERING.useful * merit.price(point.sample.misses)
        gained = (
            length and predicted > least
        ) or model.assessment.excess < _STEERING.headway * self._least_excess
        self._idle, self._least_excess = (
            0 if gained else self._idle + 1,
            min(self._least_excess, model.assessment.excess),
        )
        if length < 1:
            pairs = zip(model.multipliers, multipliers, strict=True)
            multipliers = tuple(old + length * (new - old) for old, new in pairs)
        snapped = self._snapped(trial, multipliers) if predicted <= _STEERING.dust * self._peak else None
        return snapped or NextIterate(trial.linearised(True, multipliers), multipliers, extra)

    def _search(
        self, point: LocalPoint, y: Array, fall: float, curve: float, slack: float
    ) -> tuple[Sample, float, float, str | None]:
        """The point reached, its shares of the step and of the predicted gain, and any correction."""
        merit, here = self._merit, point.sample
        ceiling = merit(here) + slack
        for length in 0.5 ** np.arange(_SEARCH.halvings):
            if (predicted := length * (fall - length * curve / 2)) < -slack:
                break
            trial = plain = Sample(self._problem, y if length == 1 else point.x + length * (y - point.x))
            if self._problem.couplings and (length == 1 or self._settled):
                trial = self._corrected(point, plain, ceiling - _SEARCH.good * predicted)
            gain = ceiling - merit(trial)
            if gain >= _SEARCH.enough * predicted:
                share = gain / predicted if predicted > slack else 1.0
                return trial, float(length), share, None if trial is plain else "correction"
        return here, 0.0, 0.0, None

    def _corrected(self, point: LocalPoint, trial: Sample, good: float) -> Sample:
        """Solves again with the maps' errors at the trial point. The last steps gain digits by that."""
        merit, root, y = self._merit, np.sqrt(self._units.diagonal), trial.x
        missing = math.inf
        for count in range(_SEARCH.corrections):
            earlier, missing = missing, merit(trial) - good
            if not missing < earlier / 2 or (missing <= 0 and (count or not self._settled)):
                break
            terms = zip(point.problem.coupled, trial.coupled_arguments, point.coupled_arguments, strict=True)
            errors = [new - old - term.operator.apply(trial.x - point.x) for term, new, old in terms]
            x = corrected(self._local, cast(ElasticStep, self._found), y, errors)
            near = norm(root * (x - y)) <= norm(root * (y - point.x))
            if not (near and merit(other := Sample(self._problem, x)) < merit(trial)):
                break
            trial = other
        return trial

    def _adapt(self, length: float, share: float, stiffness: float) -> None:
        if length < 1:  # by about as much as would have made the full step that short
            self._mu += max(self._mu, (stiffness + self._mu) * (1 / (length or _SEARCH.poor**2) - 1) / 2)
            self._easing = _MU.easing
        elif share > _SEARCH.good:
            self._mu = max(self._mu / self._easing, _MU.smallest)
            self._easing = min(_MU.easing * self._easing, _MU.fastest)
        elif share < _SEARCH.poor:
            self._mu *= 2

    def _snapped(self, sample: Sample, multipliers: Multipliers) -> NextIterate | None:
        """No relative test holds on the way to zero, so zero itself is tried for what has nearly vanished."""
        dust = (np.abs(sample.x) < _STEERING.dust * self._lengths.unknowns) & (sample.x != 0)
        pairs = zip(multipliers, self._lengths.rows, strict=True)
        kept = tuple(y * (np.abs(y) * rows > _STEERING.faint * self._peak) for y, rows in pairs)
        if not dust.any() and all(map(np.array_equal, kept, multipliers)):
            return None
        point = Sample(self._problem, self._problem.g.project(sample.x * ~dust)).linearised(True, kept)
        passed = math.isfinite(point.fun) and assess(point, self._monitor.tol, units(point), kept).passed
        return NextIterate(point, kept, "zeros") if passed else None

    def _restarted(self, assessment: Assessment) -> NextIterate:
        if assessment.feasible or (attempt := next(self._attempts, None)) is None:
            raise Stop("stalled", "" if assessment.feasible else self._unmet())
        x, problem = self._origin, self._problem
        self._lengths = Lengths(self.first)
        moved = x + attempt.scatter * self._lengths.unknowns * probe(
            x.size, _STEERING.attempts.index(attempt)
        )
        start = Sample(problem, problem.g.project(2 * problem.g.project(moved) - moved))  # off the bounds
        self._begin(attempt)
        start = start if start.fun < math.inf else self.first.sample
        return NextIterate(start.linearised(True), problem.no_multipliers(), "restart")

    def _unmet(self) -> str:
        """Names the constraints that the best point misses most."""
        assert self._monitor.best is not None
        problem, found = self._problem, []
        misses = Sample(problem, self._monitor.best.point.x).misses
        for term, miss, rows in zip(
            problem.coupled + problem.couplings, misses, self._lengths.rows, strict=True
        ):
            shares = np.abs(miss) / rows
            for row in np.argsort(-shares)[: _STEERING.named]:
                name = term.source(int(row)) if isinstance(term, NonlinearTerm) else term.label
                found.append((shares[row], name, abs(miss[row])))
        worst = max(found)[0]
        names: dict[str, str] = {}
        for share, name, size in sorted(found, reverse=True)[: _STEERING.named]:
            if share >= _STEERING.useful * worst:
                names.setdefault(name, f"{name} is missed by {size:.2g}")
        return (
            f"{', and '.join(names.values())}. No step from here lowers the violation, so the constraints "
            "may contradict each other, at least nearby. Check them, or try another x0."
        )


def _misses(point: Point, y: Array) -> list[Array]:
    """Those of the linearised constraints."""
    pairs = zip(point.problem.coupled, point.coupled_arguments, strict=True)
    return [(u := z + term.operator.apply(y - point.x)) - term.function.project(u) for term, z in pairs]
