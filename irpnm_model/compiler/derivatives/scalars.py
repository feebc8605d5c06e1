"""A tape for expressions that are written entry by entry, as in x[0]*x[1] - np.sin(x[2]).

A step for each scalar would spend its time in Python. So sums and multiples are folded into the arguments of
the other functions, and all calls of one function at one depth are made at once. The nodes are the entries
of x, the number 1, and then the results of those calls.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, PerEntry, dense
from irpnm_atoms.maps.base import Operator, scale_rows
from irpnm_atoms.maps.explicit import Matrix, Selection
from irpnm_atoms.symmetric import Stored, Symmetric
from irpnm_backends.form.nonlinear import InnerMap
from irpnm_model.compiler.derivatives.steps import defined
from irpnm_model.compiler.derivatives.tape import Tape
from irpnm_model.compiler.lowering import Lowering
from irpnm_model.language.expression import Expression
from irpnm_model.language.node import postorder
from irpnm_model.language.operations import Concatenation
from irpnm_model.language.primitives import ADD, DIVIDE, MULTIPLY, NEGATIVE, SUBTRACT, Primitive
from irpnm_model.language.terms import Atom

Sum: TypeAlias = dict[int, float]  # a coefficient for each node
_MOST_DENSE = 5e5  # entries of the derivatives of all sums, up to which dense ones are cheaper


def tape_of(root: Expression, lowering: Lowering, build: Callable[[Atom], Any]) -> InnerMap:
    rows = root._args if isinstance(root, Concatenation) else (root,)
    if all(row.size == 1 for row in rows):
        nodes = list(postorder(rows, _operands))
        if all(_operands(node) or not node._nonaffine for node in nodes):
            return ScalarTape(root, nodes, rows, lowering, build)
    return Tape(root, lowering, build)


def _operands(node: Expression) -> Sequence[Expression]:
    return node._args if node._varies and node.size == 1 and hasattr(node, "primitive") else ()


class _NodeSums:
    """A sparse matrix on the nodes, without SciPy's cost for each product."""

    def __init__(self, sums: Sequence[Sum], places: Array) -> None:
        lengths = [len(each) for each in sums]
        self.ends, self.rows = np.cumsum([0, *lengths]), np.repeat(np.arange(len(sums)), lengths)
        self.columns = places[[node for each in sums for node in each]]
        self.weights = np.array([weight for each in sums for weight in each.values()])

    def apply(self, values: Array) -> Array:
        return np.add.reduceat(self.weights * values[self.columns], self.ends[:-1])

    def push(self, tangents: Explicit) -> Explicit:
        if isinstance(tangents, np.ndarray):
            return np.add.reduceat(self.weights[:, None] * tangents[self.columns], self.ends[:-1])
        shape = self.ends.size - 1, tangents.shape[0]
        return sp.csr_array((self.weights, self.columns, self.ends), shape=shape) @ tangents

    def pull(self, y: Array, cotangents: Array) -> None:
        np.add.at(cotangents, self.columns, self.weights * y[self.rows])


class _Layer(NamedTuple):
    primitive: Primitive
    moving: tuple[int, ...]
    operands: list[_NodeSums]
    results: slice


class ScalarTape:
    factors: Sequence[Array] = ()
    opaque = False

    def __init__(
        self,
        root: Expression,
        nodes: Sequence[Expression],
        rows: Sequence[Expression],
        lowering: Lowering,
        build: Callable[[Atom], Any],
    ) -> None:
        self.unknowns = n = lowering.layout.size
        self._source = root, lowering.layout, lowering.values, build
        sums: dict[int, Sum] = {}
        depths: dict[int, int] = {}
        calls: dict[Any, list[tuple[int, list[Sum]]]] = defaultdict(list)
        known: dict[Hashable, int] = {}
        for node in nodes:
            operands = _operands(node)
            depths[id(node)] = depth = max([0, *(depths[id(arg)] for arg in operands)])
            args = [sums[id(arg)] for arg in operands]
            if (found := _folded(node, args, n) if args else _leaf(node, lowering)) is None:
                primitive, count = node.primitive, n + 1 + len(known)  # type: ignore[attr-defined]
                number = known.setdefault((primitive, *(tuple(arg.items()) for arg in args)), count)
                found, depths[id(node)] = {number: 1.0}, depth + 1
                if number == count:
                    moving = tuple(place for place, arg in enumerate(operands) if arg._varies)
                    calls[depth, primitive, moving].append((number, args))
            sums[id(node)] = found
        order = sorted(calls, key=lambda key: key[0])
        places = np.argsort([*range(n + 1), *(number for key in order for number, _ in calls[key])])
        self.count = n + 1
        self.layers = []
        for key in order:
            columns = zip(*(args for _, args in calls[key]), strict=True)
            results = slice(self.count, self.count + len(calls[key]))
            self.layers.append(_Layer(key[1], key[2], [_NodeSums(each, places) for each in columns], results))
            self.count = results.stop
        self.result = _NodeSums([sums[id(row)] for row in rows], places)
        entries = sum(each.weights.size for layer in self.layers for each in layer.operands)
        self.storage = "dense" if n * (entries + self.result.weights.size) <= _MOST_DENSE else "sparse"

    @cached_property
    def general(self) -> Tape:
        """The same map step by step, which knows the domains of its parts."""
        root, layout, values, build = self._source
        lowering = Lowering(layout)
        lowering.values = values
        return Tape(root, lowering, build)

    @property
    def singular(self) -> Sequence[str]:
        return self.general.singular

    @property
    def may_have_ridges(self) -> bool:
        return self.general.may_have_ridges

    def at(self, x: Array) -> ScalarEvaluation:
        return ScalarEvaluation(self, x)


def _leaf(node: Expression, lowering: Lowering) -> Sum:
    one = lowering.layout.size
    if not node._varies:
        return {one: dense(lowering.data(node)).item()}
    operator, shift = lowering.form(node)
    if isinstance(operator, Selection):
        found = {operator.index.item(): np.asarray(operator.scale).item()}
    else:
        row = operator.adjoint(np.ones(1))
        found = dict(zip(np.flatnonzero(row).tolist(), row[row != 0].tolist(), strict=True))
    return found | {one: np.asarray(shift).item()} if np.any(shift) or not found else found


def _folded(node: Any, args: Sequence[Sum], one: int) -> Sum | None:
    """The node as a sum, if it is linear in its operands."""
    primitive = node.primitive
    if primitive is ADD or primitive is SUBTRACT:
        total, sign = args[0].copy(), 1.0 if primitive is ADD else -1.0
        for number, weight in args[1].items():
            total[number] = total.get(number, 0.0) + sign * weight
        return total
    if primitive is NEGATIVE:
        factor, scaled = -1.0, args[0]
    elif primitive is MULTIPLY and not node._args[0]._varies:
        factor, scaled = args[0][one], args[1]
    elif (primitive is MULTIPLY or primitive is DIVIDE) and not node._args[1]._varies and args[1][one]:
        factor, scaled = args[1][one] ** (1 if primitive is MULTIPLY else -1), args[0]
    else:
        return None
    return {number: factor * weight for number, weight in scaled.items()}


class ScalarEvaluation:
    def __init__(self, tape: ScalarTape, x: Array) -> None:
        self.tape, self.x, self._args = tape, x, []
        self._values = values = np.ones(tape.count)
        values[: x.size] = x
        for layer in tape.layers:
            self._args.append(args := [sums.apply(values) for sums in layer.operands])
            values[layer.results] = layer.primitive.value(*args)
        self.value = tape.result.apply(values)

    @cached_property
    def _slopes(self) -> list[list[PerEntry]]:
        found = []
        for (primitive, moving, _, results), args in zip(self.tape.layers, self._args, strict=True):
            first = primitive.first(value := self._values[results], *args)
            found.append(defined([first[place] for place in moving], value))
        return found

    @cached_property
    def _tangents(self) -> tuple[Explicit, list[dict[int, Explicit]]]:
        """The derivatives of the nodes, and those of each layer's moving operands."""
        tape, n, along = self.tape, self.tape.unknowns, []
        stored = tape.storage == "dense"
        nodes = np.eye(tape.count, n) if stored else sp.eye_array(n + 1, n, format="csr")
        for (_, moving, operands, results), slopes in zip(tape.layers, self._slopes, strict=True):
            along.append({place: operands[place].push(nodes) for place in moving})
            first, *others = map(scale_rows, along[-1].values(), slopes)
            if stored:
                nodes[results] = sum(others, first)
            else:
                nodes = sp.vstack([nodes, sum(others, first)], format="csr")
        return nodes, along

    @cached_property
    def jacobian(self) -> Operator:
        return Matrix(self.tape.result.push(self._tangents[0]))

    def adjoint(self, y: Array) -> Array:
        return self.jacobian.adjoint(y)

    def along(self, directions: Array) -> Array:
        return (self.jacobian.matrix() @ directions.T).T

    def bend(self, y: Array, stored: bool = False) -> Symmetric:
        tape, pulled, lefts, rights = self.tape, np.zeros(self.tape.count), [], []
        tape.result.pull(y, pulled)
        layers = zip(tape.layers, self._args, self._slopes, self._tangents[1], strict=True)
        for (primitive, moving, operands, results), args, slopes, along in reversed(list(layers)):
            value, own = self._values[results], pulled[results]
            for place, slope in zip(moving, slopes, strict=True):
                operands[place].pull(own * slope, pulled)
            pairs = combinations_with_replacement(range(len(args)), 2)
            for (a, b), second in zip(pairs, primitive.second(value, *args), strict=True):
                if a in along and b in along and (type(second) is not float or second):
                    (weight,) = defined([own * second / (1 + (a == b))], value)
                    lefts.append(along[a])
                    rights.append(scale_rows(along[b], weight))
        if not lefts:
            return Stored(0 * (self._tangents[0][: tape.unknowns]))
        stack = np.concatenate if tape.storage == "dense" else sp.vstack
        half = stack(lefts).T @ stack(rights)
        return Stored(half + half.T)

    def errors(self) -> tuple[Array, float]:
        return self.tape.general.at(self.x).errors()

    def at_kinks(self, y: Array) -> tuple[Array, Array]:
        return self.tape.general.at(self.x).at_kinks(y)

    def at_product(self, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
        return self.tape.general.at(self.x).at_product(slopes, curvatures)

    def shortfall(self, margin: float) -> tuple[float, Array, str]:
        return self.tape.general.at(self.x).shortfall(margin)
