"""Sharing one costly computation between a prox and its Jacobian at the same point."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from irpnm_atoms.arrays import Array

T = TypeVar("T")


class LastResult(Generic[T]):
    """A function of an array and some numbers that remembers its latest result, which callers only read."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.function = function
        self._last: tuple[Array, tuple[float, ...], T] | None = None

    def __call__(self, v: Array, *numbers: float) -> T:
        last = self._last  # read once, as another thread may replace it
        if last is None or last[1] != numbers or not np.array_equal(last[0], v):
            self._last = last = v.copy(), numbers, self.function(v, *numbers)
        return last[2]

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "_last": None}
