"""What rounding leaves of a zero: in data such as 0.3 − 0.1 − 0.2, in a point, and in its multipliers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from irpnm_atoms.arrays import EPS, PerEntry, collapse
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.box import Box
from irpnm_backends.form.canonical import Canonical, Term
from irpnm_backends.form.line import objective
from irpnm_backends.form.monitor import Proof, Visit
from irpnm_backends.form.scales import units
from irpnm_backends.verdict.farkas import ULPS
from irpnm_backends.verdict.stopping import tested

_FAINT = 1e-8  # of the size of x and the data, in the model's units
_LARGEST_SUM = 1e3  # larger data are limits that stand for none, more often than terms of a sum that cancels


def with_exact_zeros(problem: Canonical, visit: Visit, tol: float | None) -> Visit:
    """No relative test holds on the way to zero. So zero is tried for faint multipliers, and then for x."""
    point, multipliers, _ = visit
    scales = units(point)
    pairs = zip(multipliers, scales.penalties, strict=True)
    kept = tuple(y * (np.abs(y) > _FAINT * scales.magnitude * np.sqrt(sigma)) for y, sigma in pairs)
    trials = [] if all(map(np.array_equal, kept, multipliers)) else [(point, kept)]
    if problem.convex and objective(origin := problem.at(problem.g.project(0 * point.x))) <= point.fun:
        trials.append((origin, problem.no_multipliers()))
    return next((found for trial in trials if (found := tested(*trial, tol)).assessment.passed), visit)


def without_dust(problem: Canonical, proof: Proof | None) -> Canonical | None:
    """The model with such data as zeros, if the proof may rest on them and other data give a scale."""
    if proof is None or proof.margin > ULPS * EPS * _LARGEST_SUM:
        return None
    sets = [term for term in problem.g_terms + problem.coupled if term.function.bounds()]
    data = [*(term.offset for term in problem.terms), *(end for term in sets for end in _ends(term))]
    largest = max(float(np.max(np.abs(part), where=np.isfinite(part), initial=0.0)) for part in data)
    dust = EPS * min(ULPS * largest, _LARGEST_SUM)

    def cleaned(term: Term[Penalty]) -> Term[Penalty]:
        if not any(np.any((np.abs(end) <= dust) & (end != 0)) for end in _ends(term)):
            return term
        low, high = (collapse(np.where(np.abs(end) <= dust, 0.0, end)) for end in _ends(term))
        return replace(term, function=Box(term.function.size, low, high), offset=0.0)

    coupled = tuple(map(cleaned, problem.coupled))
    return None if coupled == problem.coupled else replace(problem, coupled=coupled, stated=())


def _ends(term: Term[Penalty]) -> list[PerEntry]:
    """The bounds on the map's image; none unless the term is a box."""
    return [end + term.offset for end in term.function.bounds() or ()]
