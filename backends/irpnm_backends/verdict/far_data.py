"""A datum such as a fill value of 1e37 swamps the value of `norm1`, and with it every tolerance.

Its row lies on a straight piece, where only the side of the kink counts, so a nearer datum gives the same x.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from irpnm_atoms.arrays import Array, is_scalar
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.verdict.conditioning import without_g

_ROOM = 1e3  # times a row's usual size, so that no solution reaches the nearer datum
_FAR = 1e3  # times that: a datum within it costs the test no digits that matter


def with_nearer_data(point: Point) -> Canonical | None:
    """The model with each far datum moved in, if it has any. Its first multipliers are those of the point."""
    problem = point.problem
    old = problem.coupled + problem.g_terms
    new = tuple(_nearer(term, point.x) for term in old)
    moved = [number for number, term in enumerate(new) if term is not old[number]]
    if not moved:
        return None
    if moved[-1] >= len(problem.coupled):
        problem = without_g(problem)
    return replace(problem, coupled=new[: len(problem.coupled)], stated=())


def on_the_same_pieces(problem: Canonical, nearer: Point) -> bool:
    """Whether each row lies on the side of its kink on which the model's own datum puts it."""
    rows = zip(problem.coupled + problem.g_terms, nearer.problem.coupled, strict=False)
    return all(
        np.array_equal(*(term.argument(nearer.x) > kinks[0] for term in pair))
        for pair in rows
        if (kinks := pair[0].function.piecewise_linear()) is not None
    )


def _nearer(term: Term[Penalty], x: Array) -> Term[Penalty]:
    if is_scalar(term.offset) or not term.function.full_domain:
        return term
    sizes = np.abs(term.offset)
    known = sizes[sizes > 0]
    if not known.size or sizes.max() <= _ROOM * _FAR * known.min():
        return term
    usual = float(np.median(known))
    if sizes.max() <= _ROOM * _FAR * usual or (kinks := term.function.piecewise_linear()) is None:
        return term
    room = _ROOM * (np.abs(term.operator.apply(x)) + np.abs(kinks[0]) + usual)
    far = sizes > _FAR * room
    return (
        replace(term, offset=np.where(far, np.sign(term.offset) * room, term.offset)) if far.any() else term
    )
