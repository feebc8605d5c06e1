"""The value of a tape at a point, and its derivatives there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import EPS, Array, Explicit, PerEntry, dense, per_entry, probe
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Matrix
from irpnm_atoms.symmetric import Stored, Symmetric
from irpnm_backends.form.nonlinear import Products
from irpnm_model.compiler.derivatives.differences import OpaqueStep
from irpnm_model.compiler.derivatives.steps import (
    EntrywiseStep,
    JoinedStep,
    Linear,
    TapeStep,
)
from irpnm_model.language import primitives
from irpnm_model.language.expression import Expression
from irpnm_model.language.node import brief

ALWAYS_STORED = 2**20  # entries of a Jacobian
MOST_DENSE = 400  # unknowns for which the second derivatives are formed as a matrix
_MOST_PAIRS = 2e7  # of entries that are multiplied for sparse second derivatives
_VAST = 1e70  # whose fourth power, as in the squares of second derivatives, is still a float

Line: TypeAlias = tuple[
    int, TapeStep, list[int], list[int]
]  # the slots of a step, its operands, its moving ones


class Recording(Protocol):
    """What an evaluation reads of its tape. Slot 0 holds x."""

    size: int
    unknowns: int
    storage: str
    data: list[Any]
    lines: list[Line]
    products: list[Line]
    domains: list[tuple[int, float, Expression]]  # a slot, what it must exceed, and for whose sake
    kinks: list[tuple[int, list[int], Any]]  # each maximum or minimum: its slots and its node
    exponentials: set[int]

    @property
    def leaf_tangents(self) -> dict[int, Any]: ...


class Evaluation:
    """The expression at one point. Derivatives are computed on first use."""

    def __init__(self, tape: Recording, x: Array) -> None:
        self.tape, self.values = tape, [x, *tape.data[1:]]
        for slot, step, operands, _ in tape.lines:
            self.values[slot] = step.value([self.values[operand] for operand in operands])
        self.value: Array = self.values[-1].ravel()
        if any(np.abs(self.values[slot]).max() > _VAST for slot in tape.exponentials):
            self._overflow()

    def _overflow(self) -> None:
        """Lets vast exponentials be infinite if the result stays the same, as in 1/(exp(u) + 1).

        They then have no derivatives. Otherwise one that overflows would meet one that underflows.
        """
        values = list(self.values)
        for slot, step, operands, _ in self.tape.lines:
            values[slot] = value = step.value([values[operand] for operand in operands])
            if slot in self.tape.exponentials:
                values[slot] = np.where(np.abs(value) > _VAST, np.copysign(np.inf, value), value)
        if np.abs(values[-1].ravel() - self.value).max() <= EPS * np.abs(self.value).max() < np.inf:
            self.values = values

    def _args(self, operands: Sequence[int]) -> list[Array]:
        return [self.values[operand] for operand in operands]

    @cached_property
    def _slopes(self) -> dict[int, list[PerEntry]]:
        lines = self.tape.lines
        return {
            slot: step.slopes(self.values[slot], self._args(operands)) for slot, step, operands, _ in lines
        }

    def _forward(self, tangents: dict[int, Array]) -> dict[int, Array]:
        slopes = self._slopes
        for slot, step, _, moving in self.tape.lines:
            if slot not in tangents:
                tangents[slot] = step.push(slopes[slot], [tangents[operand] for operand in moving])
        return tangents

    def _backward(
        self, pull: Callable[..., list[Any]], cotangents: dict[int, Any], leaves: bool = True
    ) -> dict[int, Any]:
        """Adds what `pull(line, cotangent)` hands to each operand, from the last line to the first."""
        for line in reversed(self.tape.lines):
            if line[0] in cotangents and (leaves or line[3] != [0]):
                for operand, share in zip(line[3], pull(line, cotangents[line[0]]), strict=True):
                    cotangents[operand] = cotangents[operand] + share if operand in cotangents else share
        return cotangents

    def _pull(self, line: Any, cotangent: Array) -> list[Array]:
        return line[1].pull(self._slopes[line[0]], cotangent)

    def _pull_squares(self, line: Any, weights: Array) -> list[Array]:
        return line[1].pull_squares(self._slopes[line[0]], weights)

    def _seed(self, y: Array) -> dict[int, Array]:
        return {len(self.values) - 1: y.reshape(1, *self.values[-1].shape)}

    def apply(self, v: Array) -> Array:
        return self.along(v[None])[0]

    def along(self, directions: Array) -> Array:
        return self._forward({0: directions})[len(self.values) - 1].reshape(len(directions), -1)

    def adjoint(self, y: Array) -> Array:
        return self._backward(self._pull, self._seed(y))[0].ravel()

    def gram_diagonal(self, weights: PerEntry) -> Array:
        """Exact where each unknown reaches each entry along one path, as in a product of two variables."""
        seed = self._seed(per_entry(weights, self.tape.size))
        return self._backward(self._pull_squares, seed)[0].ravel()

    def errors(self) -> tuple[Array, float]:
        """Typical errors of the value, from sums and a user's code, and the derivatives' relative one."""
        tangents, relative = {0: np.zeros((1, self.tape.unknowns))}, EPS
        for slot, step, operands, moving in self.tape.lines:
            tangents[slot] = step.push(self._slopes[slot], [tangents[operand] for operand in moving])
            size: PerEntry = 0.0
            if getattr(step, "primitive", None) in (primitives.ADD, primitives.SUBTRACT):
                size = np.nan_to_num(EPS * np.add(*map(np.abs, self._args(operands))), posinf=0.0)
            elif isinstance(step, OpaqueStep):
                found: Any = self._slopes[slot][0]
                size = found.noise * np.sqrt(np.mean(self.values[slot] ** 2))
                relative = max(relative, found.error)
            tangents[slot] = tangents[slot] + size * np.sign(probe(step.size, slot)).reshape(step.shape)
        return tangents[len(self.values) - 1].ravel(), relative

    def at_kinks(self, y: Array) -> tuple[Array, Array]:
        """For each a − b under a maximum or a minimum: the weight of its |·| in ⟨y, value⟩, and its side."""
        pulled, weights, sides = self._backward(self._pull, self._seed(y), leaves=False), [], []
        for slot, operands, node in self.tape.kinks:
            (a, b), upper = self._args(operands), node.primitive is primitives.MAXIMUM
            weights.append(pulled[slot] / (2 if upper else -2))
            sides.append(np.where(a > b if upper else a >= b, 1.0, -1.0))
        return np.concatenate(weights, axis=None), np.concatenate(sides, axis=None)

    def at_product(self, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
        slot = self.tape.products[0][0]
        pulls = (self._pull, slopes), (self._pull_squares, curvatures)
        first, second = (self._backward(pull, self._seed(y), leaves=False)[slot][0] for pull, y in pulls)
        return first, second

    @cached_property
    def _dense_tangents(self) -> dict[int, Array]:
        return self._forward(dict(self.tape.leaf_tangents))

    @cached_property
    def jacobian(self) -> Operator:
        tape, last = self.tape, len(self.values) - 1
        if tape.storage == "matrix-free":
            return _Jacobian(self)
        if tape.storage == "dense":
            return Matrix(np.ascontiguousarray(self._dense_tangents[last].reshape(tape.unknowns, -1)).T)
        return Matrix(self._sparse_tangents[last])

    @cached_property
    def _sparse_tangents(self) -> dict[int, Explicit]:
        found = dict(self.tape.leaf_tangents)
        for slot, step, _, moving in self.tape.lines:
            if slot not in found:
                pairs = zip(step.matrices(self._slopes[slot]), moving, strict=True)
                found[slot] = reduce(add, (local @ found[operand] for local, operand in pairs))
        return found

    def _sparse_bend(self, pulled: dict[int, Array]) -> Symmetric | None:
        """None if it would fill up."""
        tangents, n, lefts, rights = self._sparse_tangents, self.tape.unknowns, [], []
        for slot, step, operands, moving in self.tape.lines:
            blocks = step.second_derivatives(self.values[slot], self._args(operands), pulled[slot])
            if blocks is None:
                return None
            for a, b, block in blocks:
                lefts.append(tangents[moving[a]])
                rights.append((block if a != b else block / 2) @ tangents[moving[b]])
        if not lefts:
            return Stored(sp.csr_array((n, n)))
        left, right = (sp.vstack(parts, format="csr") for parts in (lefts, rights))
        if np.diff(left.indptr) @ np.diff(right.indptr).astype(float) > _MOST_PAIRS:
            if n * max(n, left.shape[0]) > _MOST_PAIRS:
                return None
            left, right = left.toarray(), right.toarray()
        half = left.T @ right
        return Stored(half + half.T)

    def bend(self, y: Array, stored: bool = False) -> Symmetric:
        """Σ yᵢ·(the Hessian of entry i)."""
        pulled, n = self._backward(self._pull, self._seed(y), leaves=False), self.tape.unknowns

        def changes(tangents: dict[int, Array]) -> dict[int, Array]:
            found: dict[int, Array] = {}
            for slot, step, operands, moving in self.tape.lines:
                if isinstance(step, Linear | JoinedStep):
                    continue
                along = [tangents[operand] for operand in moving]
                parts = step.bend(self.values[slot], self._args(operands), pulled[slot], along)
                for operand, change in zip(moving, parts, strict=True):
                    if np.ndim(change):
                        found[operand] = found[operand] + change if operand in found else change
            return found

        def products(rows: Array) -> Array:
            return self._backward(self._pull, changes(self._forward({0: rows}))).get(0, 0 * rows)

        sparse = self.tape.storage == "sparse" and (stored or n <= MOST_DENSE)
        if sparse and (found := self._sparse_bend(pulled)) is not None:
            return found if n > MOST_DENSE else Stored(dense(found.matrix()))
        if n > MOST_DENSE and not (stored and self.tape.storage == "dense"):
            return Products(n, lambda v: products(v[None]).ravel(), lambda: self._bend_diagonal(pulled))
        if self.tape.storage == "dense":
            tangents = self._dense_tangents
            parts = (
                tangents[slot].reshape(n, -1) @ c.reshape(n, -1).T for slot, c in changes(tangents).items()
            )
            return Stored(sum(parts, np.zeros((n, n))))
        blocks = np.array_split(np.eye(n), min(n, 1 + n * self.tape.size // ALWAYS_STORED))
        return Stored(np.concatenate([products(rows) for rows in blocks]))

    def _bend_diagonal(self, pulled: dict[int, Array]) -> Array:
        """What each entrywise step adds by the second derivative in one operand."""
        weights: dict[int, Array] = {}
        for slot, step, operands, moving in self.tape.lines:
            for place, operand in enumerate(moving) if isinstance(step, EntrywiseStep) else ():
                alone = [np.full((1, *self.values[o].shape), float(i == place)) for i, o in enumerate(moving)]
                change = step.bend(self.values[slot], self._args(operands), pulled[slot], alone)[place]
                if np.ndim(change):
                    weights[operand] = weights.get(operand, 0.0) + np.abs(change)
        return self._backward(self._pull_squares, weights).get(0, np.zeros(self.tape.unknowns)).ravel()

    def _signing(self, slot: int) -> int:
        """The slot that gives this one its sign. A quotient also nears zero where its divisor runs off."""
        step, operands = next(line[1:3] for line in self.tape.lines if line[0] == slot)
        quotient = getattr(step, "primitive", None) is primitives.DIVIDE and step.moving[0] == 0
        return self._signing(operands[0]) if quotient and np.all(self.values[operands[1]] > 0) else slot

    def shortfall(self, margin: float) -> tuple[float, Array, str]:
        """Σ max(0, edge + margin − operand)² over the domains, its gradient, and who needs the last of them.

        An operand that is undefined itself is left out until those before it have been mended.
        """
        total, culprit = 0.0, ""
        seeds: dict[int, Array] = {}
        for slot, edge, node in self.tape.domains:
            slot = slot if edge else self._signing(slot)
            missing = np.fmax(edge + margin - self.values[slot], 0.0)
            if missing.any():
                total, culprit = total + float(np.sum(missing * missing)), brief(node)
                seeds[slot] = seeds.get(slot, 0.0) - 2 * np.asarray(missing)[None]
        return total, self._backward(self._pull, seeds).get(0, np.zeros(self.tape.unknowns)).ravel(), culprit


class _Jacobian(Operator):
    def __init__(self, evaluation: Evaluation) -> None:
        self.evaluation, self.shape = evaluation, (evaluation.tape.size, evaluation.tape.unknowns)

    def apply(self, x: Array) -> Array:
        return self.evaluation.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.evaluation.adjoint(y)

    def gram_diagonal(self, weights: PerEntry) -> Array:
        return self.evaluation.gram_diagonal(weights)

    # It is another map at the next point, so a probe for structure would not repay its cost.
    row_gram = column_gram = None  # type: ignore[assignment]
