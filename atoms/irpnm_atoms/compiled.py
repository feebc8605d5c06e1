"""Compiles loops with Numba. Importing it is slow, so only modules that are loaded on use do so."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)  # type: ignore[call-overload]
    except RuntimeError:  # no folder can hold the cache
        return numba.njit(**options)(function)  # type: ignore[call-overload]
