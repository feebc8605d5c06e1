"""Which phases solve a model with coupled terms, and in what order."""

from __future__ import annotations

import math

import numpy as np

from irpnm_backends.form.canonical import Canonical
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.form.options import IRPNM
from irpnm_backends.form.request import Plan, Start
from irpnm_backends.inner.central_path import CentralPath, polyhedral_terms
from irpnm_backends.inner.multipliers.method import MethodOfMultipliers, from_start
from irpnm_backends.inner.multipliers.splitting import Splitting
from irpnm_backends.linalg.systems import readable
from irpnm_backends.verdict.kkt import Judge, iterative, matrix_free

_DEAR_WHEN_DENSE = 500  # unknowns
_MOST_ROUNDS = 250  # of splitting, where Newton's method is dear but within reach


def _splitting_rounds(problem: Canonical, polyhedral: bool) -> float:
    """How much splitting is worth trying before Newton's method."""
    if not all(term.function.full_domain for term in problem.smooth):
        return 0
    if iterative(problem) and not polyhedral:
        return math.inf
    if problem.size < _DEAR_WHEN_DENSE or not matrix_free(problem):
        return 0
    if not polyhedral:
        return _MOST_ROUNDS
    # The central path takes few factorisations, and on a linear programme splitting crawls.
    return min(_MOST_ROUNDS, problem.size**2 // 10_000) if problem.smooth else 0


def plan(problem: Canonical) -> Plan:
    reasons = [f"{problem.coupled[0].label} has no cheap prox here, so it gets multipliers."]
    polyhedral = polyhedral_terms(problem) is not None
    if _splitting_rounds(problem, polyhedral):
        reasons.append("Newton systems are dear, so splitting steps come first, while they make headway.")
    if polyhedral:
        reasons.append(
            "Every term is quadratic or piecewise linear, so Newton steps follow the central path."
        )
    stored = all(readable(term.operator) for term in problem.smooth + problem.coupled)
    reasons.append(
        "Newton systems are factorised: densely, by bands or sparsely, with long rows as low-rank updates."
        if stored
        else "A map is known by its products alone, so Newton systems are solved by conjugate gradients."
    )
    return Plan("semismooth Newton inside a proximal method of multipliers", tuple(reasons))


def run(problem: Canonical, start: Start, monitor: Monitor, options: IRPNM) -> None:
    point = problem.at(start.x)
    judge = Judge(point, monitor)
    multipliers = start.multipliers or tuple(np.zeros(term.function.size) for term in problem.coupled)
    if judge.record(point, multipliers, fresh=False):
        return
    iterate = from_start(point, multipliers, judge.scales.diagonal)
    # A term that can fall without bound must be outweighed by the penalties from the first step.
    falls = any(not t.function.convex and t.function.lower_bound == -math.inf for t in problem.terms)
    factor = 1e3 if falls else 1.0
    terms = polyhedral_terms(problem)
    if rounds := _splitting_rounds(problem, terms is not None):
        passed, iterate = Splitting(point, judge).run(iterate, rounds)
        if passed:
            return
        factor = max(factor, 10.0)
    if terms is not None:
        passed, reached = CentralPath(point, terms, judge).run()
        if passed:
            return
        if reached is not None:
            iterate, factor = reached, 1e4
        judge.rescale(problem.at(problem.g.project(iterate.x)))
    MethodOfMultipliers(point, judge, options, factor).run(iterate)
