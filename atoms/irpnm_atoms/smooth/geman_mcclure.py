"""The Geman–McClure loss."""

from dataclasses import dataclass

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.function import Formulas
from irpnm_atoms.smooth.redescending import Redescending


@dataclass(frozen=True, eq=False)
class GemanMcClure(Redescending):
    formulas = Formulas(
        "Σ u²/(c² + u²)",
        r"\sum_i \frac{u_i^2}{c^2 + u_i^2}",
        gradient="2c²u/(c² + u²)²",
        hessian="2c²(c² − 3u²)/(c² + u²)³",
    )
    plateau = 1.0

    def entry_values(self, u: Array) -> Array:
        ratio = (u / self.c) ** 2
        return ratio / (1 + ratio)

    def first(self, u: Array) -> Array:
        return 2 * u * (self.c / (self.c**2 + u * u)) ** 2

    def second(self, u: Array) -> PerEntry:
        inverse = 1 / (1 + (u / self.c) ** 2)
        return 2 * (inverse / self.c) ** 2 * (4 * inverse - 3)

    @property
    def steepest(self) -> PerEntry:
        return 3**1.5 / 8 / self.c
