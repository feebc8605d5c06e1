"""The labels of pandas and xarray. Entries are matched by position, so different orders are refused."""

import sys
from typing import Any, NoReturn, TypeAlias

import numpy as np

from irpnm_atoms.errors import ModelError
from irpnm_model.language.data import comes_from

Labels: TypeAlias = tuple[Any, ...]  # a pandas Index or None for each of the last axes; () if none has any


class Dimension(str):
    """As the name of an Index, it marks an xarray dimension, which xarray would match by that name."""


class XarrayGuard:
    """An attribute `dims` that does not exist.

    xarray never hands an operator over, and would wrap an expression as if it were numbers. But it first
    asks its right operand for `dims`, which is the moment to say what to write.
    """

    def __get__(self, instance: Any, owner: Any = None) -> NoReturn:
        if instance is not None and sys._getframe(1).f_globals.get("__name__", "").startswith("xarray."):
            raise ModelError(
                "An xarray object cannot stand on the left of an operator, because xarray does not hand the "
                "operation over. Put the expression first, or wrap a in im.Parameter(value=a)."
            )
        raise AttributeError("dims")


def labels_of(value: Any) -> Labels:
    if hasattr(value, "axes") and comes_from(value, "pandas"):
        return tuple(value.axes)
    if hasattr(value, "dims") and hasattr(value, "shape") and comes_from(value, "xarray"):
        return tuple(
            _dimension(value, name, size) for name, size in zip(value.dims, value.shape, strict=True)
        )
    return ()


def _dimension(array: Any, name: Any, size: int) -> Any:
    index = getattr(array, "indexes", {}).get(name)
    if index is not None and index.nlevels > 1:
        return index
    # NaNs agree with any order, so they can carry the name of a dimension without coordinates.
    index = sys.modules["pandas"].Index(np.full(size, np.nan)) if index is None else index
    return index.rename(Dimension(name))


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
            f"Two pieces of data have their labels in different orders: position {at} is "
            f"{first[at]!r} in one and {second[at]!r} in the other. Entries are matched by position, so "
            "align them first (b.loc[A.index], or b.reindex_like(a) in xarray), or drop the labels with "
            ".to_numpy() if the order is right."
        )


def _blank(index: Any) -> bool:
    return isinstance(index.name, Dimension) and index.hasnans


def _require_same_dimensions(first: Labels, second: Labels) -> None:
    names = [[getattr(index, "name", None) for index in reversed(labels)] for labels in (first, second)]
    places = [{name: at for at, name in enumerate(side) if isinstance(name, Dimension)} for side in names]
    for name in sorted(places[0].keys() & places[1].keys()):
        if places[0][name] != places[1][name]:
            raise ModelError(
                f"Two xarray objects have the dimension {name!r} on different axes. Axes are matched by "
                "position, as in NumPy, so give both the same dimensions first (b.broadcast_like(a))."
            )


def combine(first: Labels, second: Labels) -> Labels:
    """The labels of an entrywise result."""
    if not first or not second:
        return first or second
    _require_same_dimensions(first, second)
    joined = []
    for axis in range(-max(len(first), len(second)), 0):
        one, other = along(first, axis), along(second, axis)
        require_same_order(one, other)
        joined.append(other if one is None or (other is not None and _blank(one)) else one)
    return tuple(joined)
