"""The one list of starts. Those that fit a model run in this order, each from the point of the one before."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from irpnm_backends.form.canonical import Canonical
from irpnm_backends.form.majorised import MajorisedModel
from irpnm_backends.form.monitor import Assessment, Monitor
from irpnm_backends.form.nonlinear import NonlinearModel
from irpnm_backends.form.options import IRPNM, Backend
from irpnm_backends.form.request import Choice, Start
from irpnm_backends.inner import table as inner
from irpnm_backends.starts import majorants, nonlinear, support_search
from irpnm_backends.starts.domain import inside_domain
from irpnm_backends.starts.saddle import off_saddle
from irpnm_backends.starts.surrogate import from_surrogate
from irpnm_backends.starts.unsplit import unsplit
from irpnm_backends.verdict.guards import verify_user_code


class StartRow(NamedTuple):
    """Unless it runs `always`, a start is skipped where the user or an earlier solve has given a point."""

    purpose: str
    fits: Callable[[Canonical, Backend], bool]
    run: Callable[[Any, Start, Monitor, Backend], Start]
    always: bool = False


def _inside(problem: Canonical, start: Start, monitor: Monitor, backend: Backend) -> Start:
    if isinstance(problem, NonlinearModel):
        sample = nonlinear.inside_domains(problem, start.x, monitor)
        x, start = sample.x, replace(start, sample=sample)
    else:
        x = inside_domain(problem.resumed(start.x, start.previous), monitor)
    if not problem.trusted:
        verify_user_code(problem.at(x))
    return start if x is start.x else replace(start, x=x)


def _redescending(problem: Canonical) -> bool:
    own = problem.affine and not problem.once(majorants.suits)  # or else the majorised model has these starts
    return own and any(term.function.surrogate() for term in problem.smooth)


def _first_order(problem: Canonical) -> bool:
    """Whether the default backend would only apply the maps, as a start then should."""
    if not (problem.g.weakly_convex and all(term.function.full_domain for term in problem.smooth)):
        return False
    name = inner.choose(problem, IRPNM())[0].name
    return name == inner.PRIMAL_DUAL or (name == "splitting" and problem.matrix_free)


def _graduated(problem: Canonical, start: Start, monitor: Monitor, backend: Backend) -> Start:
    from irpnm_backends.starts.graduated import graduated

    monitor.offer(point := problem.at(start.x), Assessment.untested(problem))
    single = not isinstance(backend, IRPNM) or backend.single_precision
    x, multipliers = graduated(point, start.workspace, single, monitor)
    return replace(start, x=x, multipliers=multipliers)


def _surrogate(problem: Canonical, start: Start, monitor: Monitor, backend: Backend) -> Start:
    monitor.offer(problem.at(start.x), Assessment.untested(problem))
    return from_surrogate(problem, start, monitor)


def _off_saddle(problem: Canonical, start: Start, monitor: Monitor, backend: Backend) -> Start:
    x = off_saddle(point := problem.at(start.x))
    return replace(start, x=x, previous=point) if x is start.x else replace(start, x=x, searched=False)


def _on_majorants(problem: Any, start: Start, monitor: Monitor, backend: Backend) -> Start:
    local = problem.relaxed(start.x)
    found = run(
        choose(local, backend), local, Start(start.x, missing=start.missing), monitor.auxiliary(1), backend
    )
    return replace(start, x=found.x)


def _by_majorants(problem: Canonical, start: Start, monitor: Monitor, backend: Backend) -> Start:
    return majorants.by_majorants(
        problem, start, monitor, lambda model: _on_majorants(model, start, monitor, backend)
    )


STARTS = {
    "starts of the relaxation": StartRow(
        "These starts run on the model with the widest convex majorants of its nonconvex penalties.",
        lambda problem, _: isinstance(problem, MajorisedModel),
        _on_majorants,
        always=True,
    ),
    "random draw": StartRow(
        "Entries without a value are drawn at several sizes, and the lowest draw is kept.",
        lambda problem, _: isinstance(problem, NonlinearModel),
        lambda problem, start, monitor, _: nonlinear.drawn(problem, start, monitor),
        always=True,
    ),
    "inside the domain": StartRow(
        "The point nearest to zero, or the one given, is moved to where every term is finite.",
        lambda problem, _: not isinstance(problem, MajorisedModel),
        _inside,
        always=True,
    ),
    "convex majorants": StartRow(
        "Primal-dual steps run under reweighted norms, which narrow to the penalty.",
        lambda problem, _: problem.once(majorants.suits),
        _by_majorants,
    ),
    "graduated non-convexity": StartRow(
        "Primal-dual steps run while each redescending loss narrows from the residuals' width to its own.",
        lambda problem, _: _redescending(problem) and problem.once(_first_order),
        _graduated,
    ),
    "convex surrogate": StartRow(
        "The model is solved roughly, with a pseudo-Huber loss in place of each redescending one.",
        lambda problem, _: _redescending(problem) and not problem.once(_first_order),
        _surrogate,
    ),
    "support search": StartRow(
        "A continuation leads from a stricter penalty to this one. Where the result is in doubt, the convex "
        "relaxation gives a second start.",
        lambda problem, _: problem.affine and bool(problem.smooth) and not problem.g.weakly_convex,
        lambda problem, start, monitor, _: support_search.searched(problem, start, monitor),
        always=True,  # a given point that is the origin says nothing
    ),
    "greedy pursuit": StartRow(
        "Entries join a few at a time under the penalty's global prox, where the matrices are stored.",
        lambda problem, backend: problem.affine and backend.tuned and problem.once(unsplit) is not None,
        lambda problem, start, monitor, _: support_search.searched_unsplit(problem, start, monitor),
    ),
    "off a saddle": StartRow(
        "Where symmetry makes the gradient vanish, the point moves along negative curvature.",
        lambda problem, _: problem.affine and not problem.convex,
        _off_saddle,
    ),
}


def choose(problem: Canonical, backend: Backend) -> tuple[Choice, ...]:
    return tuple(Choice(name, row.purpose) for name, row in STARTS.items() if row.fits(problem, backend))


def run(
    choices: Sequence[Choice], problem: Canonical, start: Start, monitor: Monitor, backend: Backend
) -> Start:
    """Long starts offer their points to the monitor on the way."""
    free, moved = start.missing is not None and bool(start.missing.all()), []
    for name, _ in choices:
        if free or STARTS[name].always:
            before, start = start.x, STARTS[name].run(problem, start, monitor, backend)
            moved += [name] * (start.x is not before)
    monitor.started(moved)
    return start
