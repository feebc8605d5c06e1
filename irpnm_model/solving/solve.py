"""One solve of a compiled model: its blocks, its starts, and the result that they add up to."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, norm
from irpnm_atoms.errors import ModelError
from irpnm_backends import driver
from irpnm_backends.form.canonical import Point
from irpnm_backends.form.monitor import Iteration, Multipliers, Observer, Proof
from irpnm_backends.form.options import Backend
from irpnm_backends.methods.thresholding.method import stated_step
from irpnm_backends.verdict.farkas import crossed_bounds, no_point
from irpnm_model.compiler.compilation import Compilation, Compiled
from irpnm_model.compiler.edges import inside_domains
from irpnm_model.compiler.lowering import Layout
from irpnm_model.compiler.program import Overrides, Program
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.leaves import Variable
from irpnm_model.language.node import brief
from irpnm_model.language.places import Place
from irpnm_model.sensitivity.record import SolveRecord
from irpnm_model.solving import geometric, observers
from irpnm_model.solving.certificate import Certificate, by_variable, farkas
from irpnm_model.solving.options import Options
from irpnm_model.solving.parallel import run_all
from irpnm_model.solving.progress import Progress
from irpnm_model.solving.result import History, Result
from irpnm_model.solving.written import as_written, magnifies_errors

# From the status that matters most to the one that matters least, when blocks differ.
_MESSAGES = {
    "interrupted": "Interrupted; the best point so far is kept.",
    "infeasible": "The model is infeasible, as result.certificate proves.",
    "unbounded": "The model is unbounded: it has no minimiser, as result.certificate proves.",
    "time_limit": "The time limit was reached; the best point so far is kept.",
    "stalled": "No further progress was possible, at residual {residual:.2g}.",
    "max_iter": "The iteration limit was reached, at residual {residual:.2g}. Raise max_iter, or solve the "
    "same Problem again to continue.",
    "converged": "The point passes the stopping test.",
}


@dataclass
class WarmStart:
    """What one solve leaves for the next. Only the point survives pickling."""

    x: Array
    blocks: dict[Any, tuple[Multipliers, dict[str, Any], Point | None]] = field(default_factory=dict)
    solves_ahead: int = 0  # that are known to follow on the same data

    def for_later(self) -> WarmStart:
        """Without the last gradient, which the user could outdate by changing shared data."""
        return WarmStart(
            self.x, {key: (y, workspace, None) for key, (y, workspace, _) in self.blocks.items()}
        )

    def __reduce__(self) -> Any:
        return WarmStart, (self.x,)


class Solved(NamedTuple):
    result: Result
    duals: list[tuple[Constraint, Any]]
    warm_start: WarmStart | None


def solve_at(
    program: Program, overrides: Overrides, state: WarmStart | None = None, **options: Any
) -> tuple[Result, WarmStart | None]:
    """A solve that changes no variable, parameter or constraint, and does not warn."""
    solved = solve(program, overrides, state, Options.parse(options))
    return solved.result, solved.warm_start


def solve(program: Program, overrides: Overrides, warm: WarmStart | None, options: Options) -> Solved:
    result, duals, reached = _solve(program, overrides, warm, geometric.in_logarithms(program, options))
    return Solved(*geometric.as_stated(program, result, duals, options.gp), reached)


def _solve(program: Program, overrides: Overrides, warm: WarmStart | None, options: Options) -> Solved:
    # A callback sees the whole model's iterates, so the blocks are then solved together.
    blocks = program.blocks if options.callback is None else [program.whole]
    layout, values, sign = program.layout, program.values(overrides), program.sign
    warm = warm if options.warm_start else None
    deadline = time.perf_counter() + (math.inf if options.time_limit is None else options.time_limit)
    compiled = [block.bind(values, textbook=not options.backend.tuned) for block in blocks]
    start = _start(layout, options.x0, warm)
    program.check_start(overrides, options.x0)
    tol = None if options.tol is None else options.tol / len(blocks) ** 0.5
    x, outcomes = np.empty(layout.size), []
    left: dict[Any, Any] = {}
    ahead = warm.solves_ahead if warm else 0
    for block, bound in zip(blocks, compiled, strict=True):
        columns = slice(None) if len(blocks) == 1 else _columns(layout, block)
        key = (id(block), options.backend)
        kept = warm.blocks if warm and options.x0 is None else {}
        multipliers, workspace, previous = kept.get(key, ((), {}, None))
        given = None if start is None or np.isnan(start[columns]).all() else start[columns]
        with Progress(1.0, "Solving") as progress:
            bar = [] if options.verbose else [observers.advance(progress)]
            watching = bar + _observers(options, block.layout, sign)
            request = driver.Request(
                given,
                multipliers,
                workspace,
                tol,
                options.max_iter,
                deadline,
                watching,
                previous,
                ahead,
                bar,
                block.planner,
            )
            outcome = _solve_block(bound, request, options)
        if outcome.status == "interrupted":
            deadline = -math.inf
        x[columns], left[key] = outcome.point.x, (outcome.multipliers, workspace, outcome.point)
        outcomes.append(outcome)
    if all(outcome.status == "converged" for outcome in outcomes):
        fun = sum(outcome.point.fun for outcome in outcomes)
        if tol is None and magnifies_errors(program, values, x, fun):
            for number, (block, bound) in enumerate(zip(blocks, compiled, strict=True)):
                outcomes[number] = driver.sharpened(bound.canonical, outcomes[number])
                x[_columns(layout, block)] = outcomes[number].point.x
        x = inside_domains(program.model, values, x, fun)
    reached = [outcome.multipliers for outcome in outcomes]
    record = SolveRecord(program, values, x, reached, not options.backend.tuned, solve_at)
    result = _result(outcomes, record, tol, options.backend)
    if result.status in ("infeasible", "unbounded"):
        number = next(number for number, outcome in enumerate(outcomes) if outcome.status == result.status)
        result = _proved(result, program, blocks[number], compiled[number], outcomes[number].proof)
        if result.status == "infeasible" and not program.model.logarithms:
            result = _least_conflict(result, program, overrides, outcomes[number].proof, deadline)
    if options.verbose:
        print(f"{result.status}: {result.message}")
    if result.status in ("infeasible", "unbounded") or not math.isfinite(result.fun):
        return Solved(result, [], None)
    pairs = zip(compiled, outcomes, strict=True)
    duals = [dual for bound, outcome in pairs for dual in bound.duals(outcome.point, outcome.multipliers)]
    return Solved(result, duals, WarmStart(x.copy(), left))


def _columns(layout: Layout, block: Compilation) -> Array:
    return np.concatenate([layout.columns(variable) for variable in block.layout.variables])


def _proved(
    result: Result, program: Program, block: Compilation, compiled: Compiled, proof: Proof | None
) -> Result:
    """With the certificate of this block, and zeros for the rest."""
    flat, columns = np.zeros(program.layout.size), _columns(program.layout, block)
    multipliers: list[tuple[Constraint, Any]] = []
    if result.status == "infeasible":
        flat[columns], multipliers = farkas(
            compiled, proof, (program.model.logarithms or program).constraints
        )
    elif proof is not None:
        flat[columns] = proof.direction
    return replace(result, certificate=Certificate(by_variable(flat, program.layout.places()), multipliers))


def _least_conflict(
    result: Result, program: Program, overrides: Overrides, proof: Proof | None, deadline: float
) -> Result:
    from irpnm_model.solving.conflict import irreducible

    assert result.certificate is not None
    if (least := irreducible(program, overrides, result.certificate, deadline)) is result.certificate:
        return result
    named = no_point([brief(constraint) for constraint in least.conflict], (proof or Proof()).margin)
    return replace(result, certificate=least, message=f"{_MESSAGES['infeasible']} {named}")


def _observers(options: Options, layout: Layout, sign: float) -> list[Observer]:
    shown = [observers.log(sign)] if options.verbose else []
    return shown + ([] if options.callback is None else [observers.call_back(options.callback, layout, sign)])


def _solve_block(compiled: Compiled, request: driver.Request, options: Options) -> driver.Outcome:
    problem = compiled.canonical
    if compiled.conflict:
        point = problem.at(np.zeros(problem.size))
        empty = any(bound.empty for _, bound in compiled.sets)
        history, proof = [Iteration(0, math.inf, math.inf, 0.0)], None if empty else crossed_bounds(problem)
        return driver.Outcome("infeasible", compiled.conflict, point, (), math.inf, history, proof)
    if options.verbose:
        print(f"{problem.size:,} unknowns; {request.planner(problem, options.backend).name}")
    first = driver.solve(problem, options.backend, request)
    if options.starts == 1 or problem.convex or first.status not in ("converged", "max_iter", "stalled"):
        return first
    from irpnm_backends import multistart

    seeds = multistart.seeds(options.seed, options.starts - 1)
    search = multistart.Multistart(problem, options.backend, first, request)
    return search.best(first, run_all(options.executor, multistart.attempt, search, seeds, "interrupted"))


def _start(layout: Layout, x0: Any, warm: WarmStart | None) -> Array | None:
    """NaN marks the entries for which nothing was given."""
    valued = [variable for variable in layout.variables if variable._start is not None]
    if x0 is None and (warm is not None or not valued):
        return None if warm is None else warm.x
    start = np.full(layout.size, np.nan) if warm is None else warm.x.copy()
    for variable in valued if warm is None else ():
        start[layout.slices[variable.id]] = np.asarray(variable._start).ravel()
    places, size = layout.places(), layout.stated_size
    if isinstance(x0, Mapping):
        for variable, value in x0.items():
            if not isinstance(variable, Variable) or variable.id not in layout.slices:
                raise ModelError(f"x0 has the key {variable!r}, which is not a variable of this model.")
            places[variable.id].write(start, value, f"x0[{variable.name}]")
    elif x0 is not None:
        whole = next(iter(places.values())) if len(places) == 1 else Place(slice(size), (size,))
        whole.write(start, x0, "x0")
    return start


def _result(
    outcomes: Sequence[driver.Outcome], record: SolveRecord, tol: float | None, backend: Backend
) -> Result:
    x, layout, sign = record.x, record.program.layout, record.program.sign
    worst = min(outcomes, key=lambda outcome: list(_MESSAGES).index(outcome.status))
    if worst.status == "unbounded":  # which needs a feasible point of every block
        worst = next((outcome for outcome in outcomes if not outcome.feasible), worst)
    fun = math.inf if worst.status == "infeasible" else sum(outcome.point.fun for outcome in outcomes)
    if worst.status == "converged":
        fun, fault = as_written(record.program, record.values, x, [o.point for o in outcomes], tol is None)
        worst = worst._replace(status="stalled", detail=fault) if fault else worst
    residual = norm(np.array([outcome.residual for outcome in outcomes]))
    status: str = worst.status
    message = f"{_MESSAGES[status].format(residual=residual)} {worst.detail}".strip()
    ended = [outcome for outcome in outcomes if outcome.status not in ("time_limit", "interrupted")]
    steps = [step for o in ended if (step := stated_step(o.point, o.history[-1], tol)) is not None]
    if status == "converged":
        if steps:
            message += f" This is a fixed point of the proximal gradient map at the step {min(steps):.6g}."
        convex = all(outcome.point.problem.convex for outcome in outcomes)
        status = "optimal" if convex else "stationary"
        message += (
            " The model is convex, so this is a global optimum."
            if convex
            else (" The model is not known to be convex, so better points may exist; starts= tries more.")
        )
    history = _history([outcome.history for outcome in outcomes], sign)
    second_order = math.isfinite(fun) and all(_second_order(outcome.point) for outcome in outcomes)
    return Result(
        status,
        message,
        sign * float(fun),
        residual,
        len(history) - 1,
        history,
        second_order,
        x[: layout.stated_size],
        layout.places(),
        min(steps, default=None),
        _record=record,
        _backend=backend,
    )


def _history(histories: Sequence[Sequence[Iteration]], sign: float) -> History:
    """Several blocks are shown as if they had stepped together."""
    longest = max(histories, key=len)
    if len(histories) == 1 and sign > 0:
        return History(longest)
    merged = History()
    for entry in longest:
        entries = [history[min(entry.iteration, len(history) - 1)] for history in histories]
        fun, elapsed = sign * sum(e.fun for e in entries), sum(e.time for e in entries)
        merged.append(
            replace(entry, fun=fun, residual=math.hypot(*(e.residual for e in entries)), time=elapsed)
        )
    return merged


def _second_order(point: Point) -> bool:
    for term, u in zip(point.problem.smooth, point.arguments, strict=True):
        function = term.function
        try:
            if not function.convex and (
                function.quadratic or not function.hessian(u).smallest_eigenvalue() >= 0
            ):
                return False
        except np.linalg.LinAlgError:  # a diagnostic must not cost the solve
            return False
    return True
