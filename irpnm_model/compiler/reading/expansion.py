"""A weighted sum of entries, with the weights pushed down through every linear operation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from irpnm_atoms.maps.explicit import Selection
from irpnm_model.compiler.reading.data import Data, gathered, peeled_once, spread, stored, times, uniform
from irpnm_model.compiler.reading.facts import Facts, varying
from irpnm_model.language.expression import Expression, as_expression
from irpnm_model.language.node import postorder
from irpnm_model.language.operations import Add, Concatenation, Mapped, MatMul
from irpnm_model.language.shaping import Total
from irpnm_model.language.stacks import as_matrices


class Weight(NamedTuple):
    """factor·entries. A scalar parameter stays in `factor`, so that it multiplies the atom from outside."""

    entries: Data = 1.0
    factor: Data = 1.0

    def times(self, data: Data) -> Weight:
        if isinstance(data, Expression) and not data.shape:
            return Weight(self.entries, times(self.factor, data))
        return Weight(uniform(times(self.entries, data)), self.factor)

    @property
    def whole(self) -> Data:
        return times(self.factor, self.entries)


class Summand(NamedTuple):
    """The sum over the node's entries, each times its weight."""

    weight: Weight
    node: Expression

    def total(self) -> Expression:
        entries, factor = self.weight
        if np.ndim(entries):
            return as_expression(times(factor, times(entries, self.node).sum()))
        return as_expression(times(self.weight.whole, self.node.sum() if self.node.shape else self.node))


def summed(summands: Sequence[Summand]) -> Expression:
    return sum((summand.total() for summand in summands), as_expression(0.0))


def merged(group: Sequence[Summand]) -> Summand:
    """One summand for several of one shape and one factor. What their weights share stays outside."""
    if len(group) == 1:
        return group[0]
    common = group[0].weight.entries
    numeric = not any(isinstance(summand.weight.entries, Expression) for summand in group)
    common = np.abs(common) if numeric and np.ndim(common) and np.all(common) else 1.0
    node = sum(times(uniform(summand.weight.entries / common), summand.node) for summand in group)
    return Summand(Weight(common, group[0].weight.factor), as_expression(node))


def is_linear(node: Expression) -> bool:
    """Whether the node is a linear function of its children, data aside."""
    if isinstance(node, MatMul):
        return len(varying(node)) == 1
    return isinstance(node, Add | Mapped | Concatenation) or peeled_once(node) is not None


def expand(summands: Sequence[Summand], opens: Callable[[Expression], bool], facts: Facts) -> list[Summand]:
    """The same sum, over the first nodes on each branch that are not linear or that `opens` leaves shut."""
    weights: dict[int, dict[Hashable, Weight]] = {}

    def receive(node: Expression, weight: Weight) -> None:
        shares, factor = weights.setdefault(id(node), {}), facts.token(weight.factor)
        if factor in shares:
            weight = Weight(uniform(shares[factor].entries + weight.entries), weight.factor)
        shares[factor] = weight

    opened: dict[int, bool] = {}

    def children(node: Expression) -> Sequence[Expression]:
        opened[id(node)] = node._varies and opens(node) and is_linear(node)
        return _operands(node) if opened[id(node)] else ()

    for weight, node in summands:
        receive(node, weight)
    nodes = list(postorder([summand.node for summand in summands], children))
    for node in reversed(nodes):
        for weight in weights[id(node)].values() if opened[id(node)] else ():
            for child, share in _shares(node, weight):
                receive(child, share)
    return [Summand(w, node) for node in nodes if not opened[id(node)] for w in weights[id(node)].values()]


def _operands(node: Expression) -> Sequence[Expression]:
    return node._args if isinstance(node, Add | Concatenation) else varying(node)


def _shares(node: Expression, weight: Weight) -> Iterator[tuple[Expression, Weight]]:
    entries, factor = weight
    if isinstance(node, Add):
        for arg, sign in zip(node._args, (1.0, float(node.sign)), strict=True):
            yield arg, Weight(times(sign, gathered(entries, node.shape, arg.shape)), factor)
    elif isinstance(node, Concatenation):
        for arg, end in zip(node._args, np.cumsum([arg.size for arg in node._args]), strict=True):
            own = entries[end - arg.size : end].reshape(arg.shape) if np.ndim(entries) else entries
            yield arg, Weight(uniform(own), factor)
    elif isinstance(node, Mapped):
        yield node._args[0], Weight(_through_map(node, entries), factor)
    elif isinstance(node, MatMul):
        yield varying(node)[0], Weight(_through_product(node, entries), factor)
    elif (step := peeled_once(node)) is not None:
        entries, factor = weight.times(step[1])
        yield step[0], Weight(gathered(entries, node.shape, step[0].shape), factor)


def _through_map(node: Mapped, entries: Data) -> Data:
    operator, shape = node.operator, node._args[0].shape
    if not np.ndim(entries) and isinstance(node, Total):
        return times(entries, node.factor)
    if not np.ndim(entries) and isinstance(operator, Selection) and operator.identity:
        return entries
    entries = spread(entries, node.shape)
    if isinstance(entries, Expression):
        return Mapped(entries, operator.T, shape, ("adjoint(", ")"))
    return uniform(operator.adjoint(np.array(entries, dtype=float).ravel()).reshape(shape))


def _through_product(node: MatMul, entries: Data) -> Data:
    place = int(node._args[1]._varies)
    shapes = as_matrices(*(arg.shape for arg in node._args))
    stacks = np.broadcast_shapes(shapes[0][:-2], shapes[1][:-2])
    entries = np.reshape(spread(entries, node.shape), (*stacks, shapes[0][-2], shapes[1][-1]))
    matrix = stored(node._args[1 - place])
    matrix = matrix if matrix.shape == shapes[1 - place] else matrix.reshape(shapes[1 - place])
    matrix = matrix.T if matrix.ndim == 2 else np.swapaxes(matrix, -1, -2)
    pushed = matrix @ entries if place else entries @ matrix
    own = gathered(pushed, pushed.shape, shapes[place])
    return uniform(own.reshape(node._args[place].shape)) if np.ndim(own) else own
