"""Runs many tasks that share their data on any executor, sending the data once for each worker."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from irpnm_atoms.errors import ModelError
from irpnm_model.language.data import comes_from

T = TypeVar("T")


class _Parcel:
    """Keeps Dask from taking a tuple or list of shared data apart."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents


def _run_batch(function: Callable[[Any, Any], T], parcel: _Parcel, tasks: _Parcel) -> list[T]:
    return [function(parcel.contents, task) for task in tasks.contents]


def _dask_client(executor: Any) -> Any:
    return getattr(executor, "_client", executor) if comes_from(executor, "distributed") else None


def worker_count(executor: Any) -> int:
    if executor is None:
        return 1
    if not hasattr(executor, "submit"):
        raise ModelError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    if (client := _dask_client(executor)) is not None:
        return max(sum(client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def run_all(executor: Any, function: Callable[[Any, Any], T], shared: Any, tasks: Sequence[Any]) -> list[T]:
    """[function(shared, task) for task in tasks]."""
    workers, parcel = min(worker_count(executor), len(tasks)), _Parcel(shared)
    if executor is None:
        return _run_batch(function, parcel, _Parcel(tasks))
    if (client := _dask_client(executor)) is not None:
        # A task, unlike scattered data, can be run again if its worker is lost.
        sent = client.submit(_Parcel, _Parcel(shared), pure=False)
        futures = [client.submit(_run_sent, function, sent, _Parcel([task]), pure=False) for task in tasks]
        return [results[0] for results in client.gather(futures)]
    count = len(tasks) if isinstance(executor, ThreadPoolExecutor) else workers
    futures = [executor.submit(_run_batch, function, parcel, _Parcel(tasks[i::count])) for i in range(count)]
    try:
        batches = [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
    return [batches[i % count][i // count] for i in range(len(tasks))]


def _run_sent(function: Callable[[Any, Any], T], sent: _Parcel, tasks: _Parcel) -> list[T]:
    return _run_batch(function, sent.contents, tasks)
