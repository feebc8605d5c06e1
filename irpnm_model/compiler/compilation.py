"""From the terms of a model and the values of its parameters to the canonical form."""

from __future__ import annotations

import copy
import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, nonzero, norm, probe
from irpnm_atoms.errors import ModelError
from irpnm_atoms.function import Function
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.memory import require_memory
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.calculus import AddedQuadratic, Zero
from irpnm_atoms.smooth.base import Smooth
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.majorised import with_majorants
from irpnm_backends.form.monitor import Multipliers
from irpnm_backends.form.nonlinear import NonlinearModel
from irpnm_backends.plan import Planner
from irpnm_backends.verdict.stopping import lagrangian_at
from irpnm_model.compiler.derivatives.composites import (
    Composites,
    Coupling,
    Nonlinear,
    NonlinearPiece,
    coupling_duals,
    is_linearised,
)
from irpnm_model.compiler.duals import piece_multipliers
from irpnm_model.compiler.lowering import Layout, Lowering, Values
from irpnm_model.compiler.model import Model, Requirement
from irpnm_model.compiler.pieces import Operators, Piece, merge_like_terms
from irpnm_model.compiler.prox_rules import Assembly, Rule, assemble
from irpnm_model.compiler.reading.refusals import NotConvex
from irpnm_model.compiler.sets import BoundSet, bind_set, by_owner
from irpnm_model.compiler.splitting import fold_ridge, signed, split
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.leaves import Parameter, Variable
from irpnm_model.language.node import brief
from irpnm_model.language.terms import Atom

WORKING_VECTORS = 30  # about how many vectors of each size a matrix-free solve holds


@dataclass(frozen=True, eq=False)
class Compiled:
    """`conflict` says why the model is infeasible, where its bounds alone show that."""

    canonical: Canonical
    smooth: Sequence[Piece]
    assembly: Assembly
    sets: Sequence[tuple[Constraint, BoundSet]]
    ridge: PerEntry
    conflict: str
    nonlinear: Sequence[NonlinearPiece] = ()
    couplings: Sequence[Coupling] = ()  # their multipliers follow those of `assembly.coupled`

    def duals(self, point: Point, multipliers: Multipliers) -> list[tuple[Constraint, Any]]:
        if not (self.sets or self.couplings):
            return []
        subgradient = -lagrangian_at(point, multipliers) - self.ridge * point.x
        found = {}
        in_g = piece_multipliers(self.assembly, point.x, subgradient)
        for piece, y in [*zip(self.assembly.coupled, multipliers, strict=False), *in_g]:
            start = 0
            for source, rows in piece.sources:
                found[id(source)] = y[start : (start := start + rows)]
        duals = []
        for constraint, (own, dual, _) in self.sets:
            if own is None:
                duals.append((constraint, dual(np.zeros(constraint.shape), np.zeros(constraint.shape))))
            else:  # its own argument, since the piece in g may have let go of masked rows
                duals.append(
                    (constraint, dual(found[id(constraint)], own.operator.apply(point.x) - own.offset))
                )
        return by_owner([*duals, *coupling_duals(self.couplings, point, multipliers)])


class _Split(NamedTuple):
    stated: list[Piece]
    smooth: list[Piece]
    penalties: list[Piece]
    rules: list[Rule]

    def extend(self, more: _Split) -> None:
        self.stated.extend(more.stated)
        self.smooth.extend(more.smooth)
        self.penalties.extend(more.penalties)
        self.rules.extend(more.rules)


def _split_one(piece: Piece, textbook: bool) -> _Split:
    stated, rules = [signed(piece)], list[Rule]()
    return _Split(stated, *split(stated, textbook, rules), rules)


class Compilation:
    """Some variables of a model with all their terms. Only what a parameter touches is ever redone."""

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        summands: Sequence[int],
        requirements: Sequence[Requirement],
    ) -> None:
        self.model, self.layout = model, Layout(variables)
        self._summands, self._requirements = summands, requirements
        nodes = [model.objective.summands[i] for i in summands] + [r.body for r in requirements]
        rows = sum((node.argument if isinstance(node, Atom) else node).size for node in nodes)
        require_memory(
            WORKING_VECTORS * (self.layout.size + rows), f"A model with {self.layout.size:,} unknowns"
        )
        self._lowering, self._operators = Lowering(self.layout), Operators()
        self._composites = Composites(self._lowering)
        self._terms: WeakKeyDictionary[Piece, Term[Any]] = WeakKeyDictionary()
        self._labels: dict[Hashable, tuple[Any, str]] = {}
        self._last: tuple[Values, bool, Compiled] | None = None
        self._lock, self.planner = threading.Lock(), Planner()

    def bind(self, values: Values, textbook: bool = False) -> Compiled:
        """`textbook` asks for the paper's split of ψ and g, where an equivalent one would be faster."""
        with self._lock:
            if self._last is not None:
                old_values, old_textbook, compiled = self._last
                if old_textbook == textbook and all(values[key] is old for key, old in old_values.items()):
                    return compiled
            self._lowering.values = values
            try:
                self._last = values, textbook, self._compile(textbook)
            except OverflowError:
                raise ModelError(
                    "The model's numbers overflow. Keep the data within about 10^±100."
                ) from None
            return self._last[2]

    def _function(self, atom: Atom) -> Function:
        if atom._fixed is not None:
            return atom._fixed
        data = self._lowering.data
        return self._lowering.kept(id(atom), lambda: atom._build([data(each) for each in atom._args[1:]]))

    def _term(self, piece: Piece) -> Term[Any]:
        """A label is slow to write, and stays the same along a path."""
        if (term := self._terms.get(piece)) is None:
            source = piece.sources[0][0]
            if (key := (id(source), len(piece.sources), piece.part)) not in self._labels:
                self._labels[key] = source, piece.label  # with the source, so that its id is not reused
            term = self._terms[piece] = Term(
                piece.function, piece.operator, piece.offset, self._labels[key][1]
            )
        return term

    def _objective(self) -> tuple[list[Piece], Nonlinear, Array | None, float]:
        lowering, objective, kept = self._lowering, self.model.objective, self._lowering.kept
        weights = kept("weights", lambda: objective.weights(lowering.data))
        pieces, curved, rows, row_weights, constant = [], [], [], [], 0.0
        for number in self._summands:
            node, weight = objective.summands[number], weights[number]
            if not node._varies:
                constant += weight * float(lowering.data(node).flat[0])
            elif not isinstance(node, Atom):
                form = lowering.form(node)
                rows.append(form.operator)
                row_weights.append(weight)
                constant += weight * float(np.sum(form.shift))
            elif weight != 0 and node.argument._nonaffine:
                curved.append((node, weight))
            elif weight != 0:
                pieces.append(kept(("summand", number), partial(self._piece, number, node, weight), weight))
        linear = None
        if rows:
            stack = kept("rows", lambda: algebra.settle(algebra.stack(rows)), *rows)
            linear = kept("linear", lambda: stack.adjoint(np.array(row_weights)), stack, *row_weights)
        nonlinear = kept(
            "nonlinear",
            lambda: self._composites.pieces(curved, self._requirements, self._function),
            *(each for pair in curved for each in pair),
        )
        return pieces, nonlinear, linear, constant

    def _piece(self, number: int, atom: Atom, weight: float) -> Piece:
        plain, form = self._function(atom), self._lowering.form(atom.argument)
        if weight < 0 and isinstance(plain, Penalty) and not self._subtracts(number, plain):
            raise _concave_penalty(atom, weight)
        function = plain
        if abs(weight) != 1:
            function = self._lowering.kept(
                ("scaled", number), lambda: plain.scaled(abs(weight)), plain, weight
            )
        return Piece(function, form.operator, -form.shift, [(atom, function.size)], weight < 0)

    def _subtracts(self, number: int, penalty: Penalty) -> bool:
        """Whether a finite convex term is taken from another by design, and not by a parameter's sign."""
        objective, data = self.model.objective, self._lowering.data
        others = sum(summand._nonaffine for summand in objective.summands) > 1
        weights = objective.weights(lambda e: abs(data(e)) if isinstance(e, Parameter) else data(e))
        return others and weights[number] < 0 and penalty.convex and penalty.full_domain

    def _set(self, requirement: Requirement) -> BoundSet:
        bind = partial(bind_set, requirement, self._lowering, self._function)
        return self._lowering.kept(id(requirement), bind)

    def _split(self, pieces: Sequence[Piece], textbook: bool) -> _Split:
        """Each family of like terms is split anew only if one of them has changed."""
        self._operators.next_binding()
        by_source: dict[int, list[Piece]] = {}
        for piece in pieces:
            by_source.setdefault(id(piece.sources[0][0]), []).append(piece)
        whole = _Split([], [], [], [])
        for merged in merge_like_terms(pieces, self._operators):
            family = [piece for source, _ in merged.sources for piece in by_source[id(source)]]
            key = "family", id(merged.sources[0][0])
            own = self._lowering.kept(key, partial(_split_one, merged, textbook), textbook, *family)
            whole.extend(own)
        return whole

    def _assembly(self, penalties: Sequence[Piece], losses: Sequence[Piece], coupled: bool) -> Assembly:
        """A copy, whose rules may be replaced. It does not depend on the offsets of the losses."""
        layout, kept = self.layout, self._lowering.kept

        def assembled() -> Assembly:
            symmetric = [(v, layout.columns(v)) for v in layout.variables if v.symmetric]
            found = assemble(layout.size, penalties, symmetric, losses, coupled)
            found.g = kept("g", lambda: found.g, *found.members)
            return found

        shapes = (each for loss in losses for each in (loss.function, loss.operator))
        return copy.copy(kept("assembly", assembled, coupled, *penalties, *shapes))

    def _compile(self, textbook: bool) -> Compiled:
        size, kept = self.layout.size, self._lowering.kept
        pieces, (nonlinear, couplings, idle), linear, constant = self._objective()
        sets = idle + [(r.constraint, self._set(r)) for r in self._requirements if not is_linearised(r)]
        sets = [(c, b._replace(piece=None) if b.piece and _implied(b.piece, pieces) else b) for c, b in sets]
        pieces += [bound.piece for _, bound in sets if bound.piece is not None]
        stated, smooth, penalties, rules = kept(
            "split", partial(self._split, pieces, textbook), textbook, *pieces
        )
        smooth = list(smooth)  # from which a ridge may be taken
        assembly = self._assembly(penalties, () if textbook else smooth, bool(couplings))
        stacked = [Rule("like terms", p, "are stacked into one term") for p in stated if len(p.sources) > 1]
        assembly.rules = stacked + rules + assembly.rules
        term = self._term
        g, g_terms = assembly.g, list(map(term, assembly.members))
        ridge = fold_ridge(smooth, assembly) if textbook else 0.0
        if nonzero(ridge):
            g = AddedQuadratic(g, ridge)
            g_terms.append(
                Term(AddedQuadratic(Zero(size), ridge), Selection(size), 0.0, "the added quadratic")
            )
        implied = [piece for piece in assembly.members if isinstance(piece.sources[0][0], Variable)]
        canonical = Canonical(
            size,
            smooth=tuple(map(term, smooth)),
            g=g,
            g_terms=tuple(g_terms),
            coupled=tuple(map(term, assembly.coupled)),
            linear=linear,
            constant=constant,
            convex=all(piece.function.surely_convex for piece in stated),
            stated=tuple(map(term, stated + implied)),
        )
        if nonlinear or couplings:
            terms = [part.term for part in nonlinear] + [c.term for c in couplings]
            canonical = NonlinearModel.of(canonical, terms)
        canonical, conflict = with_majorants(canonical), self._conflict(sets, assembly)
        if self._last is not None:
            canonical.inherit(self._last[2].canonical)
        return Compiled(canonical, smooth, assembly, sets, ridge, conflict, nonlinear, couplings)

    def _conflict(self, sets: Sequence[tuple[Constraint, BoundSet]], assembly: Assembly) -> str:
        for constraint, bound in sets:
            if bound.empty:
                return f"No point satisfies {brief(constraint)}."
        if assembly.g.empty:
            return "The bounds force more nonzeros, or more jumps, than the bound on their number allows."
        found = assembly.entries.conflict()
        if found is None:
            return ""
        variable = next(v for v in self.layout.variables if found[0] < self.layout.slices[v.id].stop)
        entry = np.unravel_index(found[0] - self.layout.slices[variable.id].start, variable.shape)
        return f"{variable.name}{[int(i) for i in entry] if entry else ''} {found[1]}."


def _implied(constraint: Piece, objective: Sequence[Piece]) -> bool:
    """Whether a cone is the closed domain of a loss with the same argument, as PSD is that of log_det."""
    cone = constraint.function
    if cone.separable or not (cone.homogeneous and cone.trusted):
        return False
    for piece in objective:
        loss = piece.function
        if isinstance(loss, Smooth) and loss.trusted and not loss.full_domain and loss.size == cone.size:
            x, v = probe(piece.operator.shape[1]), probe(cone.size, 1)
            arguments = [p.operator.apply(x) - p.offset for p in (piece, constraint)]
            # Two cones with the same projection of a random vector are the same, almost surely.
            if np.array_equal(*arguments) and norm(loss.interior(v, 0.0) - cone.project(v)) < 1e-9 * norm(v):
                return not np.array_equal(cone.project(v), v)
    return False


def _concave_penalty(atom: Atom, weight: float) -> NotConvex:
    return NotConvex(
        f"The nonsmooth term {brief(atom)} has the negative weight {weight:g} in the minimised objective, "
        "which makes it concave; Assumption 1 (ii) needs g to be convex. Check the sign (maximize negates "
        "every term). A convex term may be subtracted from another one, with a minus sign before its weight."
    )
