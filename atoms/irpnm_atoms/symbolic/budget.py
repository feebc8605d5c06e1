"""A time limit for symbolic work that holds in any thread, where signals would not."""

import inspect
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")
_CALLS_BETWEEN_LOOKS = 500


class _OutOfTime(BaseException):
    """Not an Exception, which SymPy would catch."""


def attempt(work: Callable[[], T], fallback: T, seconds: float = 0.3) -> T:
    """The result of `work`, or the fallback if it fails or takes more processor time than it is given."""
    deadline, calls = time.thread_time() + seconds, 0

    def watch(frame: FrameType, event: str, argument: Any) -> None:
        nonlocal calls
        calls += 1
        if calls >= _CALLS_BETWEEN_LOOKS and _can_raise_in(frame):
            calls = 0
            if time.thread_time() > deadline and not _importing(frame):
                raise _OutOfTime

    previous = sys.gettrace()
    sys.settrace(watch)
    try:
        return work()
    except (_OutOfTime, Exception):  # SymPy gives up with errors of many kinds
        return fallback
    finally:
        sys.settrace(previous)


def _can_raise_in(frame: FrameType) -> bool:
    """Python swallows errors in finalisers and in generators that it is closing."""
    in_sympy = frame.f_globals.get("__name__", "").startswith("sympy.")
    return in_sympy and not frame.f_code.co_flags & inspect.CO_GENERATOR


def _importing(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_code.co_name != "attempt":
        if frame.f_code.co_name == "<module>":
            return True
        frame = frame.f_back
    return False
