"""Which phases solve a model with coupled terms, and in what order."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from irpnm_backends.backend import Plan, Start
from irpnm_backends.canonical import Canonical
from irpnm_backends.monitor import Monitor
from irpnm_backends.multipliers.feasibility import require_feasible
from irpnm_backends.multipliers.interior import CentralPath, polyhedral_terms
from irpnm_backends.multipliers.kkt import Judge
from irpnm_backends.multipliers.method import MethodOfMultipliers, from_start
from irpnm_backends.multipliers.splitting import Splitting
from irpnm_backends.multipliers.systems import readable

if TYPE_CHECKING:
    from irpnm_backends.options import IRPNM


def plan(problem: Canonical) -> Plan:
    reasons = [f"{problem.coupled[0].label} has no cheap prox here, so it gets multipliers."]
    if polyhedral_terms(problem) is not None:
        reasons.append(
            "Every term is quadratic or piecewise linear, so Newton steps follow the central path first."
        )
    elif Splitting.suits(problem):
        reasons.append("The model is large, so splitting steps come first, for as long as they make headway.")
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
    if (terms := polyhedral_terms(problem)) is not None:
        passed, reached = CentralPath(point, terms, judge).run()
        if passed:
            return
        if reached is not None:
            iterate, factor = reached, 1e4
        else:
            require_feasible(problem, monitor)
        judge.rescale(problem.at(problem.g.project(iterate.x)))
    elif Splitting.suits(problem):
        passed, iterate = Splitting(point, judge).run(iterate)
        if passed:
            return
        factor = 10.0
    MethodOfMultipliers(point, judge, options, factor).run(iterate)
