"""Seminorms that are known only as a simpler one of a linear map."""

from __future__ import annotations

from typing import Self

from irpnm_atoms.arrays import (
    Array,
)
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.penalties.base import Penalty


class Unfolded(Penalty):
    """outer(operator·x), which has no cheap prox and is solved with multipliers."""

    lower_bound = 0.0
    homogeneous = True
    has_prox = False

    def __init__(self, outer: Penalty, operator: Operator) -> None:
        self.outer, self.operator, self.size = outer, operator, operator.shape[1]

    def value(self, u: Array) -> float:
        return self.outer.value(self.operator.apply(u))

    def scaled(self, factor: float) -> Self:
        return type(self)(self.outer.scaled(factor), self.operator)

    def unfold(self) -> tuple[Penalty, Operator]:
        return self.outer, self.operator
