"""When first-order steps beat factorisations."""

from __future__ import annotations

import math

from irpnm_backends.form.canonical import Canonical
from irpnm_backends.linalg.assembly import readable
from irpnm_backends.linalg.fill import factorisation_cost

_LARGE = 4096  # unknowns
_DEAR_WHEN_DENSE = 500  # unknowns from which a matrix-free map is slow to write out and factorise
_DEAR = 100  # products for one factorisation, of which a solve takes dozens; a 128² grid costs 170
_FACTORISATIONS = 50  # of a whole solve by Newton's method
_SQUARE_PER_STEP = 250  # a dense solve of n unknowns costs about n² steps over this
_WIDE_GRID = 24  # a grid with two sides of this length is that dear


def worthwhile_steps(problem: Canonical) -> float:
    """How many steps to try before Newton's method; none, or no limit, for most models."""
    terms = problem.smooth + problem.coupled
    maps = [term.operator for term in terms]
    if not maps or problem.size < _DEAR_WHEN_DENSE or any(K.remote for K in maps):
        return 0
    if problem.matrix_free and problem.size >= _LARGE:
        return math.inf
    # On a linear programme these steps crawl, and the central path takes few factorisations.
    if problem.size < _LARGE and not problem.smooth and all(readable(K) for K in maps):
        return 0
    if problem.matrix_free:
        return problem.size**2 // _SQUARE_PER_STEP
    if not problem.coupled:
        return 0
    if any(K.grid and sum(side >= _WIDE_GRID for side in K.grid) > 1 for K in maps if K.sparse):
        return math.inf
    # Constraints are met slowly, so they are left to first-order steps only where nothing else is in reach.
    constrained = not all(term.function.full_domain for term in problem.coupled)
    if constrained and problem.size < _LARGE:
        return 0
    cost = factorisation_cost(maps)
    return math.inf if cost == math.inf else 0 if constrained or cost < _DEAR else _FACTORISATIONS * cost
