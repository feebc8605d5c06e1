"""Agreement with CVXPY and Clarabel, with our default options.

python -m benchmarks.agreement --models 500     random convex models, every second one with nested functions
python -m benchmarks.agreement --nested         only those
python -m benchmarks.agreement --public         losses × penalties × constraints on raw public data
"""

from __future__ import annotations

import argparse
import itertools
import time
import warnings
from collections.abc import Iterable

import cvxpy as cp
import numpy as np

import irpnm_model as im
from benchmarks.nested_models import nested_model
from benchmarks.twin_models import Model, public_models, random_model

ACCURACY = 1e-6


def _violation(model: Model) -> float:
    """Relative to the size of each constraint's sides, as CVXPY evaluates them."""
    worst = 0.0
    for constraint in (twin.theirs for twin in model.constraints):
        size = max(1.0, *(np.abs(side.value).max() for side in constraint.args))
        worst = np.maximum(worst, np.max(constraint.violation()) / size)  # which keeps a NaN
    return worst


def compare(model: Model) -> str | None:
    """What disagrees, or "" if nothing does. None if Clarabel has no accurate answer to compare with."""
    reference = cp.Problem(
        cp.Minimize(sum(t.theirs for t in model.terms)), [c.theirs for c in model.constraints]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for tol in (1e-10, 1e-8):
            try:
                reference.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
            if reference.status == "optimal":
                break
        else:
            return None
        best, duals = reference.objective.value, [c.theirs.dual_value for c in model.constraints]
        if not np.isfinite(best):
            return None
        try:
            result = im.minimize(sum(t.ours for t in model.terms), [c.ours for c in model.constraints])
        except im.ModelError as error:
            return f"refused: {error}"
    if result.status != "optimal":
        return f"{result!r}, for {best:.10g}"
    for variable in model.variables:
        variable.theirs.value = result[variable.ours]
    errors = {
        "objective": (reference.objective.value - best) / max(abs(best), 1e-2),
        "reported objective": (result.fun - best) / max(abs(best), 1e-2),
        "feasibility": _violation(model),
    }
    faults = [f"{name} off by {error:.1e}" for name, error in errors.items() if not abs(error) <= ACCURACY]
    if model.smooth and len(duals) == 1 and _unique(model):
        error = np.abs(model.constraints[0].ours.dual_value - duals[0]).max() / max(
            1.0, np.abs(duals[0]).max()
        )
        faults += [f"dual off by {error:.1e}"] if not error <= 1e-3 else []  # Clarabel's own have few digits
    return ", ".join(faults)


def _unique(model: Model) -> bool:
    """With a smooth objective, one constraint has a unique dual if its rows are independent."""
    if model.notes[0] == "nested":
        return model.constraints[0].theirs.size == 1
    return (
        model.constraints[0].theirs.size == 1
        or not model.notes[-1].endswith(")")
        or model.notes[-1].endswith(
            ("(identity)", "(diagonal)", "(selection)", "(dct)", "(cumsum)", "(diff)")
        )
    )


def report(models: Iterable[tuple[int, Model]], count: int | None) -> bool:
    compared = failed = skipped = 0
    for number, model in models:
        started = time.perf_counter()
        fault = compare(model)
        skipped, compared, failed = (
            skipped + (fault is None),
            compared + (fault is not None),
            failed + bool(fault),
        )
        if (seconds := time.perf_counter() - started) > 3 or fault:
            print(
                f"{number} {' '.join(model.notes)}: {fault or 'agrees'} ({seconds:.1f} s)",
                flush=True,
            )
        if compared == count:
            break
    print(f"{compared - failed} of {compared} models agree; Clarabel was inaccurate on {skipped} more.")
    return not failed


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first", type=int, default=300_000, help="the first seed; tuning used lower ones")
    parser.add_argument("--public", action="store_true")
    parser.add_argument("--nested", action="store_true")
    arguments = parser.parse_args()
    if arguments.public:
        agreed = report(enumerate(public_models()), None)
    else:
        kinds = itertools.cycle([nested_model] if arguments.nested else [random_model, nested_model])
        seeds = zip(itertools.count(arguments.first), kinds)
        agreed = report(((seed, generate(seed)) for seed, generate in seeds), arguments.models)
    raise SystemExit(not agreed)


if __name__ == "__main__":
    main()
