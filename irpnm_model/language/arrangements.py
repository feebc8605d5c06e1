"""Affine functions that move, repeat or multiply out the entries of expressions, as NumPy's do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import ModelError
from irpnm_atoms.maps.explicit import Triplets
from irpnm_model.language.expression import Expression, as_expression
from irpnm_model.language.leaves import Constant
from irpnm_model.language.operations import Mapped
from irpnm_model.language.shaping import call_text, multiply, picked, positions_of, reshape


def moved(name: str, move: Callable[[Array], Any], e: Any) -> Any:
    """What `move` does to an array, if it only picks entries and fills in zeros. It may give several."""
    e = as_expression(e, f"The argument of {name}")
    found = move(positions_of(e.shape) + 1)
    if isinstance(found, list | tuple):
        return type(found)(_filled(name, e, part) for part in found)
    return _filled(name, e, np.asarray(found))


def _filled(name: str, e: Expression, numbers: Array) -> Expression:
    """Entries are numbered from 1, so that 0 stands for a zero."""
    if numbers.all():
        return picked(e, numbers - 1, call_text(name, None))
    rows = np.flatnonzero(numbers)
    spread = Triplets((numbers.size, e.size), rows, numbers.ravel()[rows] - 1, np.ones(rows.size))
    return Mapped(e, spread, numbers.shape, call_text(name, None))


def diag(e: Any, k: int = 0) -> Expression:
    """The k-th diagonal of a matrix, or the matrix with a vector on that diagonal, as `numpy.diag`."""
    e = as_expression(e)
    if e.ndim not in (1, 2):
        raise ModelError(f"diag needs a vector or a matrix, not shape {e.shape}.")
    return moved("diag", lambda entries: np.diag(entries, k), e)


def roll(e: Any, shift: Any, axis: Any = None) -> Expression:
    """The entries shifted in a circle along axes, as `numpy.roll`."""
    return moved("roll", lambda entries: np.roll(entries, shift, axis), e)


def outer(a: Any, b: Any) -> Expression:
    """The outer product of two vectors, as `numpy.outer`. It is affine if one of them is data."""
    return multiply(reshape(as_expression(a), (-1, 1)), reshape(as_expression(b), (1, -1)))


def kron(a: Any, b: Any) -> Expression:
    """The Kronecker product, as `numpy.kron`. It is affine if one factor is data."""
    factors = as_expression(a, "The first factor of kron"), as_expression(b, "The second factor of kron")
    ndim = max(factor.ndim for factor in factors)
    shapes = [(1,) * (ndim - factor.ndim) + factor.shape for factor in factors]
    shape = tuple(m * n for m, n in zip(*shapes, strict=True))
    fixed = [isinstance(factor, Constant) and factor._compute().dtype == float for factor in factors]
    if ndim == 2 and sum(fixed) == 1:
        return _sparse_kron(factors[fixed[0]], factors[fixed[1]]._compute(), shapes, fixed[0])
    # Each factor gets an axis of length one beside each of its own, so that they broadcast.
    left = reshape(factors[0], tuple(n for size in shapes[0] for n in (size, 1)))
    right = reshape(factors[1], tuple(n for size in shapes[1] for n in (1, size)))
    return reshape(multiply(left, right), shape)


def _sparse_kron(e: Expression, data: Any, shapes: list[Any], data_first: bool) -> Expression:
    """The zeros of the data, as those of an identity, cost nothing."""
    stored = sp.coo_array(data.reshape(shapes[not data_first]))
    own = np.indices(shapes[data_first]).reshape(2, 1, -1)
    theirs = np.array(stored.coords, dtype=np.intp)[:, :, None]
    coarse, fine = (theirs, own) if data_first else (own, theirs)
    shape = tuple(m * n for m, n in zip(*shapes, strict=True))
    rows = np.ravel_multi_index(tuple(coarse * np.reshape(shapes[1], (2, 1, 1)) + fine), shape).ravel()
    columns, values = np.tile(np.arange(e.size), stored.nnz), np.repeat(stored.data, e.size)
    written = ("kron(…, ", ")") if data_first else ("kron(", ", …)")
    return Mapped(e, Triplets((shape[0] * shape[1], e.size), rows, columns, values), shape, written)
