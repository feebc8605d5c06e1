"""Convex functions of matrices, each with the matrix inequalities that state its epigraph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from irpnm_atoms.arrays import EPS, Array, Explicit, Shape, dense, probe
from irpnm_atoms.penalties.base import SLACK
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.expression import Expression, evaluate
from irpnm_model.language.shaping import hstack, trace, vstack

Fresh = Callable[[Shape], Expression]  # makes a hidden variable
Graph = tuple[Expression, Sequence[Constraint]]
_ROUNDING = 1e-12  # relative: what is left of terms that cancel


def real_form(Z: Expression) -> Expression:
    """The real matrix with the eigenvalues and singular values of a complex one, each twice."""
    re, im = Z.real, Z.imag
    return vstack([hstack([re, -im]), hstack([im, re])])


def affine_parts(e: Expression) -> tuple[Array, Array]:
    """An affine expression's value at zero, and its change along a random direction of its variables.

    What vanishes there vanishes in every direction, almost surely.
    """
    directions: dict[int, Array] = {}

    def at(share: float) -> Array:
        def look_up(leaf: Any) -> Explicit:
            if not leaf._varies:
                return np.ones(leaf.shape) if leaf.value is None else leaf._current()
            flat = directions.setdefault(leaf.id, probe(2 * leaf.size, len(directions)))
            d = (flat[::2] + 1j * flat[1::2] if leaf._complex else flat[::2]).reshape(leaf.shape)
            return share * (d + d.conj().T if leaf.symmetric or leaf.hermitian else d)

        return dense(evaluate(e, look_up))

    constant = at(0.0)
    return constant, at(1 / EPS**2) - constant  # so far out that its rounding is lost


def negligible(errors: Array, change: Array) -> Array:
    return np.abs(errors) <= _ROUNDING * np.abs(change).max()


def _symmetric(fresh: Fresh, order: int) -> Expression:
    places = np.zeros((order, order), dtype=int)
    places[np.triu_indices(order)] = np.arange(order * (order + 1) // 2)
    return fresh((order * (order + 1) // 2,))[np.maximum(places, places.T)]


class MatrixFunction(Expression):
    """A convex scalar function of real matrices."""

    nonnegative = True

    def __init__(self, name: str, *args: Expression, **attributes: Any) -> None:
        super().__init__(args, (), _call=(name, args), **attributes)
        self._set(_nonaffine=self._varies)

    def graph(self, fresh: Fresh) -> Graph:
        """An affine expression, and constraints under which its least value is the function's."""
        raise NotImplementedError


class LargestEigenvalues(MatrixFunction):
    """The sum of the `count` largest of the symmetric part. The variables must keep the matrix symmetric."""

    nonnegative = False
    count: int

    def _compute(self, *values: Explicit) -> Explicit:
        X = dense(values[0])
        return np.linalg.eigvalsh((X + X.T) / 2)[-self.count :].sum() if np.isfinite(X).all() else np.nan

    def graph(self, fresh: Fresh) -> Graph:
        (X,), level = self._args, fresh(())
        change, order = affine_parts(X)[1], len(X)
        uneven = np.triu(~negligible(change - change.T, change))
        symmetry = [(X - X.T)[uneven] == 0] if uneven.any() else []
        if self.count == 1:
            return level, [level * np.eye(order) >> X, *symmetry]
        excess = _symmetric(fresh, order)
        bounds = [excess >> np.zeros(X.shape), excess + level * np.eye(order) >> X]
        return self.count * level + trace(excess), bounds + symmetry


class SpectralNorm(MatrixFunction):
    def _compute(self, *values: Explicit) -> Explicit:
        X = dense(values[0])
        return np.linalg.norm(X, 2) if np.isfinite(X).all() else np.nan

    def graph(self, fresh: Fresh) -> Graph:
        (X,), t = self._args, fresh(())
        return t, [vstack([hstack([t * np.eye(len(X)), X]), hstack([X.T, t * np.eye(X.shape[1])])]) >> 0]


class MatrixFraction(MatrixFunction):
    """trace(XᵀP⁻¹X), for the symmetric part of P, which is semidefinite up to rounding."""

    def _compute(self, *values: Explicit) -> Explicit:
        X, P = map(dense, values)
        if not np.isfinite(P).all():
            return np.nan
        eigenvalues, basis = np.linalg.eigh((P + P.T) / 2)
        largest = eigenvalues[-1]
        if eigenvalues[0] < -SLACK * largest or largest == 0:
            return np.inf if X.any() or P.any() else 0.0
        return np.sum((basis.T @ X) ** 2 / np.maximum(np.abs(eigenvalues), EPS * largest)[:, None])

    def graph(self, fresh: Fresh) -> Graph:
        X, P = self._args
        T = _symmetric(fresh, X.shape[1])
        return trace(T), [vstack([hstack([P, X]), hstack([X.T, T])]) >> 0]
