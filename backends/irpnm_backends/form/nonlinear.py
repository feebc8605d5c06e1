"""Models with terms ψ(c(x)) for a smooth map c. Near a point, such a model has the canonical form."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, partial, reduce
from operator import add
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from irpnm_atoms.arrays import EPS, Array, PerEntry, norm, per_entry
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.smooth.base import Smooth
from irpnm_atoms.symmetric import Diagonal, Implicit, Stored, Symmetric
from irpnm_backends.form.canonical import Canonical, Point, Term
from irpnm_backends.form.monitor import Multipliers
from irpnm_backends.form.noise import Noise, of_loss, of_rows, total
from irpnm_backends.form.scales import squared_rows

_EXACT_FIT = 1e-8  # residuals this small may be the rounding of data that the Jacobian does not show
_ULPS = 4  # of the terms of a map
_INFLECTION = 1e-3  # the share of force over length below which a curvature is taken for an accident


class Expansion(Protocol):
    """A map c at one point."""

    value: Array

    @property
    def jacobian(self) -> Operator: ...

    def adjoint(self, y: Array) -> Array: ...

    def along(self, directions: Array) -> Array:
        """The derivative of c along each row."""

    def bend(self, y: Array, stored: bool = False) -> Symmetric:
        """Σ yᵢ∇²cᵢ. A large one is known by its products, unless it is wanted `stored` and is sparse."""

    def errors(self) -> tuple[Array, float]:
        """Typical errors of the value, from sums and a user's code, and the derivatives' relative one."""

    def at_kinks(self, y: Array) -> tuple[Array, Array]:
        """For each a − b under a maximum or a minimum: the weight of its |·| in ⟨y, c⟩, and its side."""

    def at_product(self, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
        """The gradient and the Gauss–Newton diagonal of a loss of c, in the entries of c's one product."""

    def shortfall(self, margin: float) -> tuple[float, Array, str]:
        """How far the point is from lying `margin` inside the domain, the gradient of that, and a culprit."""


class InnerMap(Protocol):
    storage: str  # of its Jacobian
    opaque: bool  # whether it holds a user's code, which is noisy and has dear second derivatives
    factors: Sequence[Array]  # if it holds just one U @ V of plain variables, where Uᵀ and V lie in x

    @property
    def singular(self) -> Sequence[str]:
        """Its parts that are not twice differentiable everywhere."""

    @property
    def may_have_ridges(self) -> bool:
        """Whether one of those has a kink or a tip, and not just a pole."""

    def at(self, x: Array) -> Expansion: ...


class NonlinearTerm(NamedTuple):
    """function(inner(x)), for a loss, a convex penalty or a set. `source` names what a row stands for."""

    function: Any
    inner: InnerMap
    label: str
    source: Callable[[int], str]
    kinks_of: int | None = None  # the composite whose maxima and minima these rows are the differences of

    @property
    def flat(self) -> bool:
        """Whether the function is linear, so that all the term's curvature is that of the map."""
        return self.function.convex and self.function.concave


class Products(Implicit):
    """Known by its products, and by an estimate of its diagonal that changes with the units as that does."""

    def __init__(self, size: int, product: Callable[[Array], Array], diagonal: Callable[[], Array]) -> None:
        super().__init__(size, product)
        self._diagonal = cache(diagonal)

    def diagonal(self) -> Array:
        return self._diagonal()

    def smallest_eigenvalue(self) -> float:
        """A lower bound: the eigenvalue itself would take a product for each unknown."""
        return -math.inf


class SparseBend(Stored):
    """A large sparse matrix of second derivatives."""

    def smallest_eigenvalue(self) -> float:
        """Gershgorin's lower bound: the eigenvalue itself would take a dense matrix."""
        diagonal = self.diagonal()
        return float(np.min(diagonal + np.abs(diagonal) - abs(self.values).sum(axis=1)))


class Remainder(Smooth):
    """⟨slope, d⟩ + ½dᵀ(flat + steep)d at d = y − x: what the Jacobians at x leave out, to second order.

    `flat` belongs to the constraints and to the terms whose function is linear, and `steep` to the others.
    """

    def __init__(
        self,
        x: Array,
        slope: Array,
        flat: Sequence[Symmetric],
        steep: Sequence[Symmetric],
        least: Callable[[], PerEntry],
    ) -> None:
        self.slope, self.size, self._least = slope, slope.size, least
        self.slope_range = np.abs(x) / _INFLECTION
        self._own_value = bool(flat) or bool(slope.any())
        self.flat, self.whole = _added(flat, slope.size), _added([*flat, *steep], slope.size)

    def value(self, u: Array) -> float:
        return float(u @ (self.slope + self.gradient(u))) / 2

    def gradient(self, u: Array) -> Array:
        return self.slope + self.whole.apply(u) if u.any() else self.slope

    def hessian(self, u: Array) -> Symmetric:
        return self.whole

    @property
    def lower_bound(self) -> float:
        """Where it only completes losses, their own bounds hold for the true model, and it adds nothing."""
        return -math.inf if self._own_value else 0.0

    def typical_curvature(self, u: Array) -> PerEntry:
        return np.maximum(np.abs(self.whole.diagonal()), self._least())


def _least_curvature(x: Array, slope: Array, rows: Sequence[tuple[Term[Any], Array]]) -> PerEntry:
    """A share of the forces on each entry, over its length. At an inflection the curvature says nothing.

    The length of a small entry is the move that would change its rows by their own size.
    """
    forces, weights = slope * slope, np.zeros(x.size)
    for term, y in rows:
        sizes = per_entry(squared_rows(term.operator, x * x) + term.offset**2, y.size)
        forces = forces + term.operator.gram_diagonal(y * y)
        weights += term.operator.gram_diagonal(np.divide(1, sizes, out=0 * sizes, where=sizes > 0))
    lengths = x * x + np.divide(1, weights, out=np.full(x.size, np.inf), where=weights > 0)
    return _INFLECTION * np.sqrt(forces / lengths)


def _added(parts: Sequence[Symmetric], size: int) -> Symmetric:
    if not parts:
        return Diagonal(np.zeros(size))
    if all(isinstance(part, Stored) for part in parts):
        whole = reduce(add, (part.matrix() for part in parts))
        return Stored(whole) if isinstance(whole, np.ndarray) else SparseBend(whole)
    if len(parts) == 1:
        return parts[0]
    return Products(
        size,
        lambda v: np.sum([part.apply(v) for part in parts], axis=0),
        lambda: np.sum([part.diagonal() for part in parts], axis=0),
    )


@dataclass(frozen=True, eq=False)
class NonlinearModel(Canonical):
    """The canonical form plus `composites`, which are losses, and `couplings`, which are penalties and sets.

    A point of it belongs to the linearised model, so the point's own `problem` agrees with this one only
    there. In that model the couplings are the last of the coupled terms.
    """

    composites: tuple[NonlinearTerm, ...] = ()
    couplings: tuple[NonlinearTerm, ...] = ()
    affine: ClassVar[bool] = False

    @classmethod
    def of(cls, rest: Canonical, terms: Sequence[NonlinearTerm]) -> NonlinearModel:
        losses = tuple(term for term in terms if isinstance(term.function, Smooth))
        others = tuple(term for term in terms if not isinstance(term.function, Smooth))
        return cls(**vars(replace(rest, convex=False)), composites=losses, couplings=others)

    @property
    def nonlinear(self) -> tuple[NonlinearTerm, ...]:
        return self.composites + self.couplings

    @property
    def may_have_ridges(self) -> bool:
        return any(term.inner.may_have_ridges for term in self.nonlinear)

    def no_multipliers(self) -> tuple[Array, ...]:
        return super().no_multipliers() + tuple(np.zeros(term.function.size) for term in self.couplings)

    @property
    def trusted(self) -> bool:
        return super().trusted and all(term.function.trusted for term in self.nonlinear)

    @cached_property
    def affine_part(self) -> Canonical:
        return Canonical(**{field.name: getattr(self, field.name) for field in fields(Canonical)})

    def at(self, x: Array, earlier: Point | None = None) -> Point:
        """The curvature of the couplings is weighted with the multipliers that `earlier` had for that."""
        return Sample(self, x).linearised(True, earlier.weights if isinstance(earlier, LocalPoint) else ())

    def resumed(self, x: Array, earlier: Point | None) -> Point:
        return self.at(x)


class LocalPoint(Point):
    """A point of the linearised model. `weights` are the multipliers with which its curvature was formed."""

    sample: Sample
    weights: Multipliers

    def noise(self) -> Noise:
        problem, parts = self.sample.problem, []
        for term, c in zip(problem.composites, self.sample.expansions, strict=True):
            # Terms that cancel in the map, as an intercept and a date do, leave their rounding in its value.
            if not term.flat:
                terms = math.sqrt(float(c.jacobian.gram_diagonal(1.0) @ self.x**2) / c.value.size)
                parts.append(Noise(_ULPS * EPS * terms * norm(term.function.gradient(c.value))))
            exact_fit = not term.flat and norm(c.value) < _EXACT_FIT * norm(c.jacobian.apply(self.x))
            if term.inner.opaque or exact_fit:
                curvature = term.function.typical_curvature(c.value)
                parts.append(of_loss(term.function.gradient(c.value), curvature, *c.errors()))
        pulls = (self.weights or problem.no_multipliers())[len(problem.coupled) :]
        for term, c, y in zip(problem.couplings, self.sample.couplings, pulls, strict=True):
            parts += [of_rows(y, c.jacobian.apply(self.x), *c.errors())] if term.inner.opaque else []
        return total(parts)


class Sample:
    """The true model at x. `fun` is infinite outside the domain of any function in it."""

    def __init__(self, problem: NonlinearModel, x: Array) -> None:
        self.problem, self.x, self._rest = problem, x, problem.affine_part.at(x)
        self.expansions = [term.inner.at(x) for term in problem.composites]
        self.couplings = [term.inner.at(x) for term in problem.couplings]
        pairs = zip(problem.composites, self.expansions, strict=True)
        self.fun = self._rest.fun + sum(term.function.value(c.value) for term, c in pairs)
        for (h, *_), c in zip(problem.couplings, self.couplings, strict=True):
            defined = math.isfinite(c.value.sum())
            self.fun += math.inf if not defined else 0.0 if h.indicator else h.value(h.project(c.value))
        if not math.isfinite(self.fun):
            self.fun = math.inf

    @property
    def coupled_arguments(self) -> list[Array]:
        return self._rest.coupled_arguments + [c.value for c in self.couplings]

    @cached_property
    def misses(self) -> list[Array]:
        """How far the argument of each coupled term is from its domain."""
        functions = [term.function for term in self.problem.coupled + self.problem.couplings]
        return [z - h.project(z) for h, z in zip(functions, self.coupled_arguments, strict=True)]

    @property
    def violation(self) -> float:
        return math.hypot(*map(norm, self.misses))

    @property
    def arguments(self) -> list[Array]:
        """Those of the terms of the linearised model, but for the remainder."""
        pairs = zip(self.problem.composites, self.expansions, strict=True)
        return self._rest.arguments + [c.value for term, c in pairs if not term.flat]

    @cached_property
    def columns(self) -> Array:
        """The squared lengths of the Jacobians' columns, under the losses that are not linear."""
        pairs = zip(self.problem.composites, self.expansions, strict=True)
        return sum(
            (c.jacobian.gram_diagonal(1.0) for term, c in pairs if not term.flat), np.zeros(self.x.size)
        )

    def _linear(self, term: NonlinearTerm, c: Expansion) -> Term[Any]:
        return Term(term.function, c.jacobian, c.jacobian.apply(self.x) - c.value, term.label)

    def linearised(self, exact: bool, multipliers: Multipliers = ()) -> LocalPoint:
        """Without `exact`, the second derivatives of the maps under a curved loss are left out."""
        problem, x, rest = self.problem, self.x, self._rest.problem
        terms, flat, steep, stored = [], [], [], bool(problem.couplings)
        slope, constant, stake = np.zeros(x.size), rest.constant, 0.0
        for term, c in zip(problem.composites, self.expansions, strict=True):
            if term.flat:
                weights = term.function.gradient(c.value)
                slope, constant = slope + c.adjoint(weights), constant + term.function.value(c.value)
                stake += float(np.abs(weights) @ np.abs(c.value))
                flat.append(c.bend(weights, stored))
                continue
            terms.append(self._linear(term, c))
            if exact and not term.inner.opaque:
                steep.append(c.bend(term.function.gradient(c.value), stored))
        coupled: tuple[Term[Any], ...] = ()
        pulls = (multipliers or problem.no_multipliers())[len(rest.coupled) :]
        for term, c, y in zip(problem.couplings, self.couplings, pulls, strict=True):
            if term.kinks_of is not None:
                # Where a kink is convex, its |·| takes the place of the side that the loss's Jacobian has.
                loss, inner = problem.composites[term.kinks_of].function, self.expansions[term.kinks_of]
                weights, sides = inner.at_kinks(loss.gradient(inner.value))
                weights = np.maximum(weights, 0.0)
                term, y = term._replace(function=replace(term.function, weights=weights)), y - weights * sides
                slope, constant = slope - c.adjoint(weights * sides), constant - term.function.value(c.value)
            coupled += (self._linear(term, c),)
            if y.any() and (term.function.indicator or not term.inner.opaque):
                (flat if term.function.indicator else steep).append(c.bend(y, stored))
        arguments = self.arguments
        if flat or steep or coupled:
            rows = list(zip(rest.coupled + coupled, multipliers, strict=False))
            remainder = Remainder(
                x, slope, flat, steep, partial(_least_curvature, x, slope, rows) if rows else float
            )
            terms.append(Term(remainder, Selection(x.size), x, "the maps' curvature"))
            arguments.append(np.zeros(x.size))
        local = replace(
            rest,
            smooth=(*rest.smooth, *terms),
            coupled=rest.coupled + coupled,
            stated=(*rest.stated, *terms, *coupled) if rest.stated else (),
            constant=constant,
            stake=stake,
            convex=False,
        )
        point = LocalPoint(local, x)
        point.sample, point.weights = self, multipliers
        point.arguments, point.coupled_arguments = arguments, self.coupled_arguments
        if self.fun == math.inf:
            point.f = math.inf
        return point
