"""What `Problem.compile` returns: the derived routines, on flat vectors."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, norm
from irpnm_atoms.errors import ModelError, require_positive
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.smooth.sum_squares import SumSquares
from irpnm_backends import driver
from irpnm_backends.form.canonical import Canonical, Term
from irpnm_backends.form.options import IRPNM
from irpnm_model.language.data import as_array


class Routines:
    """The minimised objective as f + g, at the values that the parameters had when it was compiled.

    Vectors hold the variables in the order of their creation, each in C order. g is the sum of all
    nonsmooth terms and constraints. Where no rule gives its prox, `prox` and `conjugate` run a solve.
    """

    def __init__(self, canonical: Canonical) -> None:
        self._problem = canonical
        self.size = canonical.size

    def _vector(self, x: Any) -> Array:
        vector = as_array(x, "The vector").ravel()
        if vector.size != self.size:
            raise ModelError(f"The model has {self.size} unknowns, but the vector has {vector.size} entries.")
        return vector

    def f(self, x: Any) -> float:
        """The smooth part."""
        return self._problem.at(self._vector(x)).f

    def gradient(self, x: Any) -> Array:
        """∇f = Σ Aⱼᵀ∇ψⱼ + c."""
        return np.array(self._problem.at(self._vector(x)).gradient)

    def hessian(self, x: Any) -> Any:
        """∇²f = Σ AⱼᵀDⱼAⱼ, as a SciPy `LinearOperator`."""
        from scipy.sparse.linalg import LinearOperator

        point = self._problem.at(self._vector(x))

        def product(v: Array) -> Array:
            return point.hessian_times(np.asarray(v, dtype=float).ravel())

        return LinearOperator((self.size, self.size), matvec=product, rmatvec=product, dtype=float)

    def g(self, x: Any) -> float:
        """The nonsmooth part; infinite where a constraint is violated by more than rounding."""
        point = self._problem.at(self._vector(x))
        total = self._problem.g.value(point.x)
        for term, z in zip(self._problem.coupled, point.coupled_arguments, strict=True):
            inside = term.function.project(z)
            magnitude = (
                norm(z) + norm(z + term.offset) + norm(point.x * term.operator.gram_diagonal(1.0) ** 0.5)
            )
            total += term.function.value(inside) if norm(inside - z) <= 1e-8 * magnitude else math.inf
        return total

    def prox(self, v: Any, step: float = 1.0) -> Array:
        """argmin of g(x) + ‖x − v‖²/(2·step)."""
        v, step = self._vector(v), float(step)
        require_positive("step", step)
        if not self._problem.coupled:
            return np.array(self._problem.g.prox(v, step))
        distance = Term(SumSquares(self.size, weights=0.5 / step), Selection(self.size), v)
        return self._solve(smooth=(distance,), linear=None).point.x

    def conjugate(self, y: Any) -> float:
        """g*(y) = sup of ⟨y, x⟩ − g(x)."""
        y = self._vector(y)
        if not self._problem.coupled:
            return self._problem.g.conjugate(y)
        outcome = self._solve(smooth=(), linear=-y)
        return math.inf if outcome.status == "unbounded" else -outcome.point.fun

    def residual(self, x: Any) -> float:
        """The KKT residual ‖x − prox_g(x − ∇f(x))‖."""
        x = self._vector(x)
        return norm(x - self.prox(x - self.gradient(x), 1.0))

    def _solve(self, **smooth_part: Any) -> driver.Outcome:
        problem = replace(self._problem, constant=0.0, convex=True, stated=(), **smooth_part)
        outcome = driver.solve(problem, IRPNM(), driver.Request())
        if outcome.status not in ("converged", "unbounded"):
            raise ModelError(f"The solve behind this routine ended as {outcome.status}. {outcome.detail}")
        return outcome
