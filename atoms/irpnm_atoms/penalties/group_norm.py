"""Sums of Euclidean norms over groups of entries."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from irpnm_atoms.arrays import (
    Array,
    Index,
    PerEntry,
    Shape,
    collapse,
    concatenate,
    is_scalar,
    per_entry,
    take,
)
from irpnm_atoms.errors import ModelError, require_nonnegative
from irpnm_atoms.function import Formulas
from irpnm_atoms.group_jacobian import GroupJacobian
from irpnm_atoms.grouping import AxisPartition, Partition, along_axis, partition, read_groups
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import DualBalls, Penalty, largest_ratio
from irpnm_atoms.penalties.unfolded import Unfolded
from irpnm_atoms.symmetric import Symmetric


class GroupNorm(Penalty):
    """Σ w_g‖x_g‖ over a partition. `weights` is a float or has one value per group."""

    formulas = Formulas(
        "Σ w_g‖u_g‖",
        r"\sum_g w_g \lVert u_g \rVert_2",
        prox="v_g·max(0, 1 − t·w_g/‖v_g‖)",
        conjugate="indicator of ‖y_g‖ ≤ w_g",
    )
    lower_bound = 0.0
    homogeneous = True
    absolute = True

    def __init__(self, parts: Partition, weights: PerEntry = 1.0) -> None:
        self.parts, self.weights, self.size = parts, weights, parts.size

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> Penalty:
        groups, axis = constants.get("groups"), constants.get("axis")
        if (groups is None) == (axis is None):
            raise ModelError("group_norm needs either groups or axis, and not both.")
        parts, index = read_groups(shape, groups) if axis is None else (along_axis(shape, axis), None)
        weights = constants.get("weights", 1.0)
        require_nonnegative("weights", weights)
        if not is_scalar(weights) and weights.size != parts.count:
            raise ModelError(f"weights has {weights.size} entries, but there are {parts.count} groups.")
        listed = GroupNorm(parts, collapse(np.ravel(weights)))
        if index is None:
            return listed
        size = math.prod(shape)
        if np.bincount(index).max() > 1:
            return OverlappingGroups(listed, Selection(size, index))
        # Each entry in no group becomes a group of its own, with no weight.
        labels, free = np.full(size, -1), size - index.size
        labels[index] = parts.labels
        labels[labels < 0] = parts.count + np.arange(free)
        return GroupNorm(partition(labels), collapse(np.append(listed.group_weights(), np.zeros(free))))

    def value(self, u: Array) -> float:
        return float((self.weights * self.parts.norms(u)).sum(dtype=float))

    def _shrinkage(self, v: Array, step: PerEntry) -> tuple[Array, Array]:
        """The norm of each group, and the share of it that the prox takes away."""
        norms = self.parts.norms(v)
        threshold = self.weights * (step if is_scalar(step) else step[self.parts.members])
        if is_scalar(threshold) and np.finfo(norms.dtype).tiny < threshold < np.finfo(norms.dtype).max:
            share = np.maximum(norms, float(threshold))
            return norms, np.divide(float(threshold), share, out=share)
        share = np.empty(norms.size, norms.dtype)
        share[:] = threshold > 0
        return norms, np.divide(threshold, norms, out=share, where=norms > threshold, casting="same_kind")

    def prox(self, v: Array, step: PerEntry) -> Array:
        return self.parts.times(1 - self._shrinkage(v, step)[1], v)

    def shrinkage(self, v: Array, step: PerEntry) -> Array:
        return self.parts.times(self._shrinkage(v, step)[1], v)

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        norms, share = self._shrinkage(v, step)
        turning = (share > 0) & (share < 1)
        directions = self.parts.times(np.divide(1, norms, out=np.zeros_like(norms), where=turning), v)
        return GroupJacobian(self.parts, 1 - share, directions, share * turning)

    def dual_norm(self, y: Array) -> float:
        return largest_ratio(self.parts.norms(y), self.weights)

    def scaled(self, factor: float) -> GroupNorm:
        return type(self)(self.parts, factor * self.weights)

    @property
    def coercive(self) -> bool:
        return bool(np.all(self.weights > 0))

    def groups(self) -> Array:
        return self.parts.labels

    def group_weights(self) -> Array:
        return per_entry(self.weights, self.parts.count)

    def dual_balls(self) -> DualBalls | None:
        regular = isinstance(self.parts, AxisPartition) and is_scalar(self.weights)
        return DualBalls(float(self.weights), *self.parts.shape[1:]) if regular else None  # type: ignore[attr-defined]

    def take(self, index: Index) -> GroupNorm:
        labels = self.parts.labels[index]
        kept = np.bincount(labels, minlength=self.parts.count) > 0
        return GroupNorm(partition((np.cumsum(kept) - 1)[labels]), take(self.weights, kept))

    def merge_key(self) -> Hashable:
        return GroupNorm

    @classmethod
    def concatenate(cls, functions: Sequence[Any]) -> GroupNorm:
        counts = [function.parts.count for function in functions]
        offsets = np.repeat(np.cumsum(counts) - counts, [function.size for function in functions])
        labels = np.concatenate([function.parts.labels for function in functions]) + offsets
        return GroupNorm(partition(labels), concatenate([function.weights for function in functions], counts))


class Norm2(GroupNorm):
    formulas = Formulas(
        "‖u‖₂", r"\lVert u \rVert_2", prox="v·max(0, 1 − t/‖v‖)", conjugate="indicator of ‖y‖₂ ≤ 1"
    )

    @classmethod
    def build(cls, shape: Shape, **constants: Any) -> Penalty:
        return cls(AxisPartition(1, math.prod(shape), 1))


class OverlappingGroups(Unfolded):
    """A group norm of copies of the entries."""

    formulas = GroupNorm.formulas._replace(prox="", conjugate="")
    absolute = True

    @property
    def coercive(self) -> bool:
        return self.outer.coercive and bool(self.operator.touched().all())
