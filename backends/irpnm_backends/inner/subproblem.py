"""The strongly convex model Θ that each step of Algorithm 1 minimises, and its solvers' interface."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from irpnm_atoms.arrays import EPS, Array, PerEntry, norm, per_entry
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.smooth.base import Smooth
from irpnm_atoms.symmetric import Diagonal, Symmetric
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.line import rounding_slack
from irpnm_backends.form.monitor import Assessment, Monitor, Multipliers
from irpnm_backends.form.scales import Units, units
from irpnm_backends.linalg.hessian import Hessian

_PRICE_MARGIN = 2.0  # an exact penalty must exceed the multipliers, and y may keep half of the violation
_SHORT = 1e-6  # of the natural step: so short that the subgradient of a prox belongs to its argument
_UNTESTED = Assessment(math.inf, math.inf)


class HalfForm(Smooth):
    """½uᵀDu for D ⪰ 0."""

    convex = quadratic = True
    lower_bound = 0.0

    def __init__(self, D: Symmetric) -> None:
        self.D, self.size = D, D.size

    @property
    def diagonal_hessian(self) -> bool:
        return isinstance(self.D, Diagonal)

    def value(self, u: Array) -> float:
        return float(u @ self.D.apply(u)) / 2

    def gradient(self, u: Array) -> Array:
        return self.D.apply(u)

    def hessian(self, u: Array) -> Symmetric:
        return self.D


class Allowance:
    """What the next solver would spend on a subproblem, and what this one has, in the unit of `costs`."""

    def __init__(self, estimate: Callable[[], float] = lambda: math.inf) -> None:
        self._estimate, self.spent = estimate, 0.0

    @cached_property
    def limit(self) -> float:
        return self._estimate()


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Θ(y) = ⟨∇f(x), y − x⟩ + ½⟨y − x, G(y − x)⟩ + g(y) + Σ hᵢ(Wᵢy − cᵢ), to be solved to `target`.

    Without coupled terms, residuals are measured in the diagonal `metric` M, which is 1 where the paper's
    norms are wanted. With them, the target bounds the excess of Θ's own KKT errors, which is tested apart.
    """

    point: Point
    curvature: Hessian
    metric: PerEntry
    target: float
    strict: bool = False  # whether the target bounds dist(0, ∂Θ), as for ϱ = 0, and not r_k
    final: float = 0.0  # a residual of about this size would end the whole solve
    multipliers: Multipliers = ()  # those of x, from the step before
    scales: Units | None = None  # at x
    assessment: Assessment = _UNTESTED  # of x; if x meets the constraints, y must too
    guess: Candidate | None = None  # where another solver left this subproblem
    allowance: Allowance = field(default_factory=Allowance)

    @property
    def exact(self) -> bool:
        """Whether Θ is F itself. A coupled convex quadratic gets no regularisation, so it takes one step."""
        problem = self.point.problem
        return bool(problem.coupled) and problem.convex_quadratic

    @cached_property
    def model(self) -> Canonical:
        """Θ + f(x) as a model of its own, whose smooth terms are convex quadratics."""
        point, G = self.point, self.curvature
        if self.exact:
            return point.problem
        forms = [*G.parts, (Selection(point.x.size), Diagonal(per_entry(G.shift, point.x.size)))]
        return replace(
            point.problem,
            smooth=tuple(Term(HalfForm(D), A, A.apply(point.x)) for A, D in forms),
            linear=point.gradient,
            constant=point.f - float(point.gradient @ point.x),
            convex=True,
            stated=(),
        )

    def price(self, multipliers: Multipliers) -> float:
        """What F may have to rise by to meet the constraints: an exact penalty on their violation at x."""
        total, point = 0.0, self.point
        for number, (term, y) in enumerate(zip(point.problem.coupled, multipliers, strict=True)):
            if not term.function.full_domain:
                z, root = point.coupled_arguments[number], np.sqrt(self.units.penalties[number])
                total += _PRICE_MARGIN * norm(y / root) * norm(root * (z - term.function.project(z)))
        return total

    @cached_property
    def units(self) -> Units:
        return self.scales or units(self.point)

    def residual(self, y: Array, model_gradient: Array) -> float:
        """The paper's r_k(y), given ∇f(x) + G(y − x)."""
        step = 1 / self.metric
        return norm(np.sqrt(self.metric) * (y - self.point.problem.g.prox(y - step * model_gradient, step)))

    def measure(self, y: Array, model_gradient: Array, subgradient: Array | None) -> float:
        """What the target bounds."""
        if self.strict and subgradient is not None:
            return norm((model_gradient + subgradient) / np.sqrt(self.metric))
        return self.residual(y, model_gradient)

    def achieved(self, candidate: Candidate) -> float:
        """The `measure` of a candidate."""
        if candidate.residual is not None:
            return candidate.residual
        gradient = candidate.model_gradient
        if gradient is None:
            gradient = self.point.gradient + self.curvature.apply(candidate.y - self.point.x)
        return self.measure(candidate.y, gradient, candidate.subgradient)

    def subgradient(self, y: Array, model_gradient: Array) -> Array | None:
        """The element of ∂g(y) that best cancels the gradient, if `measure` needs one."""
        if not self.strict:
            return None
        step = _SHORT / self.metric
        shifted = y - step * model_gradient
        return (shifted - self.point.problem.g.prox(shifted, step)) / step

    def change(self, y: Point, images: Sequence[Array]) -> float:
        """Θ(y) − Θ(x), given Aⱼ(y − x) for each part of G."""
        point, d = self.point, y.x - self.point.x
        pairs = zip(self.curvature.parts, images, strict=True)
        square = d @ (self.curvature.shift * d) + sum(image @ D.apply(image) for (_, D), image in pairs)
        return float(point.gradient @ d + square / 2) + (y.g - point.g) + (y.h - point.h)

    def descends(self, y: Array, model_gradient: Array) -> bool:
        """Whether Θ(y) ≤ Θ(x), up to rounding."""
        point = self.point
        quadratic = float((point.gradient + model_gradient) @ (y - point.x)) / 2
        return quadratic + point.problem.at(y).g - point.g <= self.slack

    @cached_property
    def slack(self) -> float:
        """The size of the rounding errors in values of F and Θ."""
        point, slack = self.point, rounding_slack(self.point)
        if point.h:  # each entry of Wx is rounded, and h has slopes of the size of the multipliers
            pairs = zip(self.multipliers, self.units.penalties, strict=True)
            slack += EPS * self.units.magnitude * sum(norm(y / np.sqrt(sigma)) for y, sigma in pairs)
        return slack


class Candidate(NamedTuple):
    """An approximate minimiser of Θ, in the domain of g, with what its solver knows about it anyway."""

    y: Array
    model_gradient: Array | None = None  # ∇f(x) + G(y − x), in float64
    subgradient: Array | None = None  # an element of ∂g(y)
    residual: float | None = None  # a bound on `Subproblem.measure`
    point: Point | None = None  # the model at y
    multipliers: Multipliers = ()
    cut_short: bool = False  # whether its solver stopped only because the allowance was spent


class Step(NamedTuple):
    """A finished step. y lowered the model by `predicted`, with the residual `achieved`."""

    model: Subproblem
    y: Point
    length: float
    reached: Point
    predicted: float
    achieved: float
    shifted: bool
    multipliers: Multipliers = ()

    def onward(self) -> Subproblem:
        """The task of an extra step: from the point reached, a feasible and lower one that ends the solve."""
        demands = self.model.assessment._replace(feasible=True)
        return replace(
            self.model, point=self.reached, multipliers=self.multipliers, target=1.0, assessment=demands
        )


class InnerSolver(Protocol):
    """Lives for one solve, so it may carry warm starts from step to step."""

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate | None:
        """A y with Θ(y) ≤ Θ(x) and a residual within the target; else the best one found, or None."""


class Leader(Protocol):
    """What Algorithm 1 hands its subproblems to. `name` is that of the solver that found the last y."""

    name: str

    def solve(self, subproblem: Subproblem, monitor: Monitor) -> Candidate: ...


class ExtraSteps(Protocol):
    """An inner solver whose iteration can also run on F itself."""

    def continue_on_objective(self, step: Step, monitor: Monitor) -> Candidate | None:
        """A feasible point and its multipliers, after bounded work from where the step ended."""
