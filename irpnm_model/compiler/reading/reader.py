"""Reads the objective and the constraints of a model that is more than atoms of affine expressions."""

from __future__ import annotations

from collections.abc import Sequence

from irpnm_model.compiler.reading import refusals
from irpnm_model.compiler.reading.context import Context, Note
from irpnm_model.compiler.reading.curvature import CONVEX
from irpnm_model.compiler.reading.data import times
from irpnm_model.compiler.reading.derived import Origin
from irpnm_model.compiler.reading.expansion import Summand, summed
from irpnm_model.compiler.reading.nonconvex import read_linearised
from irpnm_model.compiler.reading.rules import read_sum
from irpnm_model.compiler.reading.sizes import refuse_spectrum
from irpnm_model.compiler.reading.substitution import is_smooth
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.expression import Expression, as_expression
from irpnm_model.language.node import postorder
from irpnm_model.language.primitives import WHERE
from irpnm_model.language.reductions import Reduction
from irpnm_model.language.terms import Atom


class Reader(Context):
    """Reads one model."""

    def objective(self, root: Expression) -> Expression:
        """The same function, as a sum of atoms, affine terms and smooth terms."""
        refusals.require_no_broadcast_sums(root)
        return summed(read_sum(self, root))

    def constraint(self, constraint: Constraint) -> None:
        for side in constraint._args:
            refusals.require_no_broadcast_sums(side, constraint)
        if self.linearises and read_linearised(self, constraint):
            return
        left, right = constraint._args
        if constraint.sense not in ("<=", ">="):
            raise refusals.curved_relation(constraint)
        body = left - right if constraint.sense == "<=" else right - left
        count = len(self.epigraphs.variables)
        if body.size == 1 and any(map(_sums_entries, postorder([body]))):
            self._scalar_constraint(constraint, body)
        elif self.composition.fits(body, CONVEX):
            self.epigraphs.constrain(constraint, body)
        else:
            refuse_spectrum(body)
            raise refusals.not_convex_set(constraint, self.composition.obstacle(body, CONVEX))
        added = len(self.epigraphs.variables) - count
        outcome = "convex sets" + (f", on {added} more variable{'s' * (added > 1)}" if added else "")
        self.notes.append(Note("convex composition", constraint, outcome))

    def _scalar_constraint(self, constraint: Constraint, body: Expression) -> None:
        """One atom is bounded as it stands. Several get a variable each."""
        summands = read_sum(self, body, constraint)
        curved = [summand for summand in summands if summand.node._nonaffine]
        for weight, node in curved:
            # A lone atom under data is judged later, since even a nonconvex set may have a projection.
            alone = len(curved) == 1 and sum(s.node._varies for s in summands) == 1
            if not (alone or self.composition.fits(node, self.facts.sign(weight.whole) or 3)):
                obstacle = self.composition.obstacle(times(weight.whole, node), CONVEX)
                raise refusals.not_convex_set(constraint, obstacle)
        rows = self.epigraphs.as_rows and len(curved) == 1 and is_smooth(curved[0].node, self.composition)
        if len(curved) > 1 or (rows and self.composition.fits(body, CONVEX)):
            summands = [Summand(weight, self.epigraphs.stand_in(node)) for weight, node in summands]
        self.epigraphs.relate(summed(summands), as_expression(0.0), Origin(constraint), ())


def _sums_entries(node: Expression) -> bool:
    """Whether a scalar that holds this node may be a sum that has an atom. Other sets are simpler."""
    if isinstance(node, Reduction):
        return node.size > 1 and node._varies
    return node._nonaffine and (
        isinstance(node, Atom) or node.size > 1 or getattr(node, "primitive", None) is WHERE
    )


def read(
    objective: Expression, plain: bool, stated: Sequence[Constraint], unread: Sequence[Constraint]
) -> tuple[Reader, Expression]:
    """The reader of these constraints, and the objective as it is read, unless it is `plain`.

    Smooth constraints are linearised if one of them is not convex, or if they would need further variables
    in a model that has a nonlinear map anyway.
    """
    linearises = True
    if all(constraint.sense in ("<=", ">=") for constraint in unread):
        reader = Reader(stated)
        try:
            for constraint in unread:
                reader.constraint(constraint)
        except refusals.NotConvex:
            pass
        else:
            linearises = bool(reader.epigraphs.variables)
            found = objective if plain else reader.objective(objective)
            nonlinear = any(note.rule == "nonlinear inner map" for note in reader.notes)
            if not (nonlinear and (linearises or reader.epigraphs.projected)):
                return reader, found
    reader = Reader(stated)
    reader.linearises, reader.epigraphs.as_rows = linearises, True
    for constraint in unread:
        reader.constraint(constraint)
    return reader, objective if plain else reader.objective(objective)
