"""The multipliers of the user's constraints, including those that were merged into g."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, norm
from irpnm_atoms.maps.explicit import Selection
from irpnm_model.compiler.entries import entry_bounds
from irpnm_model.compiler.pieces import Piece
from irpnm_model.compiler.prox_rules import BOX, Assembly, Block, nonconvex_shares


def piece_multipliers(assembly: Assembly, x: Array, subgradient: Array) -> Iterator[tuple[Piece, Array]]:
    """Divide a subgradient of g at x among the constraints in g, as y with Wᵀy each one's share."""
    subgradient = subgradient.copy()
    for columns in assembly.symmetric:
        square = subgradient[columns].reshape(round(columns.size**0.5), -1)
        subgradient[columns] = (square + square.T).ravel() / 2
    on_box = np.zeros(x.size)
    for block in assembly.blocks:
        if not any(
            role is BOX or (isinstance(role, Piece) and role.function.indicator) for role in block.roles
        ):
            continue
        divide = _shares if block.penalty.weakly_convex else partial(nonconvex_shares, assembly)
        for role, share in zip(block.roles, divide(block, x, subgradient), strict=True):
            if role is BOX:
                on_box[block.columns] = share
            elif isinstance(role, Piece) and role.function.indicator:
                whole = np.zeros(x.size)
                whole[block.columns] = share
                operator = role.operator
                # The rows of a map in g are orthogonal, so WWᵀ is diagonal.
                nu = operator.apply(operator.adjoint(np.ones(operator.shape[0])))
                yield role, operator.apply(whole) / nu
    for piece in assembly.entries.box_pieces:
        yield piece, _claim(assembly, piece, on_box)


def _shares(block: Block, x: Array, subgradient: Array) -> list[Array]:
    """Any step splits a true subgradient. One that moves x by its own size loses the fewest digits."""
    x, subgradient = x[block.columns], subgradient[block.columns]
    step: PerEntry
    if block.penalty.separable:
        usable = (x != 0) & (np.abs(subgradient) > 1e-100)
        step = np.abs(np.divide(x, subgradient, out=np.ones(x.size), where=usable))
    else:
        step = norm(x) / norm(subgradient) if x.any() and norm(subgradient) > 1e-100 else 1.0
    return block.penalty.subgradients(x + step * subgradient, step)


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
    return claimed / selection.scale
