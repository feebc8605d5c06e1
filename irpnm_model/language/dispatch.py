"""The table from NumPy's functions and Python's operators to what they build from expressions.

`Expression` only looks operations up here. The modules that define nodes fill the table, so they can
import `Expression` while it imports none of them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

RULES: dict[Any, Callable[..., Any]] = {}


def implements(*functions: Any) -> Callable[[F], F]:
    """Makes the decorated function the meaning of these functions on expressions."""

    def register(rule: F) -> F:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register
