"""An atom's value, derivative, prox and conjugate, side by side."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import ModelError
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.global_prox import GlobalProx
from irpnm_model.custom.checking import as_term
from irpnm_model.plots.figure import new_axes

_POINTS = 601
_JUMP = 8  # a rise that is this many times those on both sides of it is a jump


def plot_atom(
    atom: Any,
    /,
    *,
    interval: tuple[float, float] = (-3, 3),
    step: float = 1.0,
    axes: Any = None,
    **constants: Any,
) -> Any:
    """Draw an atom's value, derivative, prox and conjugate, and return the four Matplotlib axes.

    Nothing is drawn where a value is infinite, and a jump is a dotted line. An atom of several entries is
    drawn along the first, with the others at zero.

    Args:
        atom: Any atom that `check_atom` takes.
        interval: The range of the horizontal axes.
        step: The step of the prox.
        axes: Four axes to draw on, such as those that an earlier call returned.
        **constants: The atom's constants.
    """
    if not (interval[0] < interval[1] and step > 0):
        raise ModelError(f"interval must rise and step must be positive, but they are {interval} and {step}.")
    term = as_term(atom, None, constants, first=[(1,)])
    function: Any = term.function()
    first = np.eye(1, function.size)[0]

    def along(method: Callable[[Array], Any], points: Array) -> Array:
        return np.array([np.ravel(method(point * first))[0] for point in points])

    def values_at(points: Array) -> Array:
        costs = repeated(points).entry_costs(points) if at_once else None
        return along(function.value, points) if costs is None else costs

    def repeated(points: Array) -> Penalty:
        return function.take(np.zeros(points.size, dtype=int))

    at_once = isinstance(function, GlobalProx) and function.size == 1  # each call of such a prox is dear
    u = np.linspace(*interval, _POINTS).round(12 - int(math.log10(interval[1] - interval[0])))
    exact = isinstance(function, Penalty) and function.has_prox
    with np.errstate(all="ignore"):
        values = values_at(u)
        slopes = np.where(_jumps(values), np.nan, np.diff(values) / np.diff(u))
        # Where the atom has no prox or conjugate of its own, both come from a search over a grid.
        far = np.geomspace(1.02, 1e6, 300) * np.abs(u).max()
        grid = np.concatenate([-far[::-1], np.linspace(-far[0], far[0], 4 * _POINTS + 1).round(12), far])
        heights = values_at(grid)
        if exact and (not function.weakly_convex or step * np.max(function.weak_convexity) < 1):
            prox = repeated(u).prox(u, step) if at_once else along(lambda v: function.prox(v, step), u)
        else:
            prox = grid[np.argmin(heights + (grid - u[:, None]) ** 2 / (2 * step), axis=1)]
        if exact and function.convex:
            conjugate = along(function.conjugate, u)
        else:
            gains = u[:, None] * grid - heights
            conjugate = gains.max(axis=1)
            conjugate[conjugate > gains[:, 20:-20].max(axis=1) + 1e-3] = np.inf

    axes = new_axes(4, (12, 3)) if axes is None else axes
    curves = (u, values), ((u[1:] + u[:-1]) / 2, slopes), (u, prox), (u, conjugate)
    titles = "value", "derivative", f"prox with step {step:g}", "conjugate"
    label = ", ".join(
        [term.name, *(f"{name}={c:g}" for name, c in constants.items() if isinstance(c, int | float))]
    )
    for ax, (x, y), title, letter in zip(axes, curves, titles, "uuvy", strict=True):
        _draw(ax, x, np.where(np.isfinite(y), y, np.nan), label, breaks=title != "derivative")
        ax.set(title=title, xlabel=letter, xlim=interval)
        ax.grid(True, alpha=0.3)
    axes[0].legend(loc="upper center")
    return axes


def _jumps(y: Array) -> Array:
    """A mask of the gaps between points across which a curve jumps, to a lone point or to another branch."""
    rises = np.pad(np.nan_to_num(np.abs(np.diff(y)), posinf=0.0), 2, mode="reflect")
    left, right = np.minimum(rises[:-4], rises[1:-3]), np.minimum(rises[3:-1], rises[4:])
    return rises[2:-2] > _JUMP * np.maximum(left, right) + 1e-2 * np.ptp(np.append(y[np.isfinite(y)], 0.0))


def _draw(ax: Any, x: Array, y: Array, label: str, breaks: bool) -> None:
    """One line with a gap at each jump, a dotted one across it, and a dot for each lone point."""
    jumps = np.flatnonzero(_jumps(y) & breaks)
    broken_x, broken_y = np.insert(x, jumps + 1, x[jumps]), np.insert(y, jumps + 1, np.nan)
    known = np.pad(np.isfinite(broken_y), 1)
    lone = known[1:-1] & ~known[:-2] & ~known[2:]
    (line,) = ax.plot(
        broken_x, broken_y, marker="o" if lone.any() else "", markevery=lone.tolist(), label=label
    )
    if jumps.size:
        ax.vlines((x[jumps] + x[jumps + 1]) / 2, y[jumps], y[jumps + 1], line.get_color(), "dotted")
