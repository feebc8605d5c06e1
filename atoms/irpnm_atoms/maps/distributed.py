"""A Dask array split by rows. Its blocks stay on the workers, and only vectors and Gram matrices travel."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, PerEntry, collapse, dense, is_scalar, take
from irpnm_atoms.errors import ModelError
from irpnm_atoms.maps.base import Operator, scale_rows, squared_column_norms
from irpnm_atoms.memory import require_memory

_FAN_IN = 8  # how many blocks' results are added up in one task


def _clean(block: Any) -> Explicit:
    if hasattr(block, "to_scipy_sparse"):  # pydata/sparse
        block = block.to_scipy_sparse()
    if sp.issparse(block):
        entries = block.tocoo()
        return sp.csr_array((entries.data.astype(np.float64), entries.coords), shape=entries.shape)
    return np.asarray(np.ma.filled(block.astype(np.float64, copy=False), np.nan))


def _inspect(block: Explicit) -> tuple[tuple[int, int] | None, int, Array]:
    """The first entry that is not finite, the number of stored entries, and the squared column norms."""
    norms, first = squared_column_norms(block, 1.0), None
    if not np.isfinite(norms).all():
        entries = sp.coo_array(block)
        bad = np.flatnonzero(~np.isfinite(entries.data))
        first = (int(entries.row[bad[0]]), int(entries.col[bad[0]])) if bad.size else None
    return first, block.size, norms


def _gram(block: Explicit, index: Array, weights: PerEntry) -> Array:
    columns = block[:, index]
    return dense(columns.T @ scale_rows(columns, weights))


def _adjoint(block: Explicit, y: Array) -> Array:
    return block.T @ y


def _columns(block: Explicit, index: Array) -> Array:
    return dense(block[:, index])


def _total(*parts: Array) -> Array:
    return sum(parts[1:], parts[0])


class Distributed(Operator):
    """Each product is one round trip. A lost block is rebuilt by Dask from the graph that made it."""

    remote = True

    def __init__(self, array: Any, name: str) -> None:
        if array.dtype.kind not in "biuf":
            raise ModelError(f"{name} must hold real numbers, but its type is {array.dtype}.")
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        if 0 in array.shape:
            raise ModelError(f"{name} is empty: it has shape {array.shape}.")
        array = array.rechunk({1: -1}) if array.numblocks[1] > 1 else array
        self.shape, self.round_trips = (int(array.shape[0]), int(array.shape[1])), 0
        ends = np.cumsum(array.chunks[0]).tolist()
        self._rows = [slice(end - size, end) for end, size in zip(ends, array.chunks[0], strict=True)]
        self._blocks = dask.persist(*[dask.delayed(_clean)(block) for block in array.to_delayed().ravel()])
        found = self._compute(self._tasks(_inspect, lambda rows: ()))
        for rows, (first, _, _) in zip(self._rows, found, strict=True):
            if first is not None:
                where = (rows.start + first[0], first[1])
                raise ModelError(
                    f"{name} must hold finite real numbers, but has NaN or infinity at position {where}."
                )
        self._entries, self._squared_norms = (
            float(sum(part[1] for part in found)),
            _total(*[part[2] for part in found]),
        )

    def _tasks(
        self, function: Callable[..., Any], arguments: Callable[[slice], tuple[Any, ...]]
    ) -> list[Any]:
        return [
            dask.delayed(function)(block, *arguments(rows))
            for block, rows in zip(self._blocks, self._rows, strict=True)
        ]

    def _compute(self, tasks: list[Any]) -> Any:
        self.round_trips += 1
        return dask.compute(*tasks, optimize_graph=False)

    def _summed(self, tasks: list[Any]) -> Array:
        while len(tasks) > 1:
            tasks = [dask.delayed(_total)(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
        return self._compute(tasks)[0]

    @property
    def entries(self) -> float:
        return self._entries

    def apply(self, x: Array) -> Array:
        if not x.any():
            return np.zeros(self.shape[0])
        shared = dask.delayed(x, traverse=False)
        return np.concatenate(self._compute(self._tasks(operator.matmul, lambda rows: (shared,))))

    def adjoint(self, y: Array) -> Array:
        return self._summed(self._tasks(_adjoint, lambda rows: (y[rows],)))

    def gram(self, index: Array, weights: PerEntry) -> Explicit:
        return self._summed(self._tasks(_gram, lambda rows: (index, take(weights, rows))))

    def gram_diagonal(self, weights: PerEntry) -> Array:
        if is_scalar(weights := collapse(weights)):
            return weights * self._squared_norms
        return self._summed(self._tasks(squared_column_norms, lambda rows: (weights[rows],)))

    def columns(self, index: Array) -> Explicit:
        require_memory(float(self.shape[0]) * index.size, "Fetching columns of a Dask array")
        return np.concatenate(self._compute(self._tasks(_columns, lambda rows: (index,))))

    def touched(self) -> Array:
        return self._squared_norms > 0
