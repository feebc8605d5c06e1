"""What the benchmarks share: timing, memory, counting operator applications, and reporting."""

from __future__ import annotations

import json
import multiprocessing
import os
import platform
import statistics
import threading
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, Generic, TypeVar

import psutil

_SPIN = 0.15  # seconds
T = TypeVar("T")
Row = Mapping[str, Any]


@dataclass(frozen=True)
class Timed(Generic[T]):
    """The median time of a call, and what it last returned."""

    seconds: float
    value: T


def timed(call: Callable[[], T], repeats: int = 5, budget: float = 3.0) -> Timed[T]:
    """Run up to `repeats` times, but start no further run once `budget` seconds are spent."""
    times: list[float] = []
    while not times or (len(times) < repeats and sum(times) < budget):
        started = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - started)
    return Timed(statistics.median(times), value)


def warmed(call: Callable[[], T], repeats: int, budget: float) -> Timed[T]:
    """`timed` after one run and a rest. BLAS restarts its threads after a fork, and they spin for a while."""
    call()
    time.sleep(_SPIN)
    return timed(call, repeats, budget)


def capped(call: Callable[[], T], cap: float, repeats: int = 5, budget: float = 3.0) -> Timed[T] | None:
    """`timed` for a peer with no time limit of its own, in a forked process. None if it passes the cap."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(timed(call, repeats, min(budget, cap / 2))))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(cap) else None
    finally:
        child.kill()
        child.join()


@dataclass
class Peak:
    megabytes: float = 0.0


@contextmanager
def peak_memory(interval: float = 0.02) -> Iterator[Peak]:
    """The largest resident size of this whole process within the block, sampled so as not to slow it."""
    peak, process, done = Peak(), psutil.Process(), threading.Event()

    def sample() -> None:
        peak.megabytes = max(peak.megabytes, process.memory_info().rss / 2**20)

    def watch() -> None:
        while not done.wait(interval):
            sample()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak
    finally:
        sample()
        done.set()
        watcher.join()


def allocated(call: Callable[[], object]) -> float:
    """The peak megabytes that a call allocates through Python and NumPy. Tracing is slow: do not time it."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@dataclass
class Usage:
    calls: int = 0
    seconds: float = 0.0


@contextmanager
def counting(*kinds: type, methods: Sequence[str] = ("apply", "adjoint")) -> Iterator[Usage]:
    """Count and time the products of every operator of these classes. Nested products count once."""
    usage, inside = Usage(), threading.local()

    def wrap(method: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            if getattr(inside, "busy", False):
                return method(*arguments)
            inside.busy, started = True, time.perf_counter()
            try:
                return method(*arguments)
            finally:
                inside.busy = False
                usage.calls += 1
                usage.seconds += time.perf_counter() - started

        return counted

    originals = [(kind, name, getattr(kind, name)) for kind in kinds for name in methods]
    for kind, name, method in originals:
        setattr(kind, name, wrap(method))
    try:
        yield usage
    finally:
        for kind, name, method in originals:
            setattr(kind, name, method)


def hardware(*packages: str) -> str:
    """One line on the machine, and on the versions of NumPy, SciPy and these packages."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or platform.machine()
    memory = psutil.virtual_memory().total / 2**30
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", *packages))
    machine = f"{processor}, {os.cpu_count()} cores, {memory:.0f} GB"
    return f"{machine}; Python {platform.python_version()}, {versions}"


def markdown_table(rows: Sequence[Row], columns: Sequence[str] | None = None) -> str:
    """Floats get three digits, so pass as text whatever needs more."""
    columns = columns or list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(name)) for name in columns] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"


def summary(ratios: Iterable[float]) -> str:
    """For the ratios of a peer's time to ours."""
    found = list(ratios)
    mean = statistics.geometric_mean(found)
    return f"Peer's time over ours: geometric mean {mean:.2f}, worst {min(found):.2f}."


def append_row(path: Path | None, row: Row) -> None:
    """Add a finished row to a JSON-lines file, so that an interrupted run loses nothing."""
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            print(json.dumps(row, default=float), file=file)


def read_rows(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def print_last(rows: Sequence[Row]) -> None:
    """One more line of a Markdown table, with its head before the first."""
    print(*markdown_table(rows[-1:]).splitlines()[2 * (len(rows) > 1) :], sep="\n", flush=True)


def report(rows: Iterable[Row]) -> None:
    """Print each row as it comes, and sum up the column "ratio", which is None for a row that we missed."""
    done = []
    for row in rows:
        done.append(row)
        print_last(done)
    counted = [row["ratio"] for row in done if row["ratio"]]
    print(f"\n{len(counted)} of {len(done)} rows count.", summary(counted) if counted else "")
