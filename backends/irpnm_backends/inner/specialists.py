"""Solvers for one structure of a coupled model. Any of them may give up, so a general one follows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from irpnm_backends.form.canonical import Canonical
from irpnm_backends.form.options import IRPNM
from irpnm_backends.inner import dual_descent, dual_newton, pooling, radial
from irpnm_backends.inner.snalm import SNALM
from irpnm_backends.inner.subproblem import InnerSolver
from irpnm_backends.inner.working_set.solver import WorkingSet, reasons


class Specialist(NamedTuple):
    """Its name, why it suits, and how to make it from a workspace."""

    name: str
    reason: str
    build: Callable[[dict[str, Any]], InnerSolver]


def _pooling(problem: Canonical, options: IRPNM) -> Specialist | None:
    if (found := pooling.chains(problem)) is None:
        return None
    why = "The losses are entrywise, and the constraints only put entries in order."
    return Specialist("pooling of adjacent violators", why, lambda _: pooling.Pooling(found))


def _dual_descent(problem: Canonical, options: IRPNM) -> Specialist | None:
    why = "A piecewise linear loss with a ridge has a quadratic over a box as its dual."
    if not dual_descent.suits(problem):
        return None
    return Specialist("coordinate descent on the dual", why, lambda _: dual_descent.DualDescent(problem))


def _dual_newton(problem: Canonical, options: IRPNM) -> Specialist | None:
    why = "The objective is a strictly convex sum over entries, and few rows couple them."
    if not dual_newton.suits(problem):
        return None
    return Specialist("Newton steps on the dual", why, lambda _: dual_newton.DualNewton(problem))


def _radial(problem: Canonical, options: IRPNM) -> Specialist | None:
    if (found := radial.profile(problem)) is None or not reasons(radial.squared(problem, 1.0), asked=False):
        return None

    def build(kept: dict[str, Any]) -> InnerSolver:
        return radial.Radial(found, WorkingSet(SNALM(options.max_inner), kept, options.single_precision))

    why = (
        "It depends on the length of its argument alone, so a square with the right weight stands in for it."
    )
    return Specialist("a secant method around a working set", why, build)


def specialist(problem: Canonical, options: IRPNM) -> Specialist | None:
    """The first that suits."""
    rows = (_pooling, _dual_descent, _dual_newton, _radial)
    return next((found for row in rows if (found := row(problem, options))), None)
