"""Many penalties with no joint formula as one term, so that their maps at least are applied together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows
from irpnm_atoms.conic.traits import write
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.merge import SeparableSum


class Batch(SeparableSum):
    """The sum of penalties on consecutive slices of one argument."""

    def __init__(self, penalties: Sequence[Penalty]) -> None:
        ends = np.cumsum([penalty.size for penalty in penalties])
        slices = np.split(np.arange(ends[-1]), ends[:-1])
        super().__init__(int(ends[-1]), list(zip(slices, penalties, strict=True)))

    def conic(self, u: Rows, cones: Cones) -> Rows:
        return Rows.stack([write(penalty, u[index], cones) for index, penalty in self.blocks])
