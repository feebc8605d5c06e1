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
_QUICK_DENSE_WORK = 4e5  # dense rows take Clarabel many times longer than a dense Cholesky factorisation
_LONG_BAND = 2e4  # entries from which the central path's banded factorisations repay its overhead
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
    curved_sets = any(t.function.indicator and not t.function.separable for t in problem.coupled)
    if not curved_sets and any(f.separable and not (f.bounds() or f.piecewise_linear()) for f in functions):
        return False  # an entrywise prox is cheap and exact, where exponential cones are neither
    curved = not all(function.separable for function in functions)
    constrained = any(not term.function.full_domain for term in problem.coupled)
    if iterative(problem) and not curved_sets:
        return False
    entries, work = _size(problem, _QUICK_ENTRIES)
    if work > _QUICK_WORK:
        return False
    if entries <= _FEW_ENTRIES:
        return True
    maps = [t.operator for t in problem.smooth + problem.coupled if not isinstance(t.operator, Selection)]
    counts = [_nonzeros(operator) for operator in maps]
    pairs = zip(maps, counts, strict=True)
    dense = sum(count * min(W.shape) for W, count in pairs if count > _DENSE_SHARE * W.shape[0] * W.shape[1])
    if curved:
        return dense <= 10 * _QUICK_DENSE_WORK
    long_band = sum(counts) > _LONG_BAND and all(map(banded, maps))
    return constrained and dense <= _QUICK_DENSE_WORK and not long_band


def _nonzeros(operator: Operator) -> int:
    stored = operator.matrix()
    return int(np.count_nonzero(stored) if isinstance(stored, np.ndarray) else stored.nnz)
