"""A start for a large entrywise penalty that is not weakly convex: a rough solve by convex majorants.

Thresholding steps keep nearly the support that they first meet. Reweighted norms let it form gradually.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from irpnm_atoms.majorant import Softening
from irpnm_backends.form.canonical import Canonical
from irpnm_backends.form.majorised import with_majorants
from irpnm_backends.form.monitor import Assessment, Iteration, Monitor, Stop, Visit
from irpnm_backends.form.request import Start
from irpnm_backends.methods.thresholding import pursuit
from irpnm_backends.methods.thresholding.method import solved_by_one_prox
from irpnm_backends.starts.rough import roughly_solved
from irpnm_backends.verdict.conditioning import without_g

_LARGE = 4096  # unknowns; with fewer, the support search's escapes still change the answer
_ROUGH = 1e3  # times the tolerance: the support has settled, and Newton steps on it finish sooner


def suits(problem: Canonical) -> bool:
    """Whether g holds only such penalties, perhaps in a basis, and the pursuit cannot read the columns."""
    if not (problem.affine and problem.smooth) or problem.g.weakly_convex or problem.size < _LARGE:
        return False
    return not pursuit.suits(problem) and all(
        h.separable and h.full_domain and not h.weakly_convex and h.majorant(np.zeros(h.size), Softening(1.0))
        for h in (term.function for term in problem.g_terms)
    )


def by_majorants(
    problem: Canonical, start: Start, monitor: Monitor, begin: Callable[[Canonical], Start]
) -> Start:
    """`begin` runs the starts of the majorised model."""
    if solved_by_one_prox(problem.at(start.x)):
        return start

    def show(entry: Iteration, visit: Visit) -> None:
        monitor.offer(problem.at(visit.point.x), Assessment.untested(problem))
        if visit.assessment.excess <= _ROUGH:
            raise Stop("converged")

    majorised = with_majorants(without_g(problem))
    return replace(start, x=roughly_solved(majorised, begin(majorised), monitor, [show])[0], searched=True)
