"""The options of each backend, and the names by which backends can be asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, Self

from irpnm_atoms.errors import ModelError


class Backend:
    """An immutable record of options. The plan maps it to code."""

    default_max_iter: ClassVar[int] = 1000

    @property
    def tuned(self) -> bool:
        """Whether the compiler may hand over an equivalent form that is faster than the paper's."""
        return False


@dataclass(frozen=True, kw_only=True)
class IRPNM(Backend):
    """The inexact regularised proximal Newton method. The defaults are the tuned ones.

    Attributes:
        rho: ϱ in [0, 1), the power of the residual in the regularisation μ = a₂·r^ϱ.
        tau: τ ≥ ϱ, the power in the inexactness criterion. None means ϱ.
        a1: At least 1: how many times the negative curvature of ψ is added back.
        a2: The factor in μ. None means the paper's min(σ, 0.01/max(1, r(x⁰))), or if `adaptive`
            a factor that follows how well the model predicts.
        eta: η in (0, 1), the factor in the inexactness criterion.
        beta: β in (0, 1), by which the line search shortens a step.
        sigma: σ in (0, ½), the line search's sufficient decrease.
        shift: Whether each negative eigenvalue of ∇²ψ is shifted by itself, or all by the smallest.
        inner: The solver of the subproblems.
        max_inner: The most iterations of that solver in one step. None leaves it to the solver.
        adaptive: Whether residuals and μ are measured in the model's own units, accuracy follows the
            model's error, and steps are accelerated where negative curvature was dropped.
        single_precision: Whether inner corrections may use float32. Results are certified in float64.
    """

    rho: float = 0.45
    tau: float | None = None
    a1: float = 1.0
    a2: float | None = None
    eta: float = 0.5
    beta: float = 0.5
    sigma: float = 1e-4
    shift: Literal["entrywise", "uniform"] = "entrywise"
    inner: Literal["auto", "snalm", "splitting", "working_set"] = "auto"
    max_inner: int | None = None
    adaptive: bool = True
    single_precision: bool = True

    def __post_init__(self) -> None:
        require_number(self, "rho", lambda rho: 0 <= rho < 1, "in [0, 1)")
        require_number(self, "eta", lambda eta: 0 < eta < 1, "in (0, 1)")
        _require_newton_constants(self)
        if self.tau is not None:
            require_number(self, "tau", lambda tau: tau >= self.rho, f"at least rho = {self.rho:g}")
        if self.a2 is not None:
            require_number(self, "a2", lambda a2: a2 > 0, "positive")
        require_choice(self, "shift", ("entrywise", "uniform"))
        require_choice(self, "inner", ("auto", "snalm", "splitting", "working_set"))
        require_choice(self, "adaptive", (True, False))
        require_choice(self, "single_precision", (True, False))

    @classmethod
    def published(cls, **changes: Any) -> Self:
        """Algorithm 1 with SNALM and the paper's constants, apart from any `changes`."""
        paper: dict[str, Any] = {"eta": 0.9, "beta": 0.1, "shift": "uniform", "inner": "snalm"}
        paper |= {"max_inner": 100, "adaptive": False, "single_precision": False}
        return cls(**paper | changes)

    @property
    def tuned(self) -> bool:
        return self.adaptive


class Comparison(Backend):
    """A method that the paper compares with. It needs the prox of the whole nonsmooth part."""

    method: ClassVar[str]


@dataclass(frozen=True, kw_only=True)
class FISTA(Comparison):
    """The accelerated proximal gradient method, with backtracking.

    Attributes:
        restart: Whether the momentum is dropped when it overshoots. Nonconvex models need this.
    """

    restart: bool = True
    default_max_iter: ClassVar[int] = 20_000
    method: ClassVar[str] = "proximal gradient steps with momentum"

    def __post_init__(self) -> None:
        require_choice(self, "restart", (True, False))


@dataclass(frozen=True, kw_only=True)
class ZeroFPR(Comparison):
    """A quasi-Newton method on the fixed-point residual of the proximal gradient step.

    Attributes:
        memory: How many pairs L-BFGS keeps.
    """

    memory: int = 10
    default_max_iter: ClassVar[int] = 20_000
    method: ClassVar[str] = "L-BFGS steps with a line search on the forward-backward envelope"

    def __post_init__(self) -> None:
        require_count(self, "memory")


@dataclass(frozen=True, kw_only=True)
class GIPN(Comparison):
    """The globalised inexact proximal Newton method, which falls back on proximal gradient steps.

    Attributes:
        inner: FISTA (the paper's GIPN-F) or the semismooth Newton method (GIPN-S) for the subproblems.
        max_inner: The most iterations of that solver in one step; by default 80 and 10.
        a1: At least 1: how many times the most negative curvature of ψ is added back.
        beta: β in (0, 1), by which the line search shortens a step.
        sigma: σ in (0, ½), the line search's sufficient decrease.
    """

    inner: Literal["fista", "ssn"] = "fista"
    max_inner: int | None = None
    a1: float = 1.001
    beta: float = 0.1
    sigma: float = 1e-4
    default_max_iter: ClassVar[int] = 2000
    method: ClassVar[str] = "proximal Newton steps, or gradient steps where those do not descend enough"

    def __post_init__(self) -> None:
        require_choice(self, "inner", ("fista", "ssn"))
        _require_newton_constants(self)


def _require_newton_constants(options: IRPNM | GIPN) -> None:
    require_number(options, "a1", lambda a1: a1 >= 1, "at least 1")
    require_number(options, "beta", lambda beta: 0 < beta < 1, "in (0, 1)")
    require_number(options, "sigma", lambda sigma: 0 < sigma < 0.5, "in (0, 0.5)")
    if options.max_inner is not None:
        require_count(options, "max_inner")


def _refuse(options: Backend, name: str, expected: str) -> ModelError:
    found = getattr(options, name)
    return ModelError(f"{type(options).__name__}'s {name} must be {expected}, but it is {found!r}.")


def require_number(options: Backend, name: str, holds: Callable[[Any], bool], expected: str) -> None:
    value = getattr(options, name)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise _refuse(options, name, "a finite number")
    if not holds(value):
        raise _refuse(options, name, expected)


def require_count(options: Backend, name: str) -> None:
    require_number(options, name, lambda n: isinstance(n, Integral) and int(n) > 0, "a positive integer")


def require_choice(options: Backend, name: str, choices: tuple[Any, ...]) -> None:
    value = getattr(options, name)
    if getattr(value, "ndim", 0) or value not in choices:
        raise _refuse(options, name, "one of " + ", ".join(map(repr, choices)))


BACKENDS: dict[str, Backend] = {"irpnm": IRPNM(), "zerofpr": ZeroFPR(), "fista": FISTA(), "gipn": GIPN()}
