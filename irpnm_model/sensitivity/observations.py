"""Tells a model's loss from its penalties, and puts a weight on each of the loss's entries.

Holding entries out, the bootstrap and the sandwich all vary those weights. They act on the objective as it
was written, since reading it may spread one observation over several terms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Explicit, Shape, dense, probe
from irpnm_atoms.errors import ModelError
from irpnm_model.compiler.model import WeightedSum
from irpnm_model.compiler.program import Program
from irpnm_model.compiler.reading.substitution import rebuilt
from irpnm_model.language.expression import Expression, evaluate
from irpnm_model.language.leaves import Constant, Parameter
from irpnm_model.language.node import brief, postorder
from irpnm_model.language.operations import Mapped, MatMul
from irpnm_model.language.shaping import Total, multiply
from irpnm_model.language.terms import Atom
from irpnm_model.sensitivity import atoms

LookUp = Callable[[Any], Explicit]
_FEWEST_TERMS = 3  # scalar ones, as a loop writes them, that count as observations
_PROBES = 1e-9, 1e-3, 1.0, 1e6  # sizes of the variables


def _sums_entries(node: Expression) -> bool:
    if isinstance(node, MatMul):
        return all(arg.ndim == 1 and arg.size > 1 for arg in node._args)
    return isinstance(node, Atom | Total) and node._args[0].size > 1


def sums_in(root: Expression) -> list[Expression]:
    """The outermost atoms, sums and inner products of a summand. Those that are affine count only whole."""

    def scalars(node: Expression) -> list[Expression]:
        return [] if _sums_entries(node) else [arg for arg in node._args if arg._varies and arg.size == 1]

    found = (node for node in postorder([root], scalars) if node._varies and _sums_entries(node))
    return [node for node in found if node._nonaffine or node is root]


def _costs(node: Expression, look_up: LookUp) -> Any:
    """What each entry adds."""
    if not _sums_entries(node):
        return evaluate(node, look_up)
    values = [evaluate(arg, look_up) for arg in node._args]
    if not isinstance(node, Atom):
        return math.prod(map(dense, values))
    return atoms.costs(node._fixed or node._build(values[1:]), dense(values[0]).ravel())


def _shrinks(node: Expression, parameters: LookUp) -> bool:
    """Whether each entry is least, or greatest, where the variables are zero. No loss is."""

    def at(size: float) -> Any:
        def look_up(leaf: Any) -> Explicit:
            return (
                size * probe(leaf.size, leaf.size).reshape(leaf.shape) if leaf._varies else parameters(leaf)
            )

        return _costs(node, look_up)

    with np.errstate(all="ignore"):
        origin = at(0.0)
        rises = np.array([at(sign * size) - origin for size in _PROBES for sign in (1, -1)])
    slack = 1e-12 * np.abs(origin)
    # Entries that differ at zero hold data, as those of (sin(ωt) − y)² do.
    alike = np.ptp(origin) == 0
    return bool(alike and (np.all(rises >= -slack) or np.all(rises <= slack)))


def _holds_data(node: Expression) -> bool:
    return any(isinstance(part, Constant | Parameter) and part.size > 1 for part in postorder([node]))


def _is_direct(node: Expression) -> bool:
    """Whether each of its entries sees one entry of a variable, through no map."""
    inside = [part for part in postorder(node._args) if part._varies]
    return all(part.size == node._args[0].size and not isinstance(part, MatMul | Mapped) for part in inside)


def _weights_shape(atom: Atom, parameters: LookUp) -> Shape | None:
    """That of the weights which the atom takes, for each entry or for each row; None if it takes none."""

    def value(node: Atom) -> float:
        z = np.abs(probe(atom.argument.size)) / 4 + 0.1
        return node._build([evaluate(constant, parameters) for constant in node._args[1:]]).value(z)

    for shape in filter(None, (atom.argument.shape, atom.argument.shape[:-1])):
        try:
            one, two = (
                value(_with_weights(atom, Constant(np.full(shape, w), "weights"))) for w in (1.0, 2.0)
            )
        except (ModelError, TypeError):
            continue
        if np.isclose(one, value(atom)) and two != one:
            return shape
    return None


def _with_weights(atom: Atom, weights: Expression) -> Atom:
    constants = atom.constants
    constants["weights"] = multiply(constants["weights"], weights) if "weights" in constants else weights
    copy: Any = rebuilt(atom, [atom.argument, *constants.values()])
    copy._set(_names=tuple(constants), _fixed=None)
    return copy


def substituted(root: Any, replacements: Mapping[int, Expression]) -> Any:
    """The expression with some nodes, given by their `id()`, replaced."""
    found = dict(replacements)
    for node in postorder([root], lambda node: () if id(node) in replacements else node._args):
        if id(node) not in found and any(id(arg) in found for arg in node._args):
            found[id(node)] = rebuilt(node, [found.get(id(arg), arg) for arg in node._args])
    return found.get(id(root), root)


class Observations:
    """`losses` lists groups of nodes that share their entries, and `penalties` the terms that shrink."""

    def __init__(self, program: Program, parameters: LookUp, loss: Expression | None = None) -> None:
        self.program, self._parameters = program, parameters
        summands = [node for node in WeightedSum(program.objective).summands if node._varies]
        sums = list({id(node): node for summand in summands for node in sums_in(summand)}.values())
        scalars = [node for node in summands if node._nonaffine and not sums_in(node)]
        if loss is not None:
            inside = {id(node) for node in postorder([loss])} if isinstance(loss, Expression) else set()
            sums, scalars = ([node for node in nodes if id(node) in inside] for nodes in (sums, scalars))
            self.penalties: list[Expression] = []
            if not (sums or scalars):
                raise ModelError(
                    f"loss must be a term of the objective, the very expression from which that was built, "
                    f"but it is {brief(loss) if isinstance(loss, Expression) else repr(loss)}."
                )
        else:
            self.penalties = [n for n in sums + scalars if n._nonaffine and _shrinks(n, parameters)]
            shrinking = set(map(id, self.penalties))
            sums = [node for node in sums if id(node) not in shrinking and _holds_data(node)]
            scalars = [node for node in scalars if id(node) not in shrinking]
        self.losses = self._grouped(sums)
        if not self.losses and len(scalars) >= _FEWEST_TERMS:
            self.losses = [scalars]

    @property
    def priors(self) -> list[Expression]:
        """The losses that pull a variable straight towards data, beside others that fit it through a map."""
        direct = [group[0] for group in self.losses if all(map(_is_direct, group))]
        return direct if len(direct) < len(self.losses) else []

    @staticmethod
    def _grouped(sums: Sequence[Expression]) -> list[list[Expression]]:
        """Atoms stand alone. Other sums of one shape are parts of one loss, as in Σ exp(η) − y·η."""
        groups: list[list[Expression]] = [[node] for node in sums if isinstance(node, Atom)]
        for node in sorted(
            (node for node in sums if not isinstance(node, Atom)), key=lambda n: not n._nonaffine
        ):
            alike = [group for group in groups if group[0]._args[0].shape == node._args[0].shape]
            if alike:
                alike[0].append(node)
            elif node._nonaffine:
                groups.append([node])
        return groups

    def _weighing(self, node: Expression) -> tuple[Shape, Callable[[Expression], Expression], bool]:
        """The shape of a sum's weights, what applies them, and whether they may be other than 0 and 1."""
        first, *others = node._args
        if not isinstance(node, Atom):
            return first.shape, lambda weights: rebuilt(node, [multiply(weights, first), *others]), True
        if (shape := _weights_shape(node, self._parameters)) is not None:
            return shape, lambda weights: _with_weights(node, weights), True
        on_parts = hasattr(node.kind, "kind") and first.shape[-1] == 2

        def on_argument(weights: Expression) -> Expression:
            return rebuilt(
                node, [multiply(np.sqrt(weights[..., None] if on_parts else weights), first), *others]
            )

        return first.shape[: -1 if on_parts else None], on_argument, node.name == "norm2"

    def takes_weights(self, groups: Sequence[Sequence[Expression]]) -> bool:
        return all(self._weighing(node)[2] for group in groups for node in group if _sums_entries(node))

    def reweighted(
        self, groups: Sequence[Sequence[Expression]] | None = None, masks: bool = False
    ) -> tuple[Program, list[Parameter]]:
        """The model with a parameter of weights, at first all 1, for each group of losses.

        If they will be `masks` of zeros and ones, an atom that takes no weights has its argument masked.
        """
        program, groups = self.program, groups or self.losses
        if not groups or not (masks or self.takes_weights(groups)):
            raise ModelError(
                f"The loss in {brief(program.objective)} is not a sum over observations that takes weights."
            )
        replacements: dict[int, Expression] = {}
        parameters = []
        for group in groups:
            ways = [self._weighing(node) for node in group if _sums_entries(node)]
            weights = Parameter(
                name="weights", nonneg=True, value=np.ones(ways[0][0] if ways else len(group))
            )
            for number, node in enumerate(group):
                replacements[id(node)] = ways[number][1](weights) if ways else weights[number] * node
                replacements[id(node)]._set(_incomplete=False)  # its own weights were seen to hide its gaps
            parameters.append(weights)
        return Program(
            substituted(program.objective, replacements), program.constraints, program.sign
        ), parameters
