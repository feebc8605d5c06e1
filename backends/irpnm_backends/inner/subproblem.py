"""The strongly convex model Θ that each step of Algorithm 1 minimises, and its solvers' interface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, norm
from irpnm_backends.form.canonical import Point
from irpnm_backends.form.line import rounding_slack
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.linalg.curvature import Curvature


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Θ(y) = ⟨∇f(x), y − x⟩ + ½⟨y − x, G(y − x)⟩ + g(y), to be solved to `target`.

    Residuals are measured in the diagonal `metric` M, which is 1 where the paper's norms are wanted.
    """

    point: Point
    curvature: Curvature
    metric: PerEntry
    target: float
    strict: bool = False  # whether the target bounds dist(0, ∂Θ), as for ϱ = 0, and not r_k
    final: float = 0.0  # a residual of about this size would end the whole solve

    def residual(self, y: Array, model_gradient: Array) -> float:
        """The paper's r_k(y), given ∇f(x) + G(y − x)."""
        step = 1 / self.metric
        return norm(np.sqrt(self.metric) * (y - self.point.problem.g.prox(y - step * model_gradient, step)))

    def measure(self, y: Array, model_gradient: Array, subgradient: Array | None) -> float:
        """What the target bounds."""
        if self.strict and subgradient is not None:
            return norm((model_gradient + subgradient) / np.sqrt(self.metric))
        return self.residual(y, model_gradient)

    def subgradient(self, y: Array, model_gradient: Array) -> Array | None:
        """The element of ∂g(y) that best cancels the gradient, if `measure` needs one."""
        if not self.strict:
            return None
        step = 1e-6 / self.metric  # so short that the prox's subgradient belongs to y
        shifted = y - step * model_gradient
        return (shifted - self.point.problem.g.prox(shifted, step)) / step

    def change(self, y: Point, images: Sequence[Array]) -> float:
        """Θ(y) − Θ(x), given Aⱼ(y − x) for each part of G."""
        point, d = self.point, y.x - self.point.x
        pairs = zip(self.curvature.parts, images, strict=True)
        square = d @ (self.curvature.shift * d) + sum(image @ D.apply(image) for (_, D), image in pairs)
        return float(point.gradient @ d + square / 2) + y.g - point.g

    def descends(self, y: Array, model_gradient: Array) -> bool:
        """Whether Θ(y) ≤ Θ(x), up to rounding."""
        point = self.point
        quadratic = float((point.gradient + model_gradient) @ (y - point.x)) / 2
        return quadratic + point.problem.at(y).g - point.g <= self.slack

    @cached_property
    def slack(self) -> float:
        """The size of the rounding errors in values of F and Θ."""
        return rounding_slack(self.point)


class Candidate(NamedTuple):
    """An approximate minimiser of Θ, in the domain of g, with what its solver knows about it anyway."""

    y: Array
    model_gradient: Array | None = None  # ∇f(x) + G(y − x), in float64
    subgradient: Array | None = None  # an element of ∂g(y)
    residual: float | None = None  # a bound on `Subproblem.measure`
    point: Point | None = None  # the model at y


class Step(NamedTuple):
    """A finished step. y lowered the model by `predicted`, with the residual `achieved`."""

    model: Subproblem
    y: Point
    length: float
    reached: Point
    predicted: float
    achieved: float
    shifted: bool


class InnerSolver(Protocol):
    """Lives for one solve, so it may carry warm starts from step to step."""

    name: str

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate:
        """A y with Θ(y) ≤ Θ(x) and a residual within the target, or else the best one found."""
