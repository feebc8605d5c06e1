"""When Clarabel is the first choice, and when it is at least worth a try."""

from __future__ import annotations

import math

import numpy as np

from irpnm_atoms.conic.traits import dense_work
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Selection
from irpnm_backends.form.canonical import Canonical
from irpnm_backends.linalg.assembly import readable
from irpnm_backends.linalg.entries import banded
from irpnm_backends.verdict.stopping import iterative

_MOST_ENTRIES, _MOST_WORK = 2e6, 2e10  # the work is that of one semidefinite cone of order 75
_FEW_ENTRIES = 6000  # up to here our own methods spend more on Python than Clarabel on arithmetic
_QUICK_ENTRIES, _QUICK_WORK = 3e5, 1e9
_QUICK_DENSE_ENTRIES = 4e4  # dense rows take Clarabel many times longer than a dense Cholesky factorisation
_DENSE_SHARE = 0.3


def _size(problem: Canonical, most_entries: float) -> tuple[float, float]:
    """The entries of the maps and the work in semidefinite cones; infinite if they cannot be written."""
    terms = problem.g_terms + problem.coupled
    operators = [term.operator for term in terms + problem.smooth]
    entries = sum(operator.entries for operator in operators)
    if entries > most_entries or not all(map(readable, operators)):
        return math.inf, math.inf
    return entries, sum(dense_work(term.function) for term in terms)


def affordable(problem: Canonical) -> bool:
    return _size(problem, _MOST_ENTRIES)[1] <= _MOST_WORK


def quick(problem: Canonical) -> bool:
    """Whether Clarabel beats our own methods, which win on dense columns, on bands and on images."""
    functions = [term.function for term in problem.g_terms + problem.coupled]
    if any(f.separable and not (f.bounds() or f.piecewise_linear()) for f in functions):
        return False  # an entrywise prox is cheap and exact, where exponential cones are neither
    curved = not all(function.separable for function in functions)
    constrained = any(not term.function.full_domain for term in problem.coupled)
    if iterative(problem) and not any(
        t.function.indicator and not t.function.separable for t in problem.coupled
    ):
        return False
    entries, work = _size(problem, _QUICK_ENTRIES)
    if work > _QUICK_WORK:
        return False
    if entries <= _FEW_ENTRIES:
        return True
    maps = [t.operator for t in problem.smooth + problem.coupled if not isinstance(t.operator, Selection)]
    dense = sum(operator.entries for operator in maps if _dense(operator))
    if curved:
        return dense <= _QUICK_DENSE_ENTRIES
    return constrained and dense <= _FEW_ENTRIES and not all(map(banded, maps))


def _dense(operator: Operator) -> bool:
    stored = operator.matrix()
    count = np.count_nonzero(stored) if isinstance(stored, np.ndarray) else stored.nnz
    return count > _DENSE_SHARE * operator.shape[0] * operator.shape[1]
