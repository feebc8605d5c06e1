"""Tukey's biweight loss."""

from dataclasses import dataclass

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.function import Formulas
from irpnm_atoms.smooth.redescending import Redescending


@dataclass(frozen=True, eq=False)
class Tukey(Redescending):
    c: PerEntry = 4.685

    formulas = Formulas(
        "Σ (c²/6)(1 − max(0, 1 − (u/c)²)³)",
        r"\sum_i \frac{c^2}{6}\left(1 - \max(0, 1 - (u_i/c)^2)^3\right)",
        gradient="u·max(0, 1 − (u/c)²)²",
        hessian="max(0, 1 − (u/c)²)(1 − 5(u/c)²)",
    )

    def _ratio(self, u: Array) -> Array:
        return (u / self.c).clip(-1, 1) ** 2

    def entry_values(self, u: Array) -> Array:
        ratio = self._ratio(u)
        return self.plateau * ratio * (3 + ratio * (ratio - 3))

    def first(self, u: Array) -> Array:
        return u * (1 - self._ratio(u)) ** 2

    def second(self, u: Array) -> PerEntry:
        ratio = self._ratio(u)
        return (1 - ratio) * (1 - 5 * ratio)

    @property
    def plateau(self) -> PerEntry:
        return self.c**2 / 6

    @property
    def steepest(self) -> PerEntry:
        return self.c * 16 / 5**2.5
