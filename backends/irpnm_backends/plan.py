"""Choosing the solver of the subproblems from a model's traits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import ModelError
from irpnm_atoms.smooth.base import Smooth
from irpnm_backends.comparison import fista, gipn, zerofpr
from irpnm_backends.form.canonical import Canonical
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.form.options import FISTA, GIPN, IRPNM, Backend, Comparison, ZeroFPR
from irpnm_backends.form.request import Plan, Start
from irpnm_backends.inner.douglas_rachford.solver import DouglasRachford
from irpnm_backends.inner.linear import LinearSolver
from irpnm_backends.inner.momentum import Momentum
from irpnm_backends.inner.multipliers import phases
from irpnm_backends.inner.snalm import SNALM
from irpnm_backends.inner.subproblem import InnerSolver
from irpnm_backends.inner.switching import Switching
from irpnm_backends.inner.working_set.solver import WorkingSet, reasons
from irpnm_backends.linalg.diagonalised import mapped_terms, structure
from irpnm_backends.newton.algorithm import minimise

_FACTORISED_SIZE = 200  # up to here SNALM writes a matrix-free map out, and is fast
_RIVAL = "SNALM takes over whenever it makes more progress for the same work."


class Choice(NamedTuple):
    """An inner solver, the reasons for it, and how to make it from a workspace."""

    name: str
    reasons: tuple[str, ...]
    build: Callable[[dict[str, Any]], InnerSolver]


def describe(problem: Canonical, options: Backend) -> Plan:
    """Raises ModelError for a model that this backend cannot solve."""
    if isinstance(options, Comparison):
        name = type(options).__name__
        if problem.coupled:
            raise ModelError(
                f"{name} needs one prox for all nonsmooth terms and constraints, and none covers "
                f"{problem.coupled[0].label}. The default backend solves this model with multipliers."
            )
        return Plan(name, (f"It was asked for: {options.method}.",))
    assert isinstance(options, IRPNM)
    if problem.coupled:
        return phases.plan(problem)
    choice = choose(problem, options)
    return Plan(f"proximal Newton with {choice.name}", choice.reasons)


def run(problem: Canonical, start: Start, monitor: Monitor, options: Backend) -> None:
    """Iterate until `monitor.record` returns True, or raise `Stop`."""
    if isinstance(options, FISTA):
        return fista.minimise(problem.at(start.x), options.restart, monitor)
    if isinstance(options, ZeroFPR):
        return zerofpr.minimise(problem.at(start.x), int(options.memory), monitor)
    if isinstance(options, GIPN):
        return gipn.minimise(problem.at(start.x), options, monitor)
    assert isinstance(options, IRPNM)
    if problem.coupled:
        return phases.run(problem, start, monitor, options)
    _avoid_page_faults(problem.size)
    inner = choose(problem, options).build(start.workspace)
    return minimise(problem.resumed(start.x, start.previous), inner, options, monitor)


def run_default(problem: Canonical, x: Array, monitor: Monitor) -> None:
    """Solve an auxiliary model with the default options."""
    run(problem, Start(x), monitor, IRPNM())


def _avoid_page_faults(size: int) -> None:
    """glibc hands freed memory back to the system until it has seen a large block freed, and so each fresh
    vector would be faulted in anew. This block is never touched, and costs nothing elsewhere."""
    np.empty(min(16 * 8 * size, 31 * 2**20), dtype=np.uint8)


def choose(problem: Canonical, options: IRPNM) -> Choice:
    operators = [term.operator for term in problem.smooth]
    remote = any(operator.remote for operator in operators)
    stored = all(operator.explicit for operator in operators)
    automatic = options.inner == "auto"
    if options.inner == "working_set" or (automatic and (stored or remote)):
        choice = _working_set(problem, options)
        if choice is not None:
            return choice
        if options.inner == "working_set":
            raise ModelError(
                'inner="working_set" needs stored matrices and a penalty that is a sum over entries or '
                'groups, which this model lacks. Use inner="auto".'
            )
    if automatic and _vanishes(problem):
        reason = "There is no nonsmooth term, so each subproblem is one linear system."
        return Choice("linear solves", (reason,), lambda _: LinearSolver(options.max_inner))
    if options.inner == "splitting" or (automatic and not stored and structure(problem)):
        return _splitting(problem, options)
    if automatic and not (stored or remote) and problem.size > _FACTORISED_SIZE:
        why = "A map is known by its products alone, and has no structure that splitting could use.", _RIVAL
        return Choice(
            "momentum steps", why, lambda _: Switching(Momentum(options.max_inner), SNALM(options.max_inner))
        )
    reason = (
        "The matrices are stored, so Newton systems are factorised on the active columns where that pays."
        if stored
        else "A map is known by its products alone, so Newton systems are solved by conjugate gradients."
    )
    return Choice("SNALM", (reason,), lambda _: SNALM(options.max_inner))


def _splitting(problem: Canonical, options: IRPNM) -> Choice:
    found = structure(problem)
    if found is None:
        raise ModelError(
            'inner="splitting" needs entrywise losses of one map with orthogonal rows, or of maps that are '
            'diagonal in one basis, which this model lacks. Use inner="auto".'
        )
    functions = [term.function for term in mapped_terms(problem)]
    # Where a nonconvex loss has no curvature left, the majorant's shorter steps are the better ones.
    lifted = found == "spectrum" and all(f.convex for f in functions) and not all(map(_even, functions))
    if found == "rows":
        reason = (
            "The map has orthogonal rows of equal length, so the quadratic model's prox costs two products."
        )
    elif lifted:
        reason = "AᵀA is diagonal in a known basis, and ψ″ is uneven, so Ax is split off as a variable."
    else:
        reason = "AᵀA is diagonal in a known basis, so the prox of max(ψ″)·AᵀA costs two transforms."

    def splitting(_: dict[str, Any]) -> DouglasRachford:
        return DouglasRachford(options.max_inner, options.single_precision, lifted)

    if options.inner == "splitting":
        return Choice("splitting", (reason,), splitting)
    why = reason, _RIVAL
    return Choice("splitting", why, lambda kept: Switching(splitting(kept), SNALM(options.max_inner)))


def _even(function: Smooth) -> bool:
    """Whether the Hessian is a fixed multiple of the identity."""
    return function.quadratic and not np.ptp(function.hessian(np.zeros(function.size)).diagonal())


def _working_set(problem: Canonical, options: IRPNM) -> Choice | None:
    found = reasons(problem, asked=options.inner == "working_set")
    if found is None:
        return None
    return Choice(
        "a working set",
        found,
        lambda kept: WorkingSet(SNALM(options.max_inner), kept, options.single_precision),
    )


def _vanishes(problem: Canonical) -> bool:
    weights = problem.g.l1_weights()
    return weights is not None and not np.any(weights)
