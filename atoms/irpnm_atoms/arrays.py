"""Array types and the small helpers that every layer shares."""

import math
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
PerEntry: TypeAlias = Any  # a float, or a flat array with one value per entry
Explicit: TypeAlias = Any  # a 2-D ndarray or a SciPy sparse array
Index: TypeAlias = Any  # a slice or an integer array

EPS = float(np.finfo(float).eps)
_REMEMBERED = 2**16  # entries of a probe; drawing one takes as long as twenty passes over it
_SHORT = 2048  # entries, which take less time than a call into NumPy's Python layer


def is_scalar(values: PerEntry) -> bool:
    return getattr(values, "ndim", 0) == 0


def nonzero(values: PerEntry) -> bool:
    """`numpy.any`, which takes many times as long on a number or a short array."""
    if is_scalar(values):
        return bool(values)
    return bool(np.count_nonzero(values) if values.size <= _SHORT else values.any())


def take(values: PerEntry, index: Index) -> PerEntry:
    return values if is_scalar(values) else values[index]


def per_entry(values: PerEntry, size: int) -> Array:
    """One value per entry, not to be written into. A broadcast view is slow to make, but takes no memory."""
    if is_scalar(values):
        return np.full(size, values) if size <= _SHORT else np.broadcast_to(values, (size,))
    return values if values.shape == (size,) else np.broadcast_to(values, (size,))


def collapse(values: PerEntry) -> PerEntry:
    """A float where all entries agree, so that later passes skip the array."""
    if is_scalar(values):
        return float(values)
    return float(values[0]) if values.size and not np.count_nonzero(values != values[0]) else values


def concatenate(values: list[PerEntry], sizes: list[int]) -> PerEntry:
    if all(is_scalar(value) for value in values):
        return values[0] if len(set(values)) == 1 else np.repeat(values, sizes)
    return np.concatenate([per_entry(value, size) for value, size in zip(values, sizes, strict=True)])


def norm(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def dense(matrix: Explicit) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def probe(size: int, seed: int = 0, dtype: Any = float) -> Array:
    """A reproducible random vector that leaves the global generator alone."""
    return _remembered(size, seed, dtype).copy() if size <= _REMEMBERED else _drawn(size, seed, dtype)


def _drawn(size: int, seed: int, dtype: Any) -> Array:
    return np.random.default_rng([seed, 0x5EED]).standard_normal(size, dtype)


_remembered = lru_cache(maxsize=16)(_drawn)
