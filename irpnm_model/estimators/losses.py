"""An estimator's loss: what it is given of the predictor and the targets, and its weighted mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import ModelError
from irpnm_model.catalogue import nonsmooth, smooth
from irpnm_model.estimators.choices import (
    ATOMS,
    Builder,
    accepts,
    name_of,
    needs,
    read_constants,
    resolve,
    takes,
)
from irpnm_model.estimators.data import Data
from irpnm_model.language.data import as_array
from irpnm_model.language.expression import Expression, as_expression

LOSSES: dict[str, Any] = ATOMS | {
    "squared": smooth.sum_squares,
    "squared_error": smooth.sum_squares,
    "absolute_error": nonsmooth.norm1,
    "logistic": smooth.logistic_loss,
    "log_loss": smooth.logistic_loss,
    "cox": ATOMS["cox_loss"],
}
LOG_LINK = (smooth.poisson, smooth.gamma)
LOGISTIC = (smooth.logistic, smooth.logistic_loss, smooth.softmax_loss)
_HALVED = (smooth.sum_squares, smooth.huber)  # as in scikit-learn's Lasso
_WEIGHTS_OF_OTHER_THINGS = (nonsmooth.slope, nonsmooth.group_norm)
_TRIAL_MARGINS = (1e-3, 1.0, 1e3)


def loss_function(choice: Any) -> Builder:
    return resolve(choice, LOSSES, "loss")


def is_survival(function: Builder) -> bool:
    return takes(function, "time") and takes(function, "event")


class Loss:
    """`classes` is zero for a regressor. The constants that have one value for each row go into `per_row`."""

    def __init__(self, choice: Any, params: Any, rows: int, classes: int) -> None:
        function, self.classes = loss_function(choice), classes
        self.multinomial = classes > 2 and function in LOGISTIC
        if classes and function in LOGISTIC:
            function = smooth.softmax_loss if self.multinomial else smooth.logistic_loss
        self.function, self.survival = function, is_survival(function)
        if self.survival and classes:
            raise ModelError(f"{name_of(function)} is a loss for SparseRegressor, with y = (time, event).")
        self._targets = ("time", "event") if self.survival else ("y",) if takes(function, "y") else ()
        if needs(function, "weights") and function not in _WEIGHTS_OF_OTHER_THINGS:
            params = {"weights": 1.0, **(params or {})}
        self.params = read_constants(function, params, "loss", self._targets)
        self.per_row = {
            name: as_array(self.params.pop(name), name)
            for name, value in list(self.params.items())
            if np.shape(value)[:1] == (rows,) and name != "groups" and np.shape(value) != (rows, rows)
        }

    @property
    def of_residual(self) -> bool:
        """Whether it depends on y − z alone."""
        return not self.classes and not self._targets

    def require_weights(self, source: str) -> None:
        if not accepts(self.function, "weights") or self.function in _WEIGHTS_OF_OTHER_THINGS:
            raise ModelError(
                f"The loss {name_of(self.function)} cannot take {source}, since it has no argument `weights` "
                f"with one weight for each row. Give it one, choose another loss, or leave {source} out."
            )

    def mean(self, z: Any, data: Data, seen: Array | None = None) -> Expression:
        """Of a predictor z without the offset. With many classes, its columns are the classes `seen`."""
        z, y, offset = as_expression(z), data.y, data.offset
        if seen is not None:
            y, offset = np.searchsorted(seen, y), None if offset is None else offset[:, seen]
        z = z if offset is None else z + offset
        constants = self._constants(data, as_column=z.ndim == 2 and not self.multinomial)
        if self.classes and not self.multinomial:
            y = 2.0 * (y if z.ndim == 1 else y[:, None] == np.arange(z.shape[1])) - 1
        if self._targets:
            targets = zip(self._targets, y.T if self.survival else [y], strict=True)
            total = self.function(z, **dict(targets), **constants)
        elif self.classes and not self._rises_from_zero(z.shape, constants):
            total = self.function(y * z, **constants)
        else:
            total = self.function(1 - y * z if self.classes else y - z, **constants)
        return total / ((2 if self.function in _HALVED else 1) * data.total_weight)

    def _constants(self, data: Data, as_column: bool) -> dict[str, Any]:
        def shaped(values: Array) -> Array:
            return values[:, None] if as_column and values.ndim == 1 else values

        constants = self.params | {name: shaped(values) for name, values in data.constants.items()}
        if data.weights is not None:
            own = constants.get("weights")
            constants["weights"] = shaped(data.weights) * (1.0 if own is None else own)
        return constants

    def _rises_from_zero(self, shape: tuple[int, ...], constants: dict[str, Any]) -> bool:
        """Such a loss would punish a right answer's margin, so it is one of the shortfall 1 − margin."""

        def at(margin: float) -> float:
            return float(self.function(as_expression(np.full(shape, margin)), **constants).value)

        level = at(0.0)
        return next((value > level for value in map(at, _TRIAL_MARGINS) if value != level), False)
