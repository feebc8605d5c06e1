"""The rows of a fit, with everything that must be split into folds along with them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, dense
from irpnm_atoms.errors import ModelError
from irpnm_model.language.data import as_array


@dataclass(frozen=True)
class Data:
    """For a classifier, y holds the numbers of the classes. `constants` are the loss's, one for each row."""

    X: Explicit
    y: Array
    weights: Array | None = None
    offset: Array | None = None
    constants: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def total_weight(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    @property
    def shares(self) -> Array:
        return (np.ones(len(self)) if self.weights is None else self.weights) / self.total_weight

    def rows(self, index: Array) -> Data:
        weights, offset = (None if part is None else part[index] for part in (self.weights, self.offset))
        constants = {name: values[index] for name, values in self.constants.items()}
        return Data(self.X[index], self.y[index], weights, offset, constants)

    def counted(self) -> Data:
        """Without the rows of weight zero."""
        return self if self.weights is None or self.weights.all() else self.rows(np.flatnonzero(self.weights))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the mean square of each column."""
        X, shares = self.X, self.shares
        squares = shares @ X.power(2) if sp.issparse(X) else np.einsum("i,ij,ij->j", shares, X, X)
        return shares @ X, squares

    def centred(self) -> tuple[Data, Array]:
        """With the mean taken off each column that it dominates, and what was taken off.

        Such a column is nearly the intercept's. It is also more than half filled, so sparse data stays so.
        """
        X, (means, squares) = self.X, self.moments()
        chosen = np.flatnonzero(2 * means**2 > squares)
        centres = np.zeros(X.shape[1])
        if not chosen.size:
            return self, centres
        columns = dense(X[:, chosen])
        # A constant column must become zero, and not rounding errors that a fit could blow up.
        centres[chosen] = np.clip(means[chosen], columns.min(axis=0), columns.max(axis=0))
        shift = (
            sp.csr_array(np.ones((len(self), 1))) @ sp.csr_array(centres[None]) if sp.issparse(X) else centres
        )
        return replace(self, X=X - shift), centres


def read_offset(offset: Any, shape: tuple[int, ...], one_per_row: bool) -> Array | None:
    """An offset of the predictor's shape. With `one_per_row`, a vector serves all outputs."""
    if offset is None:
        return None
    values = as_array(offset, "offset")
    if values.shape in (shape[:1], (shape[0], 1)) and (one_per_row or len(shape) == 1):
        values = values.reshape(-1, *[1] * (len(shape) - 1))
    elif values.shape not in (shape, ()):
        raise ModelError(f"offset must have the predictor's shape {shape}, but it has shape {values.shape}.")
    return np.broadcast_to(values, shape)


def from_records(y: Any) -> Any:
    """The columns time and event from records of a flag and a time, as scikit-survival keeps them."""
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names is None:
        return y
    if len(names) != 2 or sum(y.dtype[name].kind == "b" for name in names) != 1:
        raise ModelError(f"Records in y must hold a boolean event and a time, but they are {y.dtype}.")
    return np.column_stack([y[name] for name in sorted(names, key=lambda name: y.dtype[name].kind == "b")])
