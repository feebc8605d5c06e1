"""Very many roots of one increasing function: interpolated from a table, then polished by one Newton step."""

from collections.abc import Callable

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.roots import Equation

TABULATED_SIZE = 4000
_CELL_BITS = 6  # each doubling of the target is cut into 2⁶ cells
_SHIFT = 52 - _CELL_BITS
_DOUBLINGS = 40
_HEADROOM = 3


class RootTable:
    """Cubics in a target's distance from `base`, the function's value at `anchor`.

    The leading bits of that distance, as a float, number its cell, so that no search is needed.
    """

    def __init__(
        self, equation: Equation, search: Callable[[Array], Array], targets: Array, anchor: float, base: float
    ) -> None:
        self.anchor, self.base, self.sign = anchor, base, float(np.sign(targets[0] - base))
        self.top = self._farthest(targets) * 2.0**_HEADROOM
        last = int(np.float64(self.top).view(np.int64)) >> _SHIFT
        self.first = max(last - (_DOUBLINGS << _CELL_BITS), 1)
        self.nodes = (np.arange(self.first, max(last, self.first) + 2) << _SHIFT).view(np.float64)
        roots = search(base + self.sign * self.nodes)
        slopes, widths = self.sign / equation(roots, slice(None))[1], np.diff(self.nodes)
        chords = np.diff(roots) / widths
        cubic = (slopes[:-1] + slopes[1:] - 2 * chords) / widths
        self.powers = cubic / widths, (chords - slopes[:-1]) / widths - cubic, slopes[:-1], roots[:-1]

    def _farthest(self, targets: Array) -> float:
        return abs(float(targets.max() if self.sign > 0 else targets.min()) - self.base)

    def covers(self, targets: Array) -> bool:
        return self.top * 2.0 ** (-3 * _HEADROOM) <= self._farthest(targets) <= self.top

    def roots(self, targets: Array, equation: Equation, search: Callable[[Array], Array]) -> Array:
        """Exact to rounding: wherever the Newton step is not tiny, `search` takes over."""
        distance = targets - self.base if self.sign > 0 else self.base - targets
        cell = distance.view(np.int64) >> _SHIFT
        cell -= self.first
        distance -= self.nodes.take(cell, mode="clip")
        x = self.powers[0].take(cell, mode="clip")
        for coefficients in self.powers[1:]:
            x *= distance
            x += coefficients.take(cell, mode="clip")
        value, slope = equation(x, slice(None))
        step = value - targets
        step /= slope
        x -= step
        trusted = np.abs(step, out=step) <= (1e-8 * self.sign) * (x - self.anchor if self.anchor else x)
        trusted &= cell >= 0
        if not trusted.all():
            doubtful = np.flatnonzero(~trusted)
            x[doubtful] = search(targets[doubtful])
        return x
