"""Merges as many penalties as the calculus allows into g, whose prox is exact. The rest get multipliers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, nonzero, probe
from irpnm_atoms.grouping import partition
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.explicit import Selection, Triplets
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.box import Box
from irpnm_atoms.penalties.calculus import Tight, Zero
from irpnm_atoms.penalties.merge import chain, separable_sum
from irpnm_atoms.penalties.simplices import Simplices
from irpnm_atoms.penalties.symmetry import OnSymmetric, asymmetry, keeps_symmetry
from irpnm_model.compiler.entries import Entries, on_entries, without_masked_rows
from irpnm_model.compiler.not_weakly_convex import NoProx, as_jumps, beside_entries, require_majorant
from irpnm_model.compiler.pieces import Piece
from irpnm_model.language.leaves import Variable

BOX = "box"
# Ratios of squared column norms. A penalty would lose its exact zeros to multipliers, unlike a set.
_UNEVEN, _UNEVEN_FOR_SETS, _SMALL_SET = 1e13, 1e3, 2000
_TABULATED = 1e-8  # an error in WWᵀ that one step of refinement takes to rounding


class Block(NamedTuple):
    """g on some columns. `roles` says whose each of `penalty.subgradients` is: a piece, BOX or None."""

    columns: Array
    penalty: Penalty
    roles: Sequence[Piece | str | None]


class Rule(NamedTuple):
    """One decision of the compiler, for `explain`."""

    name: str
    piece: Piece
    outcome: str


@dataclass
class Assembly:
    entries: Entries
    losses: Sequence[Piece]
    optional: bool  # whether a piece may be given multipliers where its prox would serve badly
    rules: list[Rule] = field(default_factory=list)
    g: Penalty = field(init=False)
    members: list[Piece] = field(default_factory=list)
    coupled: list[Piece] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    symmetric: list[Array] = field(default_factory=list)

    def merge(self, name: str, piece: Piece, outcome: str) -> None:
        self.members.append(piece)
        self.rules.append(Rule(name, piece, outcome))

    def couple(self, piece: Piece, reason: str) -> None:
        if not piece.function.weakly_convex:
            raise NoProx(reason)
        self.coupled.append(piece.unfolded())
        self.rules.append(Rule("multipliers", piece, f"becomes a term h(Wx − c), because {reason}"))


def assemble(
    size: int,
    pieces: Sequence[Piece],
    symmetric: Sequence[tuple[Variable, Array]],
    losses: Sequence[Piece],
    couplings: bool = False,
) -> Assembly:
    """Penalties that are not weakly convex join g if everything does. Otherwise they are majorised.

    `couplings` says that the model also has penalties or sets of nonlinear maps, which never join g.
    """
    nonconvex = [piece for piece in pieces if not piece.function.weakly_convex]
    try:
        if not all(piece.function.has_prox for piece in nonconvex):
            raise NoProx("no rule gives one")
        if couplings and nonconvex:
            raise NoProx("a term of a nonlinear map does not join it")
        jumps = {id(piece): found for piece in nonconvex if (found := as_jumps(piece))}
        assembly = _assemble(size, [jumps.get(id(piece), piece) for piece in pieces], symmetric, losses)
        outcome = "counts jumps, so dynamic programming gives its prox"
        assembly.rules[:0] = [Rule("jumps", piece, outcome) for piece in jumps.values()]
        return assembly
    except NoProx as error:
        reason = str(error)
    # Zeros are made exact by a last small move of x, which only a g that acts entry by entry allows.
    held = [
        piece.operator.touched() for piece in nonconvex if require_majorant(piece, reason).held is not None
    ]
    convex = [piece for piece in pieces if piece.function.weakly_convex]
    assembly = _assemble(size, convex, symmetric, losses, np.any(held, axis=0) if held else None)
    assembly.coupled += nonconvex
    outcome = f"has no exact prox here, because {reason}; each step replaces it by a convex majorant"
    assembly.rules += [Rule("majorisation", piece, outcome) for piece in nonconvex]
    return assembly


def _assemble(
    size: int,
    pieces: Sequence[Piece],
    symmetric: Sequence[tuple[Variable, Array]],
    losses: Sequence[Piece],
    entrywise: Array | None = None,
    barred: Sequence[Array] = (),
) -> Assembly:
    """A prox that takes one step for entries of very different curvature in `losses` is kept out of g.

    So are the penalties on the `barred` columns: those of variables whose symmetry they would break. On the
    `entrywise` ones, g takes only what acts entry by entry.
    """
    # Beside a penalty that is not weakly convex nothing may have multipliers, so there is no choice.
    optional = all(piece.function.weakly_convex for piece in pieces)
    assembly, ranked = Assembly(Entries(size), losses if optional else (), optional), []
    for piece in map(without_masked_rows, pieces):
        if any(piece.operator.touched()[columns].any() for columns in barred):
            assembly.couple(piece, "its prox would not keep a variable symmetric")
        else:
            ranked.append((Entries.priority(piece), piece))
    for _, piece in sorted((pair for pair in ranked if pair[0] is not None), key=lambda pair: pair[0] or 0):
        _add_entries(assembly, piece)
    free = np.ones(size, dtype=bool)
    # Constraints choose first: in g they hold exactly at every iterate.
    whole = [piece for rank, piece in ranked if rank is None]
    for piece in sorted(whole, key=lambda p: (not p.function.weakly_convex, not p.function.indicator)):
        if entrywise is not None and piece.operator.touched()[entrywise].any():
            assembly.couple(piece, "its entries also carry a majorised penalty")
        elif piece.function.weakly_convex:
            _add_block(assembly, piece, free)
        else:
            _add_nonconvex(assembly, piece, free, [columns for _, columns in symmetric])
    parts = list(assembly.blocks)
    bare = [pair for pair in symmetric if pair[1].size > 1 and _bare(assembly, pair[1], free)]
    parts += [_symmetries(assembly, bare, free)] if len(bare) > 1 else []
    done = {variable.id for variable, _ in bare} if len(bare) > 1 else set()
    for variable, columns in (pair for pair in symmetric if pair[0].id not in done):
        if (symmetrised := _add_symmetry(assembly, variable, columns, parts, free)) is None:
            return _assemble(size, pieces, symmetric, losses, entrywise, [*barred, columns])
        parts = symmetrised
    parts += _entry_block(assembly, np.flatnonzero(free))
    assembly.g = separable_sum(size, [(block.columns, block.penalty) for block in parts])
    if assembly.coupled and not assembly.g.weakly_convex:
        raise NoProx(f"{assembly.coupled[0].label} does not join it")
    return assembly


def nonconvex_shares(assembly: Assembly, block: Block, x: Array, subgradient: Array) -> list[Array]:
    """What each role takes of a subgradient, where a prox that jumps cannot tell.

    Bounds take what the penalty's slope leaves, which is unknown unless it acts entry by entry.
    """
    columns, entries = block.columns, assembly.entries
    x, on_box = x[columns], np.zeros(columns.size)
    if BOX in block.roles:
        expansion = block.penalty.expansion(x)
        share = np.nan if expansion is None else subgradient[columns] - expansion[0]
        on_box += np.where(x >= entries.high[columns], np.maximum(share, 0.0), 0.0)
        on_box += np.where(x <= entries.low[columns], np.minimum(share, 0.0), 0.0)
    return [on_box if role is BOX else np.full(x.size, np.nan) for role in block.roles]


def _add_entries(assembly: Assembly, piece: Piece) -> None:
    merged, rest = assembly.entries.add(piece)
    if merged is not None:
        outcome = "joins g entry by entry" + (
            "; bounds clip the prox of the rest" if merged.function.indicator else ""
        )
        plain = merged.operator.identity and not nonzero(merged.offset)  # type: ignore[attr-defined]
        assembly.merge("separable sum" if plain else "diagonal map and shift", merged, outcome)
    if rest is not None:
        assembly.couple(rest, "its entries already carry another penalty")


def _stages(entries: Entries, columns: Array) -> tuple[list[Penalty], list[Piece | str | None]]:
    present = [
        (stage, role) for stage, role in zip(entries.stages(columns), (None, BOX), strict=True) if stage
    ]
    return [stage for stage, _ in present], [role for _, role in present]


def _entry_block(assembly: Assembly, columns: Array) -> list[Block]:
    if not columns.size:
        return []
    stages, roles = _stages(assembly.entries, columns)
    assembly.blocks.append(Block(columns, chain(stages) if stages else Zero(columns.size), roles or [None]))
    return assembly.blocks[-1:]


def _localised(piece: Piece) -> tuple[Array, Penalty, str] | None:
    """The columns that a piece acts on, its penalty on them, and the rule that gives its prox."""
    operator = piece.operator
    if isinstance(operator, Selection):
        magnitude = np.abs(operator.scale)
        even = piece.function.steps_by_entry or np.min(magnitude) == np.max(magnitude)
        if not (operator.distinct and even and np.min(magnitude) > 0):
            return None
        return operator.index, on_entries(piece), "scaling and shift"
    nu = operator.row_gram or (None if piece.function.weakly_convex else operator.row_gram_within(_TABULATED))
    if nu is None:
        return None
    columns = np.flatnonzero(operator.touched())
    kind = "orthogonal" if operator.shape[0] == columns.size and nu == 1 else "tight"
    rule = f"{kind} map (WWᵀ = {'' if nu == 1 else f'{nu:g}·'}I, verified)"
    return columns, Tight(piece.function, algebra.restrict(operator, columns), nu, piece.offset), rule


def _equalities_on_a_penalty(assembly: Assembly, piece: Piece) -> bool:
    operator, bounds = piece.operator, piece.function.bounds()
    if bounds is None or np.any(bounds[0] != bounds[1]) or piece.function.size == 1:
        return False
    mixing = operator.explicit and not operator.remote and not isinstance(operator, Selection)
    return mixing and assembly.entries.stages(np.flatnonzero(operator.touched()))[0] is not None


def _add_block(assembly: Assembly, piece: Piece, free: Array) -> None:
    if _equalities_on_a_penalty(assembly, piece):  # no rule below fits, and trying them all is slow
        return assembly.couple(piece, "its entries already carry another penalty")
    if _add_simplices(assembly, piece, free):
        return None
    local = _localised(piece)
    if local is None:
        return assembly.couple(piece, "its map is neither diagonal nor tight")
    columns, penalty, rule = local
    if not free[columns].all():
        return assembly.couple(piece, "its entries already carry another penalty")
    if _uneven(assembly.losses, columns, penalty):
        return assembly.couple(piece, "its entries differ too much in scale to share one step")
    stages, roles = _stages(assembly.entries, columns)
    if not stages:
        block, outcome = Block(columns, penalty, [piece]), "joins g with its own prox"
    elif not all(stage.weakly_convex for stage in stages):
        return assembly.couple(piece, "its entries already carry another penalty")
    elif (on_plane := _on_hyperplane(piece, columns, chain(stages))) is not None:
        if assembly.optional and _lopsided(piece.operator.adjoint(np.ones(1))):
            return assembly.couple(piece, "its entries differ too much in scale to share one step")
        rule, outcome = "hyperplane", "joins g; one scalar multiplier is found inside the prox"
        block = Block(columns, on_plane, [*roles, piece])
    elif penalty.absolute and all(stage.homogeneous for stage in stages):
        rule, outcome = "sign-preserving prox", "joins g; its prox follows the entrywise one"
        block = Block(columns, chain([*stages, penalty]), [*roles, piece])
    elif penalty.fused and all(getattr(stage, "uniform", False) for stage in stages):
        rule, outcome = "order-preserving prox", "joins g; the entrywise prox follows its own"
        block = Block(columns, chain([penalty, *stages]), [piece, *roles])
    else:
        return assembly.couple(piece, "no rule merges its prox with that of the other terms on its entries")
    free[columns] = False
    assembly.blocks.append(block)
    return assembly.merge(rule, piece, outcome)


def _add_nonconvex(assembly: Assembly, piece: Piece, free: Array, symmetric: Sequence[Array]) -> None:
    """A penalty that is not weakly convex joins g last, since only it knows with which sets it can merge."""
    if (local := _localised(piece)) is None:
        raise NoProx("its map is neither diagonal nor tight")
    columns, penalty, rule = local
    if free[columns].all():
        stages, roles = _stages(assembly.entries, columns)
        merged = beside_entries(penalty, stages)
    else:
        taken = next((block for block in assembly.blocks if np.array_equal(block.columns, columns)), None)
        merged, roles = None, [] if taken is None else list(taken.roles)
        if taken is not None:
            assembly.blocks[:] = [block for block in assembly.blocks if block is not taken]
            merged = penalty.inside(
                _as_hyperplane(taken), any(np.array_equal(at, columns) for at in symmetric)
            )
    if merged is None:
        raise NoProx("its entries already carry another penalty")
    free[columns] = False
    assembly.blocks.append(Block(columns, merged, [*roles, piece]))
    if roles:
        return assembly.merge(
            "global prox", piece, "joins g; its prox picks the best point that the rest allow"
        )
    return assembly.merge(rule, piece, "joins g with its own prox")


def _as_hyperplane(block: Block) -> Penalty:
    """A lone equality is a tight map in g. Stated as a hyperplane, it shows its normal."""
    only, *others = block.roles
    if others or not isinstance(only, Piece):
        return block.penalty
    return _on_hyperplane(only, block.columns, Box(block.columns.size)) or block.penalty


def _add_simplices(assembly: Assembly, piece: Piece, free: Array) -> bool:
    """Equalities that share no entry join the bounds on their entries, where those carry nothing else."""
    operator, bounds = piece.operator, piece.function.bounds()
    if bounds is None or np.any(bounds[0] != bounds[1]) or piece.function.size == 1:
        return False
    stored = operator.explicit and not operator.remote
    if not stored or operator.entries > max(operator.shape[1], algebra.SMALL):
        return False
    # Where a column has one entry, these are w, w·p and w·p². That is far quicker than writing the map out.
    first, second, third = (operator.adjoint(probe(operator.shape[0]) ** power) for power in range(3))
    if np.any(np.abs(first * third - second**2) > _TABULATED * second**2):
        return False
    rows, columns, normal = sp.find(sp.csr_array(operator.matrix()))
    order = np.argsort(columns, kind="stable")
    rows, columns, normal = rows[order], columns[order], normal[order]
    if not (np.diff(columns).all() and np.bincount(rows, minlength=operator.shape[0]).all()):
        return False
    penalty, box = assembly.entries.stages(columns)
    if penalty is not None or box is None or not free[columns].all():
        return False
    simplices = Simplices(box, partition(rows.astype(np.intp)), normal, bounds[0] + piece.offset)
    if (
        simplices.empty
        or (assembly.optional and _lopsided(normal))
        or _uneven(assembly.losses, columns, simplices)
    ):
        return False
    free[columns] = False
    assembly.blocks.append(Block(columns, simplices, [BOX, piece]))
    assembly.merge("hyperplanes", piece, "joins g; each row's multiplier is found inside the prox")
    return True


def _uneven(losses: Sequence[Piece], columns: Array, penalty: Penalty) -> bool:
    squares = np.zeros(columns.size)
    for loss in losses:
        weighted = penalty.indicator and loss.function.quadratic and isinstance(loss.operator, Selection)
        curvature = loss.function.typical_curvature(np.zeros(loss.function.size)) if weighted else 1.0
        lengths = loss.operator.gram_diagonal(curvature)[columns]
        # Near the edge of a domain, an entry's curvature has no bound.
        if not loss.function.full_domain and isinstance(loss.operator, Selection) and lengths.any():
            return loss.function.diagonal_hessian
        squares += lengths
    used = squares > 0
    small_set = penalty.indicator and columns.size <= _SMALL_SET
    limit = _UNEVEN_FOR_SETS if small_set else _UNEVEN
    if not used.any() or squares.max() <= limit * squares[used].min():
        return False
    labels = penalty.groups()
    if labels is None:
        return True
    largest = np.zeros(labels.max() + 1)
    np.maximum.at(largest, labels, squares)
    return bool(np.any(largest[labels][used] > limit * squares[used]))


def _lopsided(normal: Array) -> bool:
    """Whether one multiplier of a hyperplane would have too few digits for all of its entries."""
    squares = normal[normal != 0] ** 2
    return bool(squares.max(initial=0.0) > _UNEVEN * squares.min(initial=np.inf))


def _on_hyperplane(piece: Piece, columns: Array, separable: Penalty) -> Penalty | None:
    bounds = piece.function.bounds()
    if piece.function.size != 1 or bounds is None or np.any(bounds[0] != bounds[1]):
        return None
    from irpnm_atoms.penalties.hyperplane import OnHyperplane, intersects

    normal = piece.operator.adjoint(np.ones(1))[columns]
    level = float(np.sum(bounds[0] + piece.offset))
    return OnHyperplane(separable, normal, level) if intersects(separable, normal, level) else None


def _bare(assembly: Assembly, columns: Array, free: Array) -> bool:
    return bool(free[columns].all()) and not any(assembly.entries.stages(columns))


def _symmetries(assembly: Assembly, variables: Sequence[tuple[Variable, Array]], free: Array) -> Block:
    """One term for all symmetric variables on which g has nothing else, since there may be hundreds."""
    squares = [columns.reshape(variable.shape) for variable, columns in variables]
    columns, mirror = np.concatenate(squares, axis=None), np.concatenate([s.T for s in squares], axis=None)
    upper, counts = np.flatnonzero(columns < mirror), [(s.size - len(s)) // 2 for s in squares]
    rows, signs = np.tile(np.arange(upper.size), 2), np.repeat([1.0, -1.0], upper.size)
    operator = Triplets((upper.size, free.size), rows, np.append(columns[upper], mirror[upper]), signs)
    sources = [(variable, count) for (variable, _), count in zip(variables, counts, strict=True)]
    piece = Piece(Box(upper.size, 0.0, 0.0), algebra.settle(operator), 0.0, sources)
    assembly.merge("symmetry", piece, "are symmetrised inside the prox, which keeps them so")
    free[columns], places = False, np.empty(free.size, dtype=np.intp)
    places[columns] = np.arange(columns.size)
    return Block(columns, OnSymmetric(Zero(columns.size), places[mirror]), ())


def _add_symmetry(
    assembly: Assembly, variable: Variable, columns: Array, parts: list[Block], free: Array
) -> list[Block] | None:
    order = math.isqrt(columns.size)
    if order == 1:
        return parts
    operator = algebra.settle(algebra.compose(asymmetry(order), Selection(free.size, columns)))
    piece = Piece(Box(operator.shape[0], 0.0, 0.0), operator, 0.0, [(variable, operator.shape[0])])
    shares = [np.isin(block.columns, columns) for block in parts]
    inside = [block for block, share in zip(parts, shares, strict=True) if share.any()]
    outside = [block for block, share in zip(parts, shares, strict=True) if not share.any()]
    rest = _entry_block(assembly, columns[free[columns]])
    free[columns] = False
    if all(share.all() or not share.any() for share in shares):
        local = [(block.columns - columns[0], block.penalty) for block in inside + rest]
        penalty = separable_sum(columns.size, local)
        if keeps_symmetry(penalty):
            assembly.symmetric.append(columns)
            assembly.merge("symmetry", piece, "is symmetrised inside the prox, which keeps it so")
            return [*outside, Block(columns, OnSymmetric(penalty), ())]
    return None
