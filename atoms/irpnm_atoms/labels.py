"""Two-class labels, as the classification losses take them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from irpnm_atoms.arrays import PerEntry, Shape
from irpnm_atoms.errors import require
from irpnm_atoms.function import Entrywise


@dataclass(frozen=True, eq=False)
class Labelled(Entrywise):
    """A function of the margins y·z. The labels are held as ±1, and may be given as 0 and 1."""

    y: PerEntry = 1.0

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> Self:
        y = constants["y"]
        negative = -1 if np.any(y == -1) else 0
        require("y", y, (y == 1) | (y == negative), "labels −1 and 1, or 0 and 1, or booleans")
        return super().build(shape, **constants | {"y": np.where(y == 1, 1.0, -1.0)})
