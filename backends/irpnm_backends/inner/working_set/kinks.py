"""Newton points that respect the kinks of g, from one Cholesky factor.

A prox with a long step, of a point shifted by as long a multiple of its subgradient, leaves the point alone
until it crosses a kink, and from then on returns the kink. That finds kinks without knowing the penalty.
"""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.linalg.cholesky import Cholesky

_LONG = 1e6
_TINY = 1e-300


def entrywise(factor: Cholesky, start: Array, move: Array, g: Penalty, pull: Array, step: Array) -> Array:
    """Walk along the Newton move. An entry that reaches a kink stays there, and the rest turn to the
    minimiser that is left, so the model falls all the way. `pull` is the subgradient times the step."""
    long_step, centre = _LONG * step, start + _LONG * pull
    # Much further, and the prox would come out on the other side of a kink.
    reach = np.abs(start) + np.where(pull == 0, 4 * np.abs(move), 0.5 * _LONG * np.abs(pull))
    low, high = (
        np.where(g.jacobian(far, long_step).support(), none, g.prox(far, long_step))
        for far, none in ((centre - reach, -np.inf), (centre + reach, np.inf))
    )
    position, inverse = start.copy(), _Inverse(factor)
    held, values = [], []
    turns = np.empty((start.size, start.size))
    for count in range(start.size):
        urgency = np.abs(move) / np.maximum(np.where(move > 0, high - position, position - low), _TINY)
        first = int(urgency.argmax())
        if not urgency[first] > 1:
            position += move
            break
        position += move / urgency[first]
        held.append(first)
        values.append(high[first] if move[first] > 0 else low[first])
        low[first], high[first] = -np.inf, np.inf
        column = inverse.column(first, urgency) - turns[:count, first] @ turns[:count]
        if not column[first] > 0:
            break
        turns[count] = column / column[first] ** 0.5
        move = (1 - 1 / urgency[first]) * (move - move[first] / column[first] * column)
    position[held] = values
    return position


class _Inverse:
    """Columns of the inverse, computed in batches for the entries that are heading for a kink."""

    def __init__(self, factor: Cholesky) -> None:
        self.factor = factor
        self.columns: dict[int, Array] = {}

    def column(self, wanted: int, urgency: Array) -> Array:
        if wanted not in self.columns:
            likely = [entry for entry in np.flatnonzero(urgency > 1).tolist() if entry not in self.columns]
            entries = likely if len(likely) > 8 else [wanted]
            self.columns.update(zip(entries, self.factor.inverse_columns(entries).T, strict=True))
        return self.columns[wanted]


def groupwise(factor: Cholesky, start: Array, move: Array, g: Penalty, pull: Array, step: Array) -> Array:
    """The Newton point, with the groups that would cross a kink held there and the rest solved again."""
    reached = unheld = start + move
    held, values, inverse = np.zeros(0, dtype=int), np.zeros(0), np.zeros((start.size, 0))
    for _ in range(4):
        far = reached + _LONG * pull
        crossed = ~g.jacobian(far, _LONG * step).support()
        crossed[held] = False
        new = np.flatnonzero(crossed)
        if not new.size or held.size + new.size == start.size:
            break
        held, values = np.concatenate([held, new]), np.concatenate([values, g.prox(far, _LONG * step)[new]])
        inverse = np.hstack([inverse, factor.inverse_columns(new)])
        reached = unheld + inverse @ np.linalg.solve(inverse[held], values - unheld[held])
        reached[held] = values
    return reached
