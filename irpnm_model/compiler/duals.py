"""The multipliers of the user's constraints, including those that were merged into g."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from irpnm_atoms.arrays import EPS, Array, PerEntry, norm
from irpnm_atoms.maps.explicit import Selection
from irpnm_model.compiler.entries import entry_bounds
from irpnm_model.compiler.pieces import Piece
from irpnm_model.compiler.prox_rules import BOX, Assembly, Block, nonconvex_shares

# Of a move by the size of x. At the first, its rounding errors and the curvature met are both small.
_STEPS = 1e-7, 1e-3, 1.0
_CANCELLED = 1e-2  # of the penalty's mean slope; a smaller sum of shares would suggest steps across its kinks
_ULPS = 4  # of x, lost in a chain of proxes


def piece_multipliers(
    assembly: Assembly, x: Array, subgradient: Array, penalties: bool = False
) -> Iterator[tuple[Piece, Array]]:
    """Divide a subgradient of g at x among the constraints in g, as y with Wᵀy each one's share.

    With `penalties`, those that have a role of their own get theirs too.
    """
    subgradient = subgradient.copy()
    for columns in assembly.symmetric:
        square = subgradient[columns].reshape(round(columns.size**0.5), -1)
        subgradient[columns] = (square + square.T).ravel() / 2
    on_box = np.zeros(x.size)
    for block in assembly.blocks:
        if not any(
            role is BOX or (isinstance(role, Piece) and (penalties or role.function.indicator))
            for role in block.roles
        ):
            continue
        divide = _shares if block.penalty.weakly_convex else partial(nonconvex_shares, assembly)
        for role, share in zip(block.roles, divide(block, x, subgradient), strict=True):
            if role is BOX:
                on_box[block.columns] = share
            elif isinstance(role, Piece) and (penalties or role.function.indicator):
                whole = np.zeros(x.size)
                whole[block.columns] = share
                operator = role.operator
                # The rows of a map in g are orthogonal, so WWᵀ is diagonal.
                nu = operator.apply(operator.adjoint(np.ones(operator.shape[0])))
                yield role, operator.apply(whole) / np.where(nu, nu, 1.0)
    for piece in assembly.entries.box_pieces:
        yield piece, _claim(assembly, piece, on_box)


def _shares(block: Block, x: Array, subgradient: Array) -> list[Array]:
    """Proxes in turn give subgradients at points along the way, which are those at x only for a short step.

    A longer step loses fewer digits, so it is taken where it agrees.
    """
    x, subgradient = x[block.columns], subgradient[block.columns]
    step: PerEntry
    if block.penalty.separable:
        lengths = np.where(x != 0, np.abs(x), np.abs(x).max() or 1.0)
        # Where the shares cancel, the penalty's value says how large they are.
        typical = abs(block.penalty.value(x)) / lengths.sum() if len(block.roles) > 1 else 0.0
        slopes = np.maximum(np.abs(subgradient), _CANCELLED * typical if np.isfinite(typical) else 0.0)
        step = lengths / np.where(slopes > 1e-100, slopes, 1.0)
    else:
        length = norm(x) or 1.0
        typical = abs(block.penalty.value(x)) / length if len(block.roles) > 1 else 0.0
        slope = max(norm(subgradient), _CANCELLED * typical if np.isfinite(typical) else 0.0)
        step = length / slope if slope > 1e-100 else 1.0
    if len(block.roles) > 1:  # x is within the tolerance of its kinks, which a short step would not reach
        reach = step * _STEPS[-1 if block.penalty.convex else 1]
        shifted = x + reach * subgradient
        x = block.penalty.prox(shifted, reach)
        subgradient = (shifted - x) / reach
    noise = _STEPS[0] * (np.abs(subgradient) if block.penalty.separable else norm(subgradient))
    shares: list[Array] = []
    rounding: PerEntry = 0.0  # of the last step's shares, which may be large and cancel
    for length in _STEPS if len(block.roles) > 1 else _STEPS[-1:]:
        longer = block.penalty.subgradients(x + length * step * subgradient, length * step)
        pairs = zip(longer, shares or longer, strict=True)
        shares = [np.where(np.abs(new - old) <= noise + rounding, new, old) for new, old in pairs]
        rounding = _ULPS * EPS * np.abs(x) / (length * step)
    return shares


def _claim(assembly: Assembly, piece: Piece, on_box: Array) -> Array:
    """Each entry's multiplier goes to the first row whose bound is the binding one."""
    selection, entries = piece.operator, assembly.entries
    assert isinstance(selection, Selection)
    index, (low, high) = selection.index, entry_bounds(piece)
    share = on_box[index]
    rows = np.flatnonzero(np.where(share > 0, high == entries.high[index], low == entries.low[index]))
    rows = rows[np.unique(index[rows], return_index=True)[1]]
    claimed = np.zeros(index.size)
    claimed[rows], on_box[index[rows]] = share[rows], 0.0
    return claimed / np.where(selection.scale, selection.scale, 1.0)
