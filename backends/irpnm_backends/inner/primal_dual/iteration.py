"""A relaxed, preconditioned primal-dual iteration (Chambolle and Pock) on a sum of terms φₖ(Kₖx − cₖ).

One step is x⁺ = x − P⁻¹ Σ Kₖᵀyₖ, then yₖ⁺ = prox of σₖφₖ* at yₖ + σₖ(Kₖ(2x⁺ − x) − cₖ), for P ⪰ Σ σₖKₖᵀKₖ.
Where P is that sum itself, this is the alternating direction method of multipliers.
"""

from __future__ import annotations

import math

import numpy as np

from irpnm_atoms import loops
from irpnm_atoms.arrays import Array, PerEntry, is_scalar, norm, per_entry
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.merge import is_zero
from irpnm_backends.form.canonical import Point, Term
from irpnm_backends.form.monitor import Monitor, Multipliers
from irpnm_backends.form.scales import Units, squared_rows, valid_metric
from irpnm_backends.inner.primal_dual.blocks import (
    FIRST_SHARE,
    DualBlock,
    LossBlock,
    PenaltyBlock,
    add_multiple,
    cast,
)
from irpnm_backends.inner.primal_dual.losses import Losses
from irpnm_backends.linalg.loose import Loose, unread
from irpnm_backends.linalg.majorants import Majorant
from irpnm_backends.linalg.precision import fits_single

_RELAXATION = 1.8  # nearly doubles the rate, and leaves room below the limit of 2
_UNEVEN_ROWS = 16.0  # the ratio of squared lengths from which each row gets a penalty of its own
_NEGLIGIBLE = 1e-4  # a regularisation below this share of P may lag by a round
_DAMPING = 1.4  # times the ratio of the distances; 2 is critical for one mode, but faster ones add to it
_FEWEST_LOOSE, _MOST_LOOSE = 8, 1000  # unknowns in one dense correction; fewer hide no flat direction
_UNSTABLE = 1.05  # a curvature this far above its bound makes relaxed steps grow
_SETTLING = 700  # steps before which an average would only lag
_LARGEST_CHANGE = 2.0  # of a σ in one round


class Average:
    """Of the states at the ends of rounds."""

    def __init__(self) -> None:
        self.steps = 0
        self._sums: list[Array] = []

    def add(self, state: list[Array], steps: int) -> None:
        self._sums = self._sums or [np.zeros(part.size) for part in state]
        for total, part in zip(self._sums, state, strict=True):
            add_multiple(total, steps, part)
        self.steps += steps

    def state(self) -> list[Array]:
        return [total / self.steps for total in self._sums]


class PDHG:
    """Runs in rounds, between which the σ are balanced and the changes are added up in float64.

    If P is diagonal in x, the prox of g is taken in the step for x. Otherwise g is a block like the rest.
    """

    def __init__(self, point: Point, multipliers: Multipliers, scales: Units, single_precision: bool) -> None:
        self.problem = problem = point.problem
        self.x, self.steps = point.x, 0
        self.losses = Losses(point)
        rows = zip(problem.coupled, multipliers, scales.penalties, strict=True)
        self.coupled = [_coupled_block(term, y, sigma) for term, y, sigma in rows]
        self.blocks: list[DualBlock] = [*self.losses.blocks, *self.coupled]
        length = scales.magnitude / math.sqrt(float(np.sum(scales.diagonal)))
        sizes = [length**2, *(block.sigma for block in self.blocks), *(b.sigma * length for b in self.blocks)]
        self.dtype = np.float32 if single_precision and all(map(fits_single, sizes)) else np.float64
        maps = [algebra.scale(block.operator, block.rows**0.5) for block in self.blocks]
        self._entries = sum(K.entries for K in maps if K.explicit and K.sparse)
        h, W = problem.g.in_basis() or (problem.g, Selection(problem.size))
        self.majorant = Majorant(maps, self.dtype, None if is_zero(h) else W)
        self.g: PenaltyBlock | None = None
        self._absorbed: PenaltyBlock | None = None
        if not is_zero(h):
            self.g = PenaltyBlock(
                h, W, 0.0, np.zeros(problem.size), FIRST_SHARE * float(np.mean(scales.diagonal))
            )
            if self.majorant.basis is None:
                self._absorbed = self.g
            else:
                self.blocks.append(self.g)
                self.majorant.add_identity(problem.size)
        held = self.g is not None or not self.coupled
        self._unheld = np.zeros(0, int) if held else unread([block.operator for block in self.coupled])
        self.regularisation: tuple[PerEntry, Array] = 0.0, self.x  # ½‖x − centre‖² in this diagonal norm
        self.average = Average()
        self.stationarity = math.inf  # its error at the last verdict
        self.next_swing = 0  # the steps before which the σ are not swung
        self.precise = False  # whether proxes and slopes need float64, though the maps do not
        # Going on from one of these needs no jump, which would spoil the multipliers of stiff losses.
        self.offered = [point.x]

    def estimate(self) -> tuple[Array, Multipliers]:
        """A point of dom g, and the multipliers of the coupled terms."""
        x = self.x if self.g is None else self.g.operator.adjoint(self.g.nearest(self.x))
        self.offered = [x]
        return x, tuple(block.dual for block in self.coupled)

    def jump(self, point: Point) -> None:
        """Go on from a point that a step from elsewhere has found."""
        self.x, self.offered = point.x, [point.x]
        self.average = Average()
        self.losses.follow(point)
        for block in self.losses.blocks:
            block.dual = block.parabola.slope
        if self.g is not None and not self.coupled:
            self.g.dual = -self.g.operator.apply(point.gradient)

    @property
    def state(self) -> list[Array]:
        """x and the multipliers, none of which is ever written into."""
        return [self.x, *(block.dual for block in self._all_blocks())]

    @state.setter
    def state(self, parts: list[Array]) -> None:
        self.x, *duals = parts
        for block, dual in zip(self._all_blocks(), duals, strict=True):
            block.dual = dual

    def run(self, steps: int, monitor: Monitor) -> bool:
        """One round. False if it overflowed, and is lost."""
        with loops.iterating(self.x.size, self.steps, self._entries):
            return self._round(steps, monitor)

    def _round(self, steps: int, monitor: Monitor) -> bool:
        shift, majorant, absorbed = self.regularisation[0], self.majorant, self._absorbed
        start = cast(self._begin(), self.dtype)
        matters = np.max(shift) > _NEGLIGIBLE * np.min(majorant.diagonal)
        shift, moved = cast(shift, self.dtype), np.zeros(self.x.size, self.dtype)
        blocks = [block for block in self.blocks if not block.flat]
        for step in range(steps):
            monitor.tick()
            # Relaxation leaves the stiff modes ringing, and a plain last step wipes them out.
            relaxation = _RELAXATION if step < steps - 1 else 1.0
            gradient = start + shift * moved if matters else start.copy()
            for block in blocks if step else ():  # no multiplier has changed before the first step
                block.push(gradient)
            fall = majorant.solve(gradient)
            if absorbed is not None:
                fall = absorbed.step_through(moved, fall)
            add_multiple(moved, -2.0, fall)
            for block in blocks:
                block.advance(moved, relaxation)
            add_multiple(moved, 2 - relaxation, fall)
        self.steps += steps
        if not (math.isfinite(norm(moved)) and all(block.finite for block in self.blocks)):
            return False
        if not self._majorised(fall, gradient):  # the round has blown a mode up, and is dropped
            return True
        self._finish(moved)
        if self.steps > _SETTLING:
            self.average.add(self.state, steps)
        return True

    def _begin(self) -> Array:
        """Returns the gradient of the Lagrangian."""
        shift, centre = self.regularisation
        self._loosen()
        self.majorant.weigh([block.sigma for block in self.blocks], shift, self._valid)
        if self._absorbed is not None:
            self._absorbed.sigma, self._absorbed.rows = 1.0, self.majorant.diagonal
        self.losses.pace(self.steps, self.x)
        gradient = shift * (self.x - centre)
        if self.problem.linear is not None:
            gradient += self.problem.linear
        for block in self._all_blocks():
            block.begin(self.x, self.dtype, self.precise)
            gradient += block.operator.adjoint(block.dual)
        return gradient

    def _all_blocks(self) -> list[DualBlock]:
        return self.blocks if self._absorbed is None else [*self.blocks, self._absorbed]

    def _valid(self, diagonal: Array) -> PerEntry:
        return valid_metric(diagonal, self.problem.g)

    def _majorised(self, fall: Array, gradient: Array) -> bool:
        majorant = self.majorant
        if majorant.proven:
            return True
        if self._absorbed is None:
            bounded = float(fall @ gradient)
        else:
            bounded = float(fall @ (majorant.diagonal * fall))
        images = ((block, block.operator.apply(fall)) for block in self.blocks)
        actual = sum(block.sigma * float(image @ (block.rows * image)) for block, image in images)
        ratio = actual / bounded if bounded > 0 else 0.0
        majorant.correct(ratio)
        return ratio < _UNSTABLE

    def _loosen(self) -> None:
        """Once the steps have cost as much as the correction will."""
        index, mapped = self._unheld, [block.operator for block in self.losses.blocks]
        if mapped and _FEWEST_LOOSE <= index.size <= min(self.steps, _MOST_LOOSE):
            self.majorant.loose = Loose(mapped, index, self.dtype)
            self._unheld = index[:0]

    def _finish(self, moved: Array) -> None:
        """Move each σ towards the ratio of the distances that its multiplier and x have travelled."""
        self.x = self.x + moved
        if self._absorbed is not None:
            self._absorbed.finish()
        for block, square in zip(self.blocks, self.majorant.squares(moved), strict=True):
            turned = block.finish() * (_DAMPING if isinstance(block, LossBlock) else 1.0)
            wanted = turned / square**0.5 if square else math.inf if turned else block.sigma
            change = min(max((wanted / block.sigma) ** 0.5, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
            low, high = block.leash
            block.sigma = min(max(min(max(change * block.sigma, low), high), block.least), block.most)


def _coupled_block(term: Term, y: Array, penalties: PerEntry) -> PenaltyBlock:
    block = PenaltyBlock(term.function, term.operator, term.offset, y, float(np.mean(penalties)))
    if term.operator.grid is None:
        lengths = squared_rows(term.operator, np.ones(term.operator.shape[1]))
        rows = 1 / valid_metric(per_entry(lengths, y.size), term.function)
        if not is_scalar(rows) and rows.max() > _UNEVEN_ROWS * rows.min():
            block.rows = rows / rows.mean()
    return block
