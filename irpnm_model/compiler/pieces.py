"""Terms with their numbers bound, and the merging of like terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from irpnm_atoms.arrays import PerEntry, collapse, concatenate, nonzero
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.batch import Batch
from irpnm_backends.form.canonical import Term
from irpnm_model.language.node import Node, brief

_KEPT_APART = 4  # so few like terms cost little, and each may have structure that a stack would hide


@dataclass(frozen=True, eq=False)
class Piece:
    """function(operator·x − offset). Each source is an atom or a constraint, with its number of rows."""

    function: Any
    operator: Operator
    offset: PerEntry
    sources: Sequence[tuple[Node, int]]
    negated: bool = False
    part: str = ""  # names the share of its sources that the piece is, if not all

    @property
    def label(self) -> str:
        more = len(self.sources) - 1
        return self.part + brief(self.sources[0][0]) + (f" and {more} like terms" if more else "")

    def term(self) -> Term[Any]:
        return Term(self.function, self.operator, self.offset, self.label)

    def unfolded(self) -> Piece:
        """The same term, as the simplest function that can state it."""
        unfolded = self.function.unfold()
        if unfolded is None:
            return self
        function, outer = unfolded
        offset = outer.apply(self.offset + np.zeros(outer.shape[1])) if nonzero(self.offset) else 0.0
        operator = algebra.settle(algebra.compose(outer, self.operator))
        return Piece(function, operator, offset, self.sources).unfolded()


class Operators:
    """Finished maps, kept from one binding to the next so that their cached traits survive."""

    def __init__(self) -> None:
        self._current: dict[Hashable, tuple[Any, Operator]] = {}
        self._previous: dict[Hashable, tuple[Any, Operator]] = {}

    def next_binding(self) -> None:
        self._previous, self._current = self._current, {}

    def stacked(self, parts: Sequence[Operator]) -> Operator:
        key = tuple(map(id, parts))
        if key not in self._current:
            # The parts are stored too, so that their ids cannot be reused.
            self._current[key] = self._previous.get(key) or (parts, algebra.settle(algebra.stack(parts)))
        return self._current[key][1]


def merge_like_terms(pieces: Sequence[Piece], operators: Operators) -> list[Piece]:
    families: dict[Hashable, list[Piece]] = {}
    for piece in pieces:
        kind = piece.function.merge_key() or _batch_key(piece)
        key = (kind, piece.negated, isinstance(piece.operator, Selection)) if kind is not None else id(piece)
        families.setdefault(key, []).append(piece)
    merged = []
    for family in families.values():
        if len(family) > _KEPT_APART:
            merged.append(_joined(family, operators))
        else:
            merged += [
                replace(p, operator=operators.stacked([p.operator]), offset=collapse(p.offset))
                for p in family
            ]
    return merged


def _batch_key(piece: Piece) -> Hashable | None:
    """Penalties that will get multipliers are worth joining even if each keeps its own prox."""
    function = piece.function
    if not isinstance(function, Penalty) or isinstance(piece.operator, Selection):
        return None
    plain = function.convex and function.has_prox and function.trusted and function.unfold() is None
    key: tuple[object, ...] = Batch, type(function), function.indicator
    return key if plain else None


def _joined(family: Sequence[Piece], operators: Operators) -> Piece:
    functions = [piece.function for piece in family]
    return Piece(
        Batch(functions) if functions[0].merge_key() is None else type(functions[0]).concatenate(functions),
        operators.stacked([piece.operator for piece in family]),
        collapse(concatenate([piece.offset for piece in family], [function.size for function in functions])),
        [source for piece in family for source in piece.sources],
        family[0].negated,
    )
