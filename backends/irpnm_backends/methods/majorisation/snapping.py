"""The last small move of x, which turns what a solver has made nearly zero into zero."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import EPS, Array, nonzero, norm, per_entry, probe
from irpnm_atoms.majorant import ConvexMajorant
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.merge import is_zero
from irpnm_backends.form.canonical import Term
from irpnm_backends.form.majorised import MajorisedModel

Held = tuple[Term[Penalty], Any]  # with its majorant
_MOST_PRODUCTS = 2000  # of the least-squares solve, which only has a few digits to gain
_RIDGE = 1e-14  # on the unit diagonal of a Gram matrix whose rows may be dependent
_REFINEMENTS = 3
_NUDGE, _ENDLESS = 1e-9, 1e100


def snapped(problem: MajorisedModel, x: Array, majorants: Sequence[ConvexMajorant]) -> Array:
    """The nearest point at which the held parts vanish: exactly, for entries and differences.

    Entries that rest on a bound or a kink of g stay there.
    """
    x, pinned = x.copy(), _pinned(problem.g, x)
    edges: list[Held] = []
    others: list[Held] = []
    for term, found in zip(problem.majorised, majorants, strict=True):
        W, held, target = term.operator, found.held, term.offset + found.centre
        if callable(held):
            others.append((term, found))
        elif held is None or not held.any():
            continue
        elif isinstance(W, Selection) and np.all(W.scale):
            entries, values = W.index[held], per_entry(target / W.scale, held.size)[held]
            x[entries], pinned[entries] = values, True
            if not problem.g.separable and np.any((near := problem.g.project(x))[entries] != values):
                # The reflection hands the values to entries that g ties to these, as symmetry does.
                x = 2 * near - x
                x[entries] = values
        else:
            (edges if W.edges is not None and not nonzero(target) else others).append((term, found))
    if others:
        x = _by_least_squares(x, ~pinned, [*others, *edges])
    return problem.g.project(_averaged(x, pinned, edges) if edges else x)


def _pinned(g: Penalty, x: Array) -> Array:
    """The entries that g's projection or an endless step of its prox puts back after a nudge."""
    if is_zero(g):
        return np.zeros(x.size, dtype=bool)
    nudge = _NUDGE * (np.abs(x).max() or 1.0) * (1 + np.abs(probe(x.size)))
    return (g.project(x + nudge) == x) | (g.project(x - nudge) == x) | (g.prox(x + nudge, _ENDLESS) == x)


def _averaged(x: Array, pinned: Array, terms: Sequence[Held]) -> Array:
    """One value on each set of entries that the held differences connect."""
    from scipy.sparse.csgraph import connected_components

    links = [
        np.array(edges[1:3])[:, found.held[edges.rows]]
        for term, found in terms
        if (edges := term.operator.edges)
    ]
    tails, heads = np.concatenate(links, axis=1)
    graph = sp.csr_array((np.ones(tails.size), (tails, heads)), shape=(x.size, x.size))
    labels = connected_components(graph, directed=False)[1]
    levels = np.bincount(labels, x) / np.bincount(labels)
    levels[labels[pinned]] = x[pinned]
    return levels[labels]


def _by_least_squares(x: Array, free: Array, terms: Sequence[Held]) -> Array:
    from scipy.sparse.linalg import LinearOperator, lsqr, splu

    def misses(x: Array) -> list[Array]:
        return [found.held_part(term.argument(x) - found.centre) for term, found in terms]

    if all(t.operator.explicit and t.operator.sparse and not callable(found.held) for t, found in terms):
        held = np.concatenate([found.held for _, found in terms])
        rows = sp.vstack([term.operator.matrix() for term, _ in terms], format="csr")[held] @ sp.diags_array(
            1.0 * free
        )
        gram = sp.csc_array(rows @ rows.T)
        lengths = gram.diagonal()
        solve = splu(gram + sp.diags_array(np.where(lengths > 0, _RIDGE * lengths, 1.0), format="csc")).solve
        for _ in range(_REFINEMENTS):
            x = x - rows.T @ solve(np.concatenate(misses(x))[held])
        return x
    cuts = np.cumsum([term.function.size for term, _ in terms])

    def apply(d: Array) -> Array:
        return np.concatenate([found.held_part(term.operator.apply(free * d)) for term, found in terms])

    def adjoint(y: Array) -> Array:
        pairs = zip(terms, np.split(y, cuts[:-1]), strict=True)
        return free * sum(term.operator.adjoint(found.held_part(part)) for (term, found), part in pairs)

    miss = np.concatenate(misses(x))
    rounding = EPS * max(
        norm(term.operator.apply(x)) + norm(term.operator.apply(np.abs(x))) for term, _ in terms
    )
    if norm(miss) <= rounding:
        return x
    operator = LinearOperator((cuts[-1], x.size), apply, adjoint, dtype=float)
    return (
        x - lsqr(operator, miss, atol=0, btol=rounding / norm(miss), conlim=1e8, iter_lim=_MOST_PRODUCTS)[0]
    )
