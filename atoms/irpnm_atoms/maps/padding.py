"""The continuation of an array past its edges, and its adjoint."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, Shape

BOUNDARIES = ("reflect", "wrap", "constant")


class Padding:
    """`numpy.pad` by (before, after) entries along each axis. "reflect" repeats the edge entry."""

    def __init__(self, shape: Shape, widths: Sequence[tuple[int, int]], boundary: str) -> None:
        self.shape = tuple(size + sum(pair) for size, pair in zip(shape, widths, strict=True))
        self._inside = tuple(slice(low, low + size) for size, (low, _) in zip(shape, widths, strict=True))
        self._sources: list[Array] = []
        self._copies: list[tuple[int, slice, Array]] = []  # along an axis, entries outside and their sources
        for axis, (size, (low, high)) in enumerate(zip(shape, widths, strict=True)):
            source = np.arange(-low, size + high)
            if boundary == "wrap":
                source %= size
            elif boundary == "reflect":
                source %= 2 * size
                source = np.minimum(source, 2 * size - 1 - source)
            self._sources.append(source)
            # No run is longer than the axis, and none crosses a mirror, so that its sources are distinct.
            runs = [slice(max(end - size, 0), end) for end in range(low, 0, -size)]
            ends = source.size
            runs += [slice(start, min(start + size, ends)) for start in range(low + size, ends, size)]
            self._copies += [(axis, run, low + source[run]) for run in runs if boundary != "constant"]

    def matrices(self) -> list[Explicit]:
        """One for each axis."""
        found = []
        for source, inside in zip(self._sources, self._inside, strict=True):
            size = inside.stop - inside.start
            rows = np.flatnonzero((source >= 0) & (source < size))
            found.append(sp.csr_array((np.ones(rows.size), (rows, source[rows])), shape=(source.size, size)))
        return found

    def fill(self, padded: Array, array: Array) -> None:
        """Write the continued array into the first corner of an array of zeros."""
        padded[self._inside] = array
        for axis, run, source in self._copies:
            view = padded.swapaxes(0, axis)
            view[run] = view[source]

    def fold(self, padded: Array) -> Array:
        """The adjoint of `fill`, which writes into its argument."""
        for axis, run, source in reversed(self._copies):
            view = padded.swapaxes(0, axis)
            view[source] += view[run]
        return padded[self._inside]
