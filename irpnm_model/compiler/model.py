"""Reads an objective and constraints into lists of terms."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from irpnm_atoms.errors import ModelError
from irpnm_model.compiler.reading.derived import Derived
from irpnm_model.compiler.reading.facts import Premise
from irpnm_model.compiler.reading.outward import faces_outwards
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.expression import Expression, leaves
from irpnm_model.language.leaves import Constant, Parameter, Variable
from irpnm_model.language.missing import require_complete
from irpnm_model.language.node import brief, postorder
from irpnm_model.language.operations import Add, Multiplication, Negation, Quotient
from irpnm_model.language.terms import DERIVING, Atom

if TYPE_CHECKING:
    from irpnm_model.compiler.geometric import Logarithms
    from irpnm_model.compiler.reading.context import Note


class Link(NamedTuple):
    """A child's weight is its parent's times sign·factor^power."""

    child: Expression
    sign: float = 1.0
    factor: Expression | None = None
    power: int = 1


def _links(node: Expression) -> Sequence[Link]:
    """How a scalar that holds variables is a weighted sum of its children; nothing for a summand."""
    if not node._varies or isinstance(node, Atom):
        return ()
    if isinstance(node, Add):
        return Link(node._args[0]), Link(node._args[1], node.sign)
    if isinstance(node, Negation):
        return (Link(node._args[0], -1.0),)
    if isinstance(node, Multiplication | Quotient):
        left, right = node._args
        if not right._varies:
            return (Link(left, 1.0, right, -1 if isinstance(node, Quotient) else 1),)
        if not left._varies and isinstance(node, Multiplication):
            return (Link(right, 1.0, left),)
    return ()


def _likeness(node: Expression) -> Hashable:
    """Equal for atoms that are the same function of the same argument."""
    if not isinstance(node, Atom) or any(setting is not None for setting in node.settings.values()):
        return id(node)
    constants = [float(c.data) if isinstance(c, Constant) and not c.shape else id(c) for c in node._args[1:]]
    return id(node.kind), node.name, id(node.argument), node._names, *constants


class WeightedSum:
    """A scalar expression as Σ weight·summand, where the weights may hold parameters."""

    def __init__(self, root: Expression) -> None:
        links: dict[int, Sequence[Link]] = {}

        def children(node: Expression) -> list[Expression]:
            links[id(node)] = _links(node)
            return [link.child for link in links[id(node)]]

        nodes = list(postorder([root], children))
        self._root = root
        self._inner = [(node, links[id(node)]) for node in reversed(nodes) if links[id(node)]]
        alike: dict[Hashable, list[Expression]] = {}
        for node in nodes:
            if not links[id(node)]:
                alike.setdefault(_likeness(node), []).append(node)
        self._alike = list(alike.values())
        self.summands = [copies[0] for copies in self._alike]

    def weights(self, value: Callable[[Expression], Any]) -> list[float]:
        weight = {id(self._root): 1.0}
        for node, links in self._inner:
            for child, sign, factor, power in links:
                if factor is not None:
                    number = float(value(factor).flat[0])
                    if number == 0 and power < 0:
                        raise ModelError(f"The divisor {brief(factor)} is zero.")
                    sign *= number**power
                weight[id(child)] = weight.get(id(child), 0.0) + sign * weight[id(node)]
        return [sum(weight[id(copy)] for copy in copies) for copies in self._alike]


@dataclass(frozen=True, eq=False)
class Requirement:
    """A constraint as `body sense bound`. Where it bounds an atom, `level_sum` is the body, at most zero."""

    constraint: Constraint
    body: Expression
    sense: str
    bound: Expression | None = None
    flipped: bool = False
    level_sum: WeightedSum | None = None

    @property
    def owner(self) -> Constraint | None:
        """The user's constraint, to whose dual value this one adds."""
        return self.constraint.origin.owner if isinstance(self.constraint, Derived) else self.constraint


_REVERSED = {"<=": ">=", ">=": "<=", "==": "==", ">>": "<<", "<<": ">>"}


def _requirement(constraint: Constraint) -> Requirement | None:
    """None for a constraint that has to be read first."""
    left, sense, right = constraint.lhs, constraint.sense, constraint.rhs
    if sense == "in":
        return Requirement(constraint, left, sense)
    if (left._nonaffine or right._nonaffine) and not getattr(constraint, "_linearised", False):
        found = _bounded_atom(constraint) if sense in ("<=", ">=") else None
        if not (
            found and found.level_sum and faces_outwards(found.level_sum.summands, found.level_sum.weights)
        ):
            return found
    if sense in (">>", "<<"):
        return Requirement(constraint, left - right if sense == ">>" else right - left, ">>")
    if left._varies and right._varies:
        return Requirement(constraint, left - right, sense)
    if right._varies:
        return Requirement(constraint, right, _REVERSED[sense], left, flipped=True)
    return Requirement(constraint, left, sense, right)


def _bounded_atom(constraint: Constraint) -> Requirement | None:
    left, right = constraint.lhs, constraint.rhs
    body = left - right if constraint.sense == "<=" else right - left
    if body.size != 1:
        return None
    level_sum = WeightedSum(body)
    curved = [summand for summand in level_sum.summands if summand._nonaffine]
    if len(curved) > 1 or not _is_term(curved[0]):
        return None
    return Requirement(constraint, body, "<=", level_sum=level_sum)


def _is_term(summand: Expression) -> bool:
    return not (summand.argument if isinstance(summand, Atom) else summand)._nonaffine


def _logarithms(
    objective: Expression, constraints: Sequence[Constraint], variables: Sequence[Variable]
) -> Logarithms | None:
    """For a geometric programme that is not convex as it stands."""
    if not all(variable.pos for variable in variables):
        return None
    from irpnm_model.compiler import geometric

    try:
        found = geometric.Logarithms(objective, constraints, variables)
    except geometric.NotGeometric:
        return None
    return None if geometric.is_convex_as_written(objective, constraints) else found


class Model:
    """The structure of a problem. It holds for all values of the parameters that keep its `premises`.

    `variables` ends with those that stand for convex subexpressions. `written` is the objective and the
    constraints before they were read. In a geometric programme both are in `logarithms`.
    """

    def __init__(
        self, objective: Expression, constraints: Sequence[Constraint], variables: Sequence[Variable]
    ) -> None:
        if objective.size != 1:
            raise ModelError(
                f"The objective must be a scalar, but {brief(objective)} has shape {objective.shape}. "
                "Wrap it in an atom, or in im.sum."
            )
        if objective._complex:
            raise ModelError(
                f"The objective {brief(objective)} is complex, and complex values have no order. "
                "Minimise im.real(…) or im.abs(…) of it."
            )
        if not variables:
            raise ModelError("The model has no variables, so there is nothing to solve for.")
        stated = list({id(constraint): constraint for constraint in constraints}.values())
        stated += [constraint for variable in variables for constraint in variable._constraints()]
        for side in (objective, *(side for constraint in stated for side in constraint._args)):
            require_complete(side)
        token = DERIVING.set(True)
        try:
            self._read(objective, stated, variables)
        finally:
            DERIVING.reset(token)

    def _read(
        self, objective: Expression, stated: Sequence[Constraint], variables: Sequence[Variable]
    ) -> None:
        self.logarithms = _logarithms(objective, stated, variables)
        if (changed := self.logarithms) is not None:
            objective, stated, variables = changed.objective, changed.constraints, changed.variables
        self.written = objective, stated
        self.objective = WeightedSum(objective)
        self.variables = variables
        self.notes: Sequence[Note] = ()
        self.premises: Sequence[Premise] = ()
        self.edges: Sequence[Expression] = ()  # of the domains of its functions
        self.inverted: Sequence[Expression] = ()  # matrices, whose edges depend on the point
        requirements = [_requirement(constraint) for constraint in stated]
        plain = all(map(_is_term, self.objective.summands))
        if not (plain and all(requirements)):
            from irpnm_model.compiler.reading.domains import affine_edges, inverted_matrices
            from irpnm_model.compiler.reading.reader import read

            unread = [c for c, requirement in zip(stated, requirements, strict=True) if requirement is None]
            reader, found = read(objective, plain, stated, unread)
            self.objective, self.edges = WeightedSum(found), affine_edges(objective, stated)
            self.inverted = inverted_matrices(objective, stated)
            requirements += map(_requirement, reader.epigraphs.constraints)
            self.variables = [*variables, *reader.epigraphs.variables]
            self.notes, self.premises = reader.notes, reader.facts.premises
        if changed is not None:
            self.notes, self.premises = [*changed.notes, *self.notes], [*changed.premises, *self.premises]
        self.requirements = [requirement for requirement in requirements if requirement is not None]

    def broken_premise(self, look_up: Callable[[Any], Any]) -> Premise | None:
        return next((premise for premise in self.premises if not premise.holds(look_up)), None)


def find_leaves(
    objective: Expression, constraints: Sequence[Constraint]
) -> tuple[list[Variable], list[Parameter]]:
    found = leaves([objective, *(side for constraint in constraints for side in constraint._args)])
    variables = [leaf for leaf in found if isinstance(leaf, Variable)]
    limits = [limit for variable in variables for _, limit in variable._limits if limit._parametric]
    return variables, [leaf for leaf in leaves([*found, *limits]) if isinstance(leaf, Parameter)]
