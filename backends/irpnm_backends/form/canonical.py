"""The canonical form: minimise Σ ψⱼ(Aⱼx − bⱼ) + cᵀx + constant + g(x) + Σ hᵢ(Wᵢx − cᵢ)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, is_scalar, norm
from irpnm_atoms.function import Function
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.smooth.base import Smooth
from irpnm_atoms.symmetric import Symmetric

F_co = TypeVar("F_co", bound=Function, covariant=True)
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Term(Generic[F_co]):
    """function(operator·x − offset). The label names it in messages."""

    function: F_co
    operator: Operator
    offset: PerEntry = 0.0
    label: str = "a term"

    def argument(self, x: Array) -> Array:
        image = self.operator.apply(x)
        return image if is_scalar(self.offset) and self.offset == 0 else image - self.offset

    def same_argument(self, other: Term[Function]) -> bool:
        return self.operator is other.operator and _equal(self.offset, other.offset)


@dataclass(frozen=True, eq=False)
class Canonical:
    """A model as the backends see it. Every penalty in it is convex and has a prox.

    `g` has a cheap prox, and `g_terms` lists the terms that were merged into it: they sum to g.
    `coupled` holds the hᵢ, which need multipliers. `convex` is about the whole model, since a
    concave ψⱼ may be outweighed by the rest. `stated` has the terms before weakly convex ones were split.
    """

    size: int
    smooth: tuple[Term[Smooth], ...]
    g: Penalty
    g_terms: tuple[Term[Penalty], ...] = ()
    coupled: tuple[Term[Penalty], ...] = ()
    linear: Array | None = None
    constant: float = 0.0
    convex: bool = False
    stated: tuple[Term[Function], ...] = ()
    stake: float = 0.0  # the size of those parts of the objective whose value is kept in `constant`

    affine: ClassVar[bool] = True  # whether a point's own `problem` is this model everywhere

    @property
    def affine_part(self) -> Canonical:
        """The terms with affine arguments, which alone can prove a model infeasible."""
        return self

    @property
    def may_have_ridges(self) -> bool:
        """Whether the objective may have a concave kink or tip, whose descents no one gradient shows."""
        return False

    @cached_property
    def _remembered(self) -> dict[Any, Any]:
        return {}

    def once(self, compute: Callable[[Canonical], T]) -> T:
        """`compute(self)`, kept for as long as these numbers are."""
        if compute not in self._remembered:
            self._remembered[compute] = compute(self)
        return self._remembered[compute]

    def inherit(self, earlier: Canonical) -> None:
        """Take over what `once` has found out about the parts that the two models share."""
        for compute, result in list(earlier._remembered.items()):
            parts = getattr(compute, "parts", None)
            if parts is not None and parts(self) == parts(earlier):
                self._remembered[compute] = result

    @property
    def maps(self) -> tuple[Operator, ...]:
        return tuple(term.operator for term in self.smooth + self.g_terms + self.coupled)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_remembered"}

    @property
    def trusted(self) -> bool:
        """Whether no term is a user's own code."""
        return all(term.function.trusted for term in self.terms)

    @property
    def terms(self) -> tuple[Term[Function], ...]:
        return self.stated or self.smooth + self.g_terms + self.coupled

    @property
    def quadratic(self) -> bool:
        return all(term.function.quadratic for term in self.smooth)

    @property
    def convex_quadratic(self) -> bool:
        """Whether f is its own convex quadratic model."""
        return all(term.function.quadratic and term.function.convex for term in self.smooth)

    @property
    def matrix_free(self) -> bool:
        return not all(term.operator.explicit for term in self.smooth + self.g_terms + self.coupled)

    def no_multipliers(self) -> tuple[Array, ...]:
        return tuple(np.zeros(term.function.size) for term in self.coupled)

    def at(self, x: Array, earlier: Point | None = None) -> Point:
        """What `earlier` knows is taken over where computing it would repeat the same operations."""
        point = Point(self, x)
        if earlier is not None and earlier.problem is self and np.array_equal(x, earlier.x):
            # Its arguments may have been interpolated along a line, so they are always computed afresh.
            new, old = ([*p.arguments, *p.coupled_arguments] for p in (point, earlier))
            if all(map(np.array_equal, new, old)):
                point.remembered = earlier.remembered
                if "g" in vars(earlier):
                    point.g = earlier.g
        return self._with_gradient(point, earlier)

    def resumed(self, x: Array, earlier: Point | None) -> Point:
        """As `at`, but Aⱼx − bⱼ is taken over too. That is for a start, never for the final test."""
        point = Point(self, x)
        if earlier and len(earlier.problem.smooth) == len(self.smooth) and np.array_equal(x, earlier.x):
            pairs = zip(self.smooth, earlier.problem.smooth, strict=True)
            if all(new.same_argument(old) for new, old in pairs):
                point.arguments = earlier.arguments
        return self._with_gradient(point, earlier)

    def _with_gradient(self, point: Point, earlier: Point | None) -> Point:
        if earlier is None or "gradient" not in vars(earlier) or len(earlier.slopes) != len(self.smooth):
            return point
        pairs = zip(self.smooth, earlier.problem.smooth, point.slopes, earlier.slopes, strict=True)
        same = all(new.operator is old.operator and _equal(a, b) for new, old, a, b in pairs)
        if same and self.linear is earlier.problem.linear:
            point.gradient = earlier.gradient
        return point


def depends_on(parts: Callable[[Canonical], object]) -> Callable[[T], T]:
    """Marks an argument of `Canonical.once` whose result holds for any model with equal `parts`."""

    def mark(compute: T) -> T:
        compute.parts = parts  # type: ignore[attr-defined]
        return compute

    return mark


def _equal(a: PerEntry, b: PerEntry) -> bool:
    return a is b or np.array_equal(a, b)


def _same(a: Any, b: Any) -> bool:
    return a is b or (isinstance(a, np.ndarray) and np.array_equal(a, b))


if TYPE_CHECKING:
    _lazy = cached_property
else:

    class _lazy(cached_property):
        """Without the lock of Python 3.11, which costs as much as most of these quantities."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value


class Point:
    """The model at one x, each quantity computed on first use. Assign to one that is already known."""

    def __init__(self, problem: Canonical, x: Array) -> None:
        self.problem, self.x = problem, x
        self.remembered: dict[str, tuple[tuple[Any, ...], Any]] = {}

    def once(self, name: str, compute: Callable[[], T], *inputs: Any) -> T:
        """`compute()`, unless its last result here was for the same inputs. It is not to be written into."""
        last = self.remembered.get(name)
        if last is None or not all(map(_same, inputs, last[0])):
            last = self.remembered[name] = inputs, compute()
        return last[1]

    @_lazy
    def arguments(self) -> list[Array]:
        """Aⱼx − bⱼ."""
        return [term.argument(self.x) for term in self.problem.smooth]

    @_lazy
    def f(self) -> float:
        problem = self.problem
        total = problem.constant + (0.0 if problem.linear is None else float(problem.linear @ self.x))
        return total + sum(t.function.value(u) for t, u in zip(problem.smooth, self.arguments, strict=True))

    @_lazy
    def g(self) -> float:
        """g(x), for an x that is known to lie in the domain of g."""
        return 0.0 if self.problem.g.indicator else self.problem.g.value(self.x)

    @_lazy
    def coupled_arguments(self) -> list[Array]:
        """Wᵢx − cᵢ."""
        return [term.argument(self.x) for term in self.problem.coupled]

    @_lazy
    def h(self) -> float:
        """Σ hᵢ. Violated constraints count in the residual, not here."""
        pairs = zip(self.problem.coupled, self.coupled_arguments, strict=True)
        return sum(t.function.value(t.function.project(z)) for t, z in pairs if not t.function.indicator)

    @_lazy
    def fun(self) -> float:
        return self.f + self.g + self.h if self.problem.coupled else self.f + self.g

    @_lazy
    def slopes(self) -> list[Array]:
        """∇ψⱼ."""
        return [t.function.gradient(u) for t, u in zip(self.problem.smooth, self.arguments, strict=True)]

    @_lazy
    def gradient(self) -> Array:
        problem = self.problem
        parts = [t.operator.adjoint(slope) for t, slope in zip(problem.smooth, self.slopes, strict=True)]
        if problem.linear is not None:
            parts.append(problem.linear)
        return sum(parts[1:], parts[0]) if parts else np.zeros(problem.size)

    @_lazy
    def hessians(self) -> list[Symmetric]:
        """∇²ψⱼ."""
        return [t.function.hessian(u) for t, u in zip(self.problem.smooth, self.arguments, strict=True)]

    def hessian_times(self, v: Array) -> Array:
        """∇²f·v."""
        pairs = zip(self.problem.smooth, self.hessians, strict=True)
        return sum((t.operator.adjoint(D.apply(t.operator.apply(v))) for t, D in pairs), np.zeros(v.size))

    @_lazy
    def residual(self) -> float:
        """The paper's r(x) = ‖x − prox_g(x − ∇f(x))‖, which leaves the coupled terms out."""
        return norm(self.x - self.problem.g.prox(self.x - self.gradient, 1.0))
