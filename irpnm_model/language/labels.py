"""pandas labels. Entries are matched by position, so labels in different orders are refused."""

from typing import Any, TypeAlias

from irpnm_atoms.errors import ModelError
from irpnm_model.language.data import comes_from

Labels: TypeAlias = tuple[Any, ...]  # a pandas Index or None for each of the last axes; () if none has any


def labels_of(value: Any) -> Labels:
    return tuple(value.axes) if hasattr(value, "axes") and comes_from(value, "pandas") else ()


def along(labels: Labels, axis: int) -> Any:
    """The labels of an axis, counted from the end."""
    return labels[axis] if len(labels) >= -axis else None


def require_same_order(first: Any, second: Any) -> None:
    if first is None or second is None or len(first) != len(second) or first.equals(second):
        return
    shared_first, shared_second = first[first.isin(second)], second[second.isin(first)]
    if len(shared_first) == len(shared_second) and not shared_first.equals(shared_second):
        at = next(i for i, (a, b) in enumerate(zip(first, second, strict=True)) if a != b)
        raise ModelError(
            f"Two pandas objects have their index labels in different orders: position {at} is "
            f"{first[at]!r} in one and {second[at]!r} in the other. Entries are matched by position, so "
            "align them first (b.loc[A.index]), or drop the labels with .to_numpy() if the order is right."
        )


def combine(first: Labels, second: Labels) -> Labels:
    """The labels of an entrywise result."""
    if not first or not second:
        return first or second
    joined = []
    for axis in range(-max(len(first), len(second)), 0):
        one, other = along(first, axis), along(second, axis)
        require_same_order(one, other)
        joined.append(other if one is None else one)
    return tuple(joined)
