"""The strongly convex model Θ that each step of Algorithm 1 minimises, and its solvers' interface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, norm
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.symmetric import Symmetric
from irpnm_backends.canonical import Point
from irpnm_backends.monitor import Monitor


@dataclass(frozen=True, eq=False)
class Curvature:
    """G = Σ AⱼᵀDⱼAⱼ + diag(shift), with Dⱼ ⪰ 0 and shift > 0.

    The shift holds the regularisation μ and the smooth terms that are diagonal in x, so it need not be
    constant on the groups of g.
    """

    parts: Sequence[tuple[Operator, Symmetric]]
    shift: PerEntry

    def apply(self, v: Array) -> Array:
        return sum((A.adjoint(D.apply(A.apply(v))) for A, D in self.parts), self.shift * v)


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Θ(y) = ⟨∇f(x), y − x⟩ + ½⟨y − x, G(y − x)⟩ + g(y), to be solved to `target`.

    Residuals are measured in the diagonal `metric` M, which is 1 where the paper's norms are wanted.
    """

    point: Point
    curvature: Curvature
    metric: PerEntry
    target: float

    def residual(self, y: Array, model_gradient: Array) -> float:
        """The paper's r_k(y), given ∇f(x) + G(y − x)."""
        step = 1 / self.metric
        return norm(np.sqrt(self.metric) * (y - self.point.problem.g.prox(y - step * model_gradient, step)))


class Candidate(NamedTuple):
    """An approximate minimiser of Θ, in the domain of g, with what its solver knows about it anyway."""

    y: Array
    model_gradient: Array | None = None  # ∇f(x) + G(y − x), in float64
    subgradient: Array | None = None  # an element of ∂g(y)


class InnerSolver(Protocol):
    """Lives for one solve, so it may carry warm starts from step to step."""

    name: str

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        """A y with Θ(y) ≤ Θ(x) and a residual within the target, or else the best one found."""
