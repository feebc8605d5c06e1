"""Finding the loosest tolerance at which a peer is accurate, in few runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks import common

TOLERANCES = np.logspace(-1, -12, 12)
_SHORT = 0.3  # seconds; a shorter run is timed again


class Found(NamedTuple):
    """The run at `TOLERANCES[place]`. Unless it has `reached` the accuracy, its time is a lower bound."""

    seconds: float
    reached: bool
    place: int
    solution: np.ndarray | None = None


def loosest(
    solve: Callable[[float], np.ndarray],
    accurate: Callable[[np.ndarray], bool],
    guess: int,
    limit: float,
    forked: bool = False,
) -> Found:
    """Walks from the place `guess`, trusting that a tighter one is slower and no less accurate.

    A run that takes longer than `limit` ends the walk towards tighter ones. Only a `forked` one is cut short.
    """

    def attempt(place: int) -> Found:
        def call() -> np.ndarray:
            return solve(TOLERANCES[place])

        # A forked process is slow to start, and its first writes to memory are slow too.
        run = common.capped(call, 1.2 * limit + 0.05, repeats=1) if forked else common.timed(call, 1)
        if run is None:
            return Found(limit, False, place)
        return Found(run.seconds, accurate(run.value), place, run.value)

    def too_loose(found: Found) -> bool:
        return not found.reached and found.solution is not None and (forked or found.seconds < limit)

    found = attempt(guess)
    if too_loose(found):
        while too_loose(found) and found.place + 1 < TOLERANCES.size:
            found = attempt(found.place + 1)
    else:
        while found.place and not too_loose(looser := attempt(found.place - 1)):
            if found.reached and not looser.reached:
                break
            found = looser
    if found.reached and found.seconds < _SHORT:
        again = common.warmed(lambda: solve(TOLERANCES[found.place]), 15, _SHORT)
        return found._replace(seconds=min(found.seconds, again.seconds))
    return found
