"""The one place where users' data becomes clean float64, or complex128 where that is allowed."""

import sys
from functools import lru_cache
from numbers import Number
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit
from irpnm_atoms.errors import ModelError, position

COPIED_ENTRIES = 2**18  # larger float64 arrays are shared with their owner
# Between these sizes BLAS would wake its threads, and on a busy machine wait longer than the pass takes.
_ONE_THREAD, _WORTH_THREADS = 10_000, 4_000_000
_COMPLEX = complex | np.complexfloating


def comes_from(value: Any, *packages: str) -> bool:
    """Whether the value's class, or a base of it, belongs to a package that we need not import."""
    return not _packages(type(value)).isdisjoint(packages)  # type: ignore[arg-type]


@lru_cache(maxsize=256)
def _packages(kind: type) -> frozenset[str]:
    return frozenset(base.__module__.partition(".")[0] for base in kind.__mro__)


def is_dask(value: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(value, sys.modules["dask.array"].Array)


def as_array(value: Any, name: str, *, infinite: bool = False, real: bool = True) -> Array:
    """A read-only, dense, finite array. With `infinite`, a real one may hold ±inf."""
    if sp.issparse(value):
        value = _sparse(value, name, real).toarray()
    raw = _numeric(value, name)
    kind = _kind(raw)
    if kind is np.complex128 and real:
        _refuse(name, "a complex entry", position(int(np.argmax(raw.imag != 0)), raw.shape))
    if raw.size == 0:
        raise ModelError(f"{name} is empty: it has shape {raw.shape}.")
    shared = raw.size > COPIED_ENTRIES and raw.dtype == kind and raw.flags.forc and raw.flags.aligned
    array = raw.view() if shared else np.array(raw, dtype=kind)
    if not _surely_finite(array):
        bad = np.isnan(array) if infinite and kind is np.float64 else ~np.isfinite(array)
        if bad.any():
            first = int(np.argmax(bad))
            _refuse(name, _describe(array.flat[first]), position(first, array.shape))
    array.flags.writeable = False
    return array


def as_data(value: Any, name: str, *, infinite: bool = False, real: bool = True) -> Explicit:
    """Like `as_array`, but a sparse matrix stays sparse, as a CSR or CSC array."""
    if sp.issparse(value) and value.ndim == 2:
        return _sparse(value, name, real)
    if comes_from(value, "pandas") and getattr(value, "ndim", 0) == 2 and _mostly_sparse(value):
        return _sparse(_frame_entries(value, name), name, real)
    return as_array(value, name, infinite=infinite, real=real)


def _kind(array: Any) -> type:
    return np.complex128 if array.dtype.kind == "c" else np.float64


def _omits_zeros(dtype: Any) -> bool:
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, Number | np.bool_) and fill == 0


def _mostly_sparse(frame: Any) -> bool:
    return frame.size > 0 and 2 * sum(map(_omits_zeros, frame.dtypes)) > frame.shape[1]


def _frame_entries(frame: Any, name: str) -> Explicit:
    """Column by column, since pandas cannot join sparse columns of different types."""
    rows: list[Any] = []
    values: list[Any] = []
    for label, column in frame.items():
        sparse = _omits_zeros(column.dtype)
        stored = _numeric(column.array.sp_values if sparse else column, f"{name}, in its column {label!r},")
        rows.append(column.array.sp_index.to_int_index().indices if sparse else np.flatnonzero(stored))
        values.append((stored if sparse else stored[rows[-1]]).astype(_kind(stored)))
    ends = np.cumsum([0, *map(len, rows)])
    return sp.csc_array((np.concatenate(values), np.concatenate(rows), ends), shape=frame.shape)


def _numeric(value: Any, name: str) -> Array:
    if type(value) is not np.ndarray:
        if is_dask(value) or (comes_from(value, "dask") and hasattr(value, "compute")):
            return _numeric(value.compute(), name)
        if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            _refuse(name, "a masked entry", position(int(np.argmax(np.ma.getmaskarray(value))), value.shape))
    try:
        raw = np.asarray(value)
    except ValueError as error:
        raise ModelError(f"{name} is not a rectangular array of numbers: {error}") from None
    if raw.dtype.kind in "biufc":
        return raw
    if raw.dtype.kind in "mM":
        _refuse(name, "a date or a duration", position(0, raw.shape))
    # NumPy turns every entry of a mixed list into text, which would hide the one at fault.
    return _from_objects(np.array(value, dtype=object) if isinstance(value, list | tuple) else raw, name)


def _from_objects(raw: Array, name: str) -> Array:
    numbers = np.empty(raw.shape, complex if any(isinstance(e, _COMPLEX) for e in raw.flat) else float)
    for flat, entry in enumerate(raw.flat):
        where = position(flat, raw.shape) if not isinstance(entry, float | int) else ""
        if isinstance(entry, str | bytes):
            _refuse(name, f"the text {str(entry)!r}", where)
        if comes_from(entry, "irpnm_model"):
            raise ModelError(
                f"{name} must be data, but it holds the expression {entry}{where}. "
                "To join expressions use im.hstack or im.vstack."
            )
        try:
            numbers.flat[flat] = entry if isinstance(entry, _COMPLEX) else float(entry)
        except (TypeError, ValueError, OverflowError):
            missing = entry is None or comes_from(entry, "pandas")
            _refuse(name, f"a missing value ({entry})" if missing else f"a {type(entry).__name__}", where)
    return numbers


def _sparse(value: Any, name: str, real: bool) -> Explicit:
    if 0 in value.shape:
        raise ModelError(f"{name} is empty: it has shape {value.shape}.")
    compressed = value.format in ("csr", "csc") and value.ndim == 2
    source = value if compressed else value.tocoo()
    complex_entries = real and source.dtype.kind == "c"
    entries = source.data.astype(_kind(source), copy=False)
    if complex_entries or not _surely_finite(entries):
        _refuse_sparse(source.tocoo(), name, complex_entries)
    # The entries are converted by hand: SciPy's astype sums duplicates first, in place and in the old type.
    if not compressed:
        listed = sp.coo_array((entries.copy(), source.coords), shape=source.shape)
        return listed.tocsr() if listed.ndim == 2 else listed
    kind = sp.csr_array if source.format == "csr" else sp.csc_array
    parts = entries, source.indices, source.indptr
    matrix = kind(parts, shape=source.shape)
    if matrix.nnz <= COPIED_ENTRIES or not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _refuse_sparse(entries: Any, name: str, complex_entries: bool) -> None:
    bad = entries.data.imag != 0 if complex_entries else ~np.isfinite(entries.data)
    if bad.any():
        flat = np.ravel_multi_index([axis[bad] for axis in entries.coords], entries.shape)
        found = "a complex entry" if complex_entries else _describe(entries.data[bad][np.argmin(flat)])
        _refuse(name, found, position(int(flat.min()), entries.shape))
    if complex_entries:
        _refuse(name, "complex entries", "")


def same_entries(first: Explicit, second: Explicit) -> bool:
    """Whether two arrays store the same numbers in the same way."""
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return type(first) is type(second) and np.array_equal(first, second)
    stored = ("format", "shape", "data", "indices", "indptr")
    return all(np.array_equal(getattr(first, part), getattr(second, part)) for part in stored)


def glimpse(data: Explicit) -> str:
    """The shape and the first and last stored entries, which tell one array from another in print."""
    stored = data if isinstance(data, np.ndarray) else data.data
    ends = f": {stored.flat[0]:.3g} … {stored.flat[-1]:.3g}" if stored.size else ""
    return "×".join(map(str, data.shape)) + ends


def _surely_finite(array: Array) -> bool:
    """One pass and no temporary. Huge entries overflow and are left to the exact test."""
    flat = array.ravel("K")
    too_short = _ONE_THREAD < flat.size < _WORTH_THREADS
    return bool(np.isfinite(np.einsum("i,i", flat, flat) if too_short else np.vdot(flat, flat)))


def _describe(entry: float) -> str:
    return "NaN (a missing value)" if np.isnan(entry) else f"an infinite entry ({entry})"


def _refuse(name: str, found: str, where: str) -> NoReturn:
    raise ModelError(f"{name} must hold finite real numbers, but it has {found}{where}.")
