"""The clauses that smooth functions and penalties have in common."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, dense, per_entry, probe
from irpnm_atoms.contract.report import agree, at_least, demand, samples
from irpnm_atoms.symmetric import Diagonal, LowRank, Symmetric

_FAR = 1e7
_SMALL = 150  # the largest size at which matrices are formed and entries are tried one by one


class Subject:
    """A function under test, with points of its domain."""

    def __init__(self, function: Any) -> None:
        self.f, self.size = function, function.size

    def inside(self, v: Array) -> Array:
        raise NotImplementedError

    @cached_property
    def points(self) -> list[Array]:
        return [self.inside(v) for v in samples(self.size)]

    @cached_property
    def directions(self) -> list[Array]:
        d = probe(self.size)
        units = [np.eye(1, self.size, int(k))[0] for k in np.unique(np.linspace(0, self.size - 1, 6).round())]
        return [sign * each for each in (d, np.abs(d), np.ones(self.size), *units) for sign in (1, -1)]


def check_symmetric(matrix: Symmetric, **inputs: Any) -> None:
    """Every view of a structured matrix agrees with its products."""
    a, b = probe(matrix.size, 1), probe(matrix.size, 2)
    image = matrix.apply(a)
    scale = float(np.linalg.norm(image) * np.linalg.norm(b)) + 1e-3
    agree("bᵀMa", b @ image, a @ matrix.apply(b), 1e-5, scale, **inputs)
    agree("(2I − 3M)a", matrix.affine(2.0, -3.0).apply(a), 2 * a - 3 * image, 1e-6, 1.0, **inputs)
    demand(image[~matrix.support()] == 0, "a row outside the support is not zero", **inputs)
    if matrix.size > _SMALL:
        return
    formed = dense(matrix.matrix())
    agree("the formed matrix times a", formed @ a, image, 1e-5, scale, **inputs)
    if isinstance(matrix, Diagonal | LowRank):
        agree("the diagonal", matrix.diagonal(), formed.diagonal(), 1e-9, scale, **inputs)
    values, vectors = np.linalg.eigh(formed)
    agree("the least eigenvalue", matrix.smallest_eigenvalue(), values[0], 1e-5, scale, **inputs)
    mapped = matrix.map_eigenvalues(lambda values: np.maximum(values, 0.5)).apply(a)
    agree("max(M, ½)a", mapped, vectors @ (np.maximum(values, 0.5) * (vectors.T @ a)), 1e-5, scale, **inputs)


def lower_bound(subject: Subject) -> bool:
    bound = subject.f.lower_bound
    for x in [*subject.points, subject.inside(np.zeros(subject.size))]:
        value = subject.f.value(x)
        demand(at_least(value, bound, 1e-3), f"the value {value:g} is below the bound {bound:g}", x=x)
    return bound > -math.inf


def coercivity(subject: Subject) -> bool:
    if not subject.f.coercive:
        return False
    x = subject.points[0]
    for d in subject.directions:
        near, far = (subject.f.value(x + t * d) for t in (_FAR, _FAR**2))
        demand(far == math.inf or far > near + 1e-9 * abs(near), "the value levels off along d", x=x, d=d)
    return True


def growth_far_out(subject: Subject) -> bool:
    """`recession` and `tails` give the slope at infinity; infinity also stands for unknown."""
    f, x = subject.f, subject.points[0]
    tails, tested = f.tails(), False
    for d in subject.directions:
        claimed = f.recession(d)
        slope, further = ((f.value(x + t * d) - f.value(x)) / t for t in (_FAR, _FAR**2))
        if math.isfinite(claimed):
            if not abs(further - claimed) < 0.9 * abs(slope - claimed) or abs(slope - further) < 1e-4:
                agree("the slope far along d", claimed, further, 1e-4, 1.0, x=x, d=d)  # else still on its way
            tested = True
        elif tails is not None and claimed > 0:
            demand(
                further == math.inf or abs(further) > 1.01 * abs(slope), "the slope is finite along d", d=d
            )
    return tested or tails is not None


def scaling(subject: Subject) -> None:
    x = subject.points[0]
    agree("the value of 2.5 times the atom", subject.f.scaled(2.5).value(x), 2.5 * subject.f.value(x), x=x)


def merging(subject: Subject) -> bool:
    f, (a, b) = subject.f, subject.points[:2]
    other = f.scaled(2.0)
    if f.merge_key() is None or f.merge_key() != other.merge_key():
        return False
    joined = f.concatenate([f, other])
    agree("the merged value", joined.value(np.append(a, b)), f.value(a) + other.value(b), a=a, b=b)
    return True


def weighted_sum(weights: Any, values: Array) -> float:
    return float(per_entry(weights, values.size) @ values)
