"""Copies of one variable or parameter, as `copy` and `pickle` make them, that meet in one model."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from irpnm_atoms.errors import ModelError
from irpnm_model.language.data import same_entries
from irpnm_model.language.leaves import Leaf, Parameter, Variable
from irpnm_model.language.node import Node, postorder


def _children(node: Any) -> list[Any]:
    limits = [limit for _, limit in node._limits] if isinstance(node, Variable) else []
    return [child for child in (*node._args, *limits) if child._varies or child._parametric]


class Copies:
    """A copy is the same unknown, or the same datum, as its original."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self._by_id: dict[int, list[Any]] = {}
        for node in postorder(roots, _children):
            if isinstance(node, Leaf):
                self._by_id.setdefault(node.id, []).append(node)

    def of(self, leaf: Leaf) -> list[Any]:
        """The leaf and all its copies."""
        return self._by_id[leaf.id]

    def require_one_value(self, overridden: Collection[int]) -> None:
        for first, *others in self._by_id.values():
            if isinstance(first, Parameter) and first.id not in overridden:
                for other in others:
                    if not same_entries(first._current(), other._current()):
                        raise ModelError(
                            f"The model holds both parameter {first.name} and a copy of it, and their values "
                            "differ. To share one parameter, copy the list of constraints but not the "
                            "constraints in it; for a second one, make a new Parameter."
                        )
