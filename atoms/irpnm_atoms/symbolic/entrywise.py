"""What smooth atoms and penalties from a formula share."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, Shape, collapse, is_scalar, per_entry
from irpnm_atoms.errors import require_nonnegative
from irpnm_atoms.function import Entrywise, Formulas, Tails, spread
from irpnm_atoms.symbolic.curve import Curve
from irpnm_atoms.symbolic.formula import Formula
from irpnm_atoms.symbolic.survey import Survey


@dataclass(frozen=True, eq=False)
class FromFormula(Entrywise):
    survey: Survey = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, formula: Formula, shape: Shape, constants: dict[str, Any]) -> Self:
        given = {name: collapse(spread(name, values, shape)) for name, values in constants.items()}
        weights = given.pop("weights", 1.0)
        require_nonnegative("weights", weights)
        if all(map(is_scalar, given.values())):
            survey = cls._remembered(formula, tuple(given.items()))
        else:
            survey = cls._checked(formula, given)
        return cls(math.prod(shape), weights=weights, survey=survey)

    @classmethod
    def _checked(cls, formula: Formula, constants: dict[str, PerEntry]) -> Survey:
        survey = Survey(Curve(formula, constants))
        cls(survey.curve.columns, survey=survey).validate()
        return survey

    @classmethod
    @lru_cache(maxsize=32)
    def _remembered(cls, formula: Formula, constants: tuple[tuple[str, float], ...]) -> Survey:
        """A model may apply one atom thousands of times."""
        return cls._checked(formula, dict(constants))

    @property
    def curve(self) -> Curve:
        return self.survey.curve

    @property
    def formulas(self) -> Formulas:  # type: ignore[override]
        return self.curve.formula.formulas(smooth=hasattr(self, "gradient"))

    def constants(self) -> dict[str, PerEntry]:
        return self.curve.constants | {"weights": self.weights}

    def with_constants(self, size: int, constants: dict[str, PerEntry]) -> Self:
        old, new = self.curve.constants, {name: constants[name] for name in self.curve.constants}
        same = all(
            c is old[n] or (is_scalar(c) and is_scalar(old[n]) and c == old[n]) for n, c in new.items()
        )
        survey = self.survey if same else Survey(Curve(self.curve.formula, new))
        return type(self)(size, weights=constants["weights"], survey=survey)

    def merge_key(self) -> Hashable:
        return type(self).__name__, self.curve.formula.key

    def entry_values(self, u: Array) -> Array:
        return self.curve.value(u)

    @property
    def lower_bound(self) -> float:
        return float(per_entry(self.weighted(self.survey.lower_bound), self.size).sum())

    @property
    def coercive(self) -> bool:
        return self.survey.coercive and bool(np.all(self.weights > 0))

    @property
    def sampled(self) -> frozenset[str]:
        return self.survey.sampled

    def tails(self) -> Tails | None:
        tails, counted = self.survey.tails, self.weights > 0
        if tails is None:
            return None
        left, right = self.weighted(tails.left), self.weighted(tails.right)
        return Tails(left, right, counted & tails.fades_left, counted & tails.fades_right)
