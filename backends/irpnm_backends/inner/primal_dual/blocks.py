"""The terms φ(Kx − c) of the primal-dual iteration, each with its multiplier and its penalty σ.

During a round a block holds only the changes since the round began. They shrink as the iteration converges,
and so do their rounding errors, which is why float32 can reach the accuracy of float64.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.blas import daxpy, saxpy

from irpnm_atoms.arrays import Array, PerEntry, is_scalar, norm
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.inner.fused import FusedShrinkage

FIRST_SHARE = 0.3  # of the mean curvature: a first σ, which the first few rounds correct
_LEAST_SHARE = 1e-6  # of its first σ, so that a constraint that was idle for long can still act


def add_multiple(total: Array, factor: float, v: Array) -> None:
    """total += factor·v, in one pass."""
    (saxpy if total.dtype == np.float32 else daxpy)(v, total, a=factor)


def cast(values: PerEntry, dtype: DTypeLike) -> PerEntry:
    return float(values) if is_scalar(values) else values.astype(dtype, copy=False)


class DualBlock(ABC):
    """The penalty of each row is `sigma` times `rows`. `dual` is the multiplier at the round's start."""

    flat = False  # whether the term is linear in this round, so that no step changes its multiplier

    def __init__(self, operator: Operator, offset: PerEntry, dual: Array, sigma: float) -> None:
        self.operator, self.offset, self.dual, self.sigma = operator, offset, dual, sigma
        self.rows: PerEntry = 1.0
        self.least, self.most = sigma * _LEAST_SHARE, np.inf
        self.leash = 0.0, np.inf  # narrower limits, for the next few rounds

    @property
    def penalty(self) -> PerEntry:
        return self.sigma * self.rows

    def tether(self, low: float, high: float) -> None:
        """Keep σ between these multiples of its present value, from the end of the next round."""
        self.leash = low * self.sigma, high * self.sigma

    def begin(self, x: Array, dtype: type, precise: bool) -> None:
        self.dtype, self.precise, self._rows = dtype, precise, cast(self.rows, dtype)
        self._argument, self._scaled = self.operator.apply(x) - self.offset, self.dual / self.penalty
        # The change of dual/penalty is `_factor` times `_turn`, which spares each step a pass.
        self._turn: Array = np.zeros(self.dual.size, dtype)
        self._factor = 1.0
        self._prepare()

    @abstractmethod
    def _prepare(self) -> None: ...

    @abstractmethod
    def respond(self, change: Array) -> Array:
        """The change of dual/penalty that the prox makes of this change of its argument, which it uses up."""

    def push(self, gradient: Array) -> None:
        """Add Kᵀ times the change of the multiplier."""
        turn = self._turn if is_scalar(self._rows) else self._rows * self._turn
        add_multiple(gradient, self.sigma * self._factor, self.operator.adjoint(turn))

    def advance(self, ahead: Array, relaxation: float) -> None:
        """The dual step at the round's first x plus `ahead`."""
        image = self.operator.apply(ahead)
        self._step_at(image, _fresh(image, ahead), relaxation)

    def _step_at(self, image: Array, expendable: bool, relaxation: float) -> None:
        change: Array = image.astype(self.dtype, copy=not expendable)
        add_multiple(change, self._factor, self._turn)
        turn = self.respond(change)
        add_multiple(turn, self._factor * (1 / relaxation - 1), self._turn)
        self._turn, self._factor = turn, relaxation

    def finish(self) -> float:
        """Take the change into the multiplier after a step without relaxation, and return its length."""
        self.dual = self.dual + self.penalty * self._turn.astype(float, copy=False)
        return self.sigma * norm(self._turn if is_scalar(self._rows) else np.sqrt(self._rows) * self._turn)

    @property
    def finite(self) -> bool:
        return math.isfinite(norm(self._turn))


def _fresh(image: Array, argument: Array) -> bool:
    """A map may return its argument, or a view of it."""
    return image.flags.c_contiguous and image.flags.writeable and not np.may_share_memory(image, argument)


class PenaltyBlock(DualBlock):
    def __init__(self, h: Penalty, operator: Operator, offset: PerEntry, dual: Array, sigma: float) -> None:
        super().__init__(operator, offset, dual, sigma)
        self.h = h

    def _prepare(self) -> None:
        dtype = float if self.precise or not self.h.trusted else self.dtype
        self._point, self._base = cast(self._argument + self._scaled, dtype), cast(self._scaled, dtype)
        self._step = cast(1 / self.penalty, dtype)
        self._fused = FusedShrinkage(self.h, self._step, self._point, self._base)

    def respond(self, change: Array) -> Array:
        wide = self._point.dtype != change.dtype
        pulled = self.h.shrinkage(np.add(self._point, change, out=None if wide else change), self._step)
        return np.subtract(pulled, self._base, out=change, casting="same_kind")

    def _step_at(self, image: Array, expendable: bool, relaxation: float) -> None:
        if not self._fused(image, self._turn, self._factor, self._factor * (1 / relaxation - 1)):
            super()._step_at(image, expendable, relaxation)
        self._factor = relaxation

    def step_through(self, moved: Array, fall: Array) -> Array:
        """For an orthogonal K and a penalty that is P: the fall of x, given that of a gradient step."""
        K = self.operator
        image: Array = K.apply(moved - fall).astype(self.dtype, copy=False)
        if not self._fused(image, self._turn):
            self._turn = self.respond(image)
        return np.add(fall, K.adjoint(self._turn), out=fall, casting="same_kind")

    def nearest(self, x: Array) -> Array:
        """The point of dom h that belongs to the multiplier, with exact zeros."""
        return self.h.prox(self.operator.apply(x) - self.offset + self.dual / self.penalty, 1 / self.penalty)


class Parabola(NamedTuple):
    """The slope of a loss at a point, and a curvature for each entry."""

    slope: Array
    curvature: PerEntry


Expansion: TypeAlias = Callable[[Array], Parabola]


def _is_flat(curvature: PerEntry) -> bool:
    return not np.any(curvature)


class LossBlock(DualBlock):
    """A smooth term, stood in for by a separable parabola.

    With an `expansion`, the parabola is renewed every `period` steps, at the block's own estimate of Kx − c.
    """

    def __init__(self, operator: Operator, offset: PerEntry, dual: Array, sigma: float) -> None:
        super().__init__(operator, offset, dual, sigma)
        self.expansion: Expansion | None = None
        self.period, self._age = 1.0, 0

    def fit(self, centre: Array, parabola: Parabola) -> None:
        self._centre, self.parabola = centre, parabola

    def _prepare(self) -> None:
        slope, curvature = self.parabola
        self.most = max(float(np.max(curvature)), self.least)
        self.flat = bool(_is_flat(curvature)) and (self.expansion is None or self.period == math.inf)
        if self.flat:
            self.dual = slope
            return
        total = curvature + self.sigma
        level = slope + curvature * (self._argument + self._scaled - self._centre)
        self._gain, self._bias = (
            cast(curvature / total, self.dtype),
            cast(level / total - self._scaled, self.dtype),
        )
        if self.expansion is not None:
            dtype = float if self.precise else self.dtype
            self._origin, self._base = cast(self._argument, dtype), cast(self._scaled, dtype)

    def respond(self, change: Array) -> Array:
        self._age += 1
        expansion = self.expansion if self._age >= self.period else None
        turn = np.multiply(self._gain, change, out=None if expansion else change)
        turn += self._bias
        if expansion:
            self._renew(expansion, np.subtract(change, turn, out=change))
        return turn

    def _renew(self, expansion: Expansion, away: Array) -> None:
        self._age, self._centre = 0, self._origin + away
        slope, curvature = self.parabola = expansion(self._centre)
        self._gain = gain = cast(curvature / (curvature + self.sigma), self.dtype)
        mismatch = cast(slope * (1 / self.sigma) - self._base, self.dtype)
        self._bias = mismatch - gain * (mismatch + away)
