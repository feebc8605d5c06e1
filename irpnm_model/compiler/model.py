"""Reads an objective and constraints into lists of terms, and refuses what lies outside the class."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from irpnm_atoms.errors import AssumptionError, ModelError
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.expression import Expression, leaves
from irpnm_model.language.leaves import Constant, Parameter, Variable
from irpnm_model.language.node import brief, postorder
from irpnm_model.language.operations import Add, Negation, Product, Quotient
from irpnm_model.language.terms import Atom


class NotConvex(AssumptionError):
    """A nonsmooth term or a constraint breaks clause (ii) of Assumption 1."""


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
    if isinstance(node, Product | Quotient):
        left, right = node._args
        if not right._varies:
            return (Link(left, 1.0, right, -1 if isinstance(node, Quotient) else 1),)
        if not left._varies and isinstance(node, Product):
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
    """A constraint as `body sense bound`. For an atom's sublevel set, `level_sum` ≤ 0 says it instead."""

    constraint: Constraint
    body: Expression
    sense: str
    bound: Expression | None = None
    flipped: bool = False
    level_sum: WeightedSum | None = None


_REVERSED = {"<=": ">=", ">=": "<=", "==": "==", ">>": "<<", "<<": ">>"}


def _requirement(constraint: Constraint) -> Requirement:
    left, sense, right = constraint.lhs, constraint.sense, constraint.rhs
    if left._nonaffine or right._nonaffine:
        return _sublevel_requirement(constraint)
    if sense in (">>", "<<"):
        return Requirement(constraint, left - right if sense == ">>" else right - left, ">>")
    if left._varies and right._varies:
        return Requirement(constraint, left - right, sense)
    if right._varies:
        return Requirement(constraint, right, _REVERSED[sense], left, flipped=True)
    return Requirement(constraint, left, sense, right)


def _sublevel_requirement(constraint: Constraint) -> Requirement:
    left, sense, right = constraint.lhs, constraint.sense, constraint.rhs
    if constraint.shape not in ((), (1,)):
        require_affine(left if left._nonaffine else right, f"the constraint {brief(constraint)}")
    level_sum = WeightedSum(left - right if sense == "<=" else right - left)
    varying = [summand for summand in level_sum.summands if summand._varies]
    for summand in varying:
        _require_term(summand)
    if sense not in ("<=", ">="):
        raise not_convex_set(constraint)
    if len(varying) > 1:
        raise AssumptionError(
            f"The constraint {brief(constraint)} bounds an atom by something that holds variables. Only "
            "`atom <= constant` has a projection. Move the atom into the objective with a weight instead."
        )
    return Requirement(constraint, varying[0], "<=", level_sum=level_sum)


def not_convex_set(constraint: Constraint) -> AssumptionError:
    return NotConvex(
        f"The constraint {brief(constraint)} is not a convex set, and Assumption 1 (ii) needs g to "
        "be convex. A convex atom can only be bounded from above, as in norm1(x) <= t. If the signs of the "
        "entries are known, state them and bound their sum, as in [x >= 0, im.sum(x) >= 1]."
    )


def require_affine(expression: Expression, place: str) -> None:
    if not expression._nonaffine:
        return
    culprit = next(node for node in postorder([expression], _nonaffine_children) if node._nonaffine)
    if isinstance(culprit, Atom):
        raise AssumptionError(
            f"The atom {brief(culprit)} stands inside {place}, where only an affine expression may. The "
            "method needs a sum of atoms of affine expressions, so atoms cannot be nested or multiplied. Add "
            "them as separate terms, or define the whole formula with im.smooth_atom or im.penalty_atom."
        )
    raise AssumptionError(
        f"{brief(culprit)} is a product or quotient of variables, so it is not affine, as {place} must be. "
        "For a quadratic use im.quad_form or im.sum_squares; otherwise make one factor a Parameter and "
        "solve for the factors in turn."
    )


def _nonaffine_children(node: Expression) -> list[Expression]:
    return [arg for arg in node._args if arg._nonaffine]


def _require_term(summand: Expression) -> None:
    if isinstance(summand, Atom):
        if summand.argument._nonaffine:
            require_affine(summand.argument, f"the argument of {brief(summand)}")
    elif summand._nonaffine:
        require_affine(summand, f"the term {brief(summand)}")


class Model:
    """The structure of a problem, which no parameter's value changes."""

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
        self.objective = WeightedSum(objective)
        for summand in self.objective.summands:
            _require_term(summand)
        stated = list({id(constraint): constraint for constraint in constraints}.values())
        self.variables = variables
        if not self.variables:
            raise ModelError("The model has no variables, so there is nothing to solve for.")
        implied = [constraint for variable in self.variables for constraint in variable._constraints()]
        self.requirements = [_requirement(constraint) for constraint in stated + implied]


def find_leaves(
    objective: Expression, constraints: Sequence[Constraint]
) -> tuple[list[Variable], list[Parameter]]:
    found = leaves([objective, *(side for constraint in constraints for side in constraint._args)])
    variables = [leaf for leaf in found if isinstance(leaf, Variable)]
    limits = [limit for variable in variables for _, limit in variable._limits if limit._parametric]
    return variables, [leaf for leaf in leaves([*found, *limits]) if isinstance(leaf, Parameter)]
