"""What the bounded robust losses share."""

from dataclasses import dataclass

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, collapse
from irpnm_atoms.errors import require_positive
from irpnm_atoms.function import Function, Tails
from irpnm_atoms.smooth.base import EntrywiseSmooth
from irpnm_atoms.smooth.pseudo_huber import PseudoHuber


@dataclass(frozen=True, eq=False)
class Redescending(EntrywiseSmooth):
    """An even loss of width c that rises from 0 to a plateau."""

    c: PerEntry = 1.0

    lower_bound = 0.0

    def validate(self) -> None:
        require_positive("c", self.c)

    @property
    def plateau(self) -> PerEntry:
        raise NotImplementedError

    @property
    def steepest(self) -> PerEntry:
        """The largest slope of φ."""
        raise NotImplementedError

    @property
    def upper_bound(self) -> float:
        return self.total(self.plateau)

    def tails(self) -> Tails:
        return Tails(0.0, 0.0)

    def typical_curvature(self, u: Array) -> PerEntry:
        return self.weighted(self.second(np.zeros(1)) / (1 + (u / self.c) ** 2))

    def surrogate(self) -> Function:
        return PseudoHuber.matching(self, collapse(self.second(np.zeros(1))), self.steepest)
