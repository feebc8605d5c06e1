"""Newton's method on the entries that an entrywise penalty leaves free, by factorising their columns."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from irpnm_atoms.arrays import Array, Explicit, collapse, dense
from irpnm_atoms.maps.base import scale_rows
from irpnm_atoms.symmetric import Diagonal, Symmetric
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.line import objective
from irpnm_backends.linalg.cholesky import Cholesky
from irpnm_backends.newton.thresholding.moves import no_higher

_RIDGE = 1e-11  # relative to the diagonal; it lets dependent columns be factorised
_EXACT_HALVINGS, _SAFE_HALVINGS = 2, 25


def weighted(hessian: Symmetric, columns: Explicit) -> Explicit:
    if isinstance(hessian, Diagonal):
        return scale_rows(columns, collapse(hessian.values))
    return np.array([hessian.apply(column) for column in dense(columns).T]).T


class Support:
    """The model as a function of the entries in `index`."""

    def __init__(self, problem: Canonical, index: Array) -> None:
        self.problem, self.index = problem, index
        self.blocks = [term.operator.columns(index) for term in problem.smooth]
        self._gram: Array | None = None

    def moved(self, point: Point, x: Array) -> Point:
        """The point at an x that differs from this one's in these entries alone."""
        new, change = self.problem.at(x), x[self.index] - point.x[self.index]
        new.arguments = [u + block @ change for u, block in zip(point.arguments, self.blocks, strict=True)]
        return new

    @cached_property
    def _linear(self) -> Array:
        return np.zeros(self.index.size) if self.problem.linear is None else self.problem.linear[self.index]

    def gradient(self, point: Point) -> Array:
        return sum(
            (slope @ block for slope, block in zip(point.slopes, self.blocks, strict=True)), self._linear
        )

    def hessians(self, point: Point, safe: bool) -> list[Symmetric]:
        """The safe ones are positive where a loss flattens or bends down, as in reweighted least squares."""
        found = list(point.hessians)
        for number, (term, u) in enumerate(zip(self.problem.smooth, point.arguments, strict=True)):
            function = term.function
            if safe and isinstance(own := found[number], Diagonal) and not function.quadratic:
                found[number] = Diagonal(np.maximum(own.values, function.typical_curvature(u)))
            elif safe and not function.convex:
                found[number] = own.map_eigenvalues(np.abs)
        return found

    def factor(self, point: Point, free: Array, bends: Array, safe: bool) -> Cholesky | None:
        """Of ∇²F on the `free` ones of these entries, where g has the curvatures `bends`."""
        gram = self._gram
        if gram is None:
            pairs = zip(self.blocks, self.hessians(point, safe), strict=True)
            gram = sum((dense(B.T @ weighted(D, B)) for B, D in pairs), np.zeros((free.size, free.size)))
            self._gram = gram if self.problem.convex_quadratic else None
        matrix = gram.copy() if free.all() else gram[free][:, free]
        diagonal = matrix.diagonal()
        added = np.maximum(bends, _RIDGE * np.where(diagonal > 0, diagonal, 1.0)) if safe else bends
        matrix.flat[:: len(matrix) + 1] += added
        try:
            return Cholesky(matrix)
        except np.linalg.LinAlgError:
            return None

    def refit(self, point: Point, steps: int, negligible: float) -> Point:
        """Up to this many Newton steps, and fewer once one gains a negligible amount."""
        for _ in range(steps):
            previous, (point, finished) = point, self._newton_step(point)
            if finished or previous.fun - point.fun <= negligible:
                break
        return point

    def _newton_step(self, point: Point) -> tuple[Point, bool]:
        """The next point, and whether it is known to be the minimiser."""
        slopes, bends = self._expansion(point.x)
        free = np.isfinite(bends)
        if not free.any() or not np.isfinite(point.f):
            return point, True
        rising, bends = slopes[free] != 0, bends[free]
        gradient = self.gradient(point)[free] + slopes[free]
        for safe in False, True:
            if (factor := self.factor(point, free, bends, safe)) is None:
                continue
            direction = -factor.solve(gradient)
            for count, x in enumerate(self._trials(point.x, self.index[free], direction, rising, safe)):
                trial = self.moved(point, x)
                if objective(trial) < point.fun or (count == 0 and no_higher(trial, point)):
                    flat = not (count or safe or rising.any()) and self.problem.quadratic
                    return trial, flat and not self._expansion(x)[0][
                        free
                    ].any() and self.problem.g.full_domain
        return point, True

    def _expansion(self, x: Array) -> tuple[Array, Array]:
        expansion = self.problem.g.expansion(x)
        assert expansion is not None
        return expansion[0][self.index], expansion[1][self.index]

    def _trials(self, x: Array, index: Array, direction: Array, rising: Array, safe: bool) -> Iterator[Array]:
        """Ever shorter steps. An entry that would cross the kink at zero stays on it."""
        old = x[index]
        reach = np.where(rising & (old * direction < 0), -old / direction, np.inf)
        lengths = 0.5 ** np.arange(1 + (_SAFE_HALVINGS if safe else _EXACT_HALVINGS))
        if (first := reach.min()) < 1:
            lengths = np.concatenate([lengths[lengths > first][:3], first * lengths])
        for length in lengths:
            trial = x.copy()
            trial[index] = np.where(reach <= length, 0.0, old + length * direction)
            yield self.problem.g.project(trial)
