"""Our side alone of every family, to compare two versions of the source on the same rows.

    python -m benchmarks.own_side --save before.jsonl 'headline:blur/*' 'linear:*'
    python -m benchmarks.own_side --against before.jsonl

The second command runs the rows of the file again. A ratio is the earlier time over the present one.
"""

from __future__ import annotations

import argparse
import fnmatch
import itertools
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import irpnm_model as im
from benchmarks import (
    common,
    curve_fits,
    gallery,
    general_problems,
    headline_problems,
    imaging_problems,
    knobs,
    linear_problems,
    nonconvex_constraints,
    nonlinear_problems,
    paper_problems,
    penalties,
    sizes,
    sparse_recovery,
    stored,
    untuned_problems,
)
from benchmarks.everyday_others import OTHER_CASES
from benchmarks.everyday_problems import CASES

Solve = Callable[[], Any]  # gives a result, or a list of them
_SEED = 7
_design = cache(partial(linear_problems.design, seed=_SEED))


def _rng() -> np.random.Generator:
    return np.random.default_rng(_SEED)


def _headline(name: str) -> Solve:
    build = headline_problems.named_pair(name, 128, "astronaut", _SEED)[0]
    return lambda: build().solve()


def _paper(row: paper_problems.Row) -> Solve:
    case = paper_problems.instance(row, 128, _SEED)
    return lambda: im.minimize(case.model(), x0=case.x0.reshape(case.A.input_shape), tol=case.tol)


def _gallery(name: str) -> Solve:
    case = gallery.CASES[name](2, _rng())
    return lambda: case.ours().solve()


def _imaging(name: str, robust: bool) -> Solve:
    case = imaging_problems.CASES[name](2, rng := _rng())
    b = case.observed(rng, spikes=robust)
    return lambda: case.problem(b, robust).solve()


def _general(name: str) -> Solve:
    workload = general_problems.WORKLOADS[name](_rng(), 1.0)
    return lambda: im.minimize(*workload.state(im, im.Variable(workload.shape)))


def _stored(name: str) -> Solve:
    model = stored.MODELS[name](rng := _rng())
    b = model.A @ model.truth + stored.NOISE * rng.standard_t(1.5, model.A.shape[0])

    def solve() -> im.Result:
        fitted, rough = model.written(im.Variable(model.truth.size))
        return im.minimize(im.studentt(fitted - b, nu=1.0) + model.lam * im.norm1(rough))

    return solve


def _everyday(name: str) -> Solve:
    return (CASES | OTHER_CASES)[name](_rng(), 1.0).ours


def _linear(data: str, model: str) -> Solve:
    kind, divisor = model.split("/")
    return linear_problems.Workload(kind, float(divisor), *_design(data)).ours


def _recovery(shape: tuple[int, int, int, float], number: int, penalty: str) -> Solve:
    A = (instance := sparse_recovery.planted(_SEED, *shape)).A
    _, y, loss, _, level = list(sparse_recovery.losses(instance, _SEED))[number]
    ours = sparse_recovery.penalties(level)[penalty][0]
    return lambda: im.minimize(loss(A @ (x := im.Variable(A.shape[1])), y) / len(y) + ours(x))


def _curve(name: str) -> Solve:
    residuals, start = nonlinear_problems.spoilt_curve(name, _SEED)
    return lambda: im.minimize(im.studentt(residuals(im.Variable(start.size))), x0=start)


def _planted(name: str) -> Solve:
    planted = nonlinear_problems.PLANTED[name](_SEED)
    return lambda: im.minimize(planted.objective, starts=planted.starts)


def _penalty(name: str) -> Solve:
    case = penalties.CASES[name](_rng())
    return lambda: im.minimize(case.objective(x := im.Variable(case.shape)), case.constraints(x))


def _knob(name: str) -> Solve:
    return lambda: knobs.model(*name.split(":")).solve()


def rows() -> Iterator[tuple[str, Callable[[], Solve]]]:
    """Each row's name, and what makes its data. The images of two families have half their sides."""
    for family, make, names in (
        ("headline", _headline, headline_problems.GRID),
        ("others", _headline, headline_problems.OTHERS),
        ("gallery", _gallery, gallery.CASES),
        ("imaging", partial(_imaging, robust=False), imaging_problems.CASES),
        ("robust", partial(_imaging, robust=True), imaging_problems.CASES),
        ("general", _general, general_problems.WORKLOADS),
        ("stored", _stored, stored.MODELS),
        ("everyday", _everyday, CASES | OTHER_CASES),
        ("untuned", lambda name: untuned_problems.CASES[name](_rng(), 1.0).ours, untuned_problems.CASES),
        ("sizes", lambda name: sizes.MODELS[name](_rng(), 4.0), sizes.MODELS),
        ("nonlinear", _curve, nonlinear_problems.CURVES),
        ("nonlinear", _planted, nonlinear_problems.PLANTED),
        ("fits", lambda seed: partial(curve_fits.ours, curve_fits.generated(seed)), range(250)),
        ("constraints", lambda name: nonconvex_constraints.MODELS[name]().ours, nonconvex_constraints.MODELS),
        ("penalties", _penalty, penalties.CASES),
        ("knobs", _knob, [f"{pair}:{knob}" for pair in knobs.PAIRS for knob in knobs.KNOBS]),
    ):
        yield from ((f"{family}:{name}", partial(make, name)) for name in names)
    yield from ((f"paper:{row.name}", partial(_paper, row)) for row in paper_problems.ROWS)
    for data, model in itertools.product(
        linear_problems.DATA + linear_problems.OTHER_DATA, linear_problems.MODELS
    ):
        yield f"linear:{data}:{model}", partial(_linear, data, model)
    for shape, number, name in itertools.product(
        sparse_recovery.SHAPES, range(3), sparse_recovery.penalties(1)
    ):
        yield f"recovery:{shape[0]}:{number}:{name}", partial(_recovery, shape, number, name)


def chosen(patterns: Sequence[str]) -> Iterator[tuple[str, Solve]]:
    for name, make in rows():
        if any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns):
            yield name, make()


def measure(name: str, solve: Solve) -> dict[str, Any]:
    run = common.timed(solve, repeats=7, budget=0.3)
    results = run.value if isinstance(run.value, list) else [run.value]
    return {
        "row": name,
        "status": next((result for result in results if not result.success), results[0]).status,
        "fun": results[-1].fun,
        "time (s)": run.seconds,
    }


def compared(row: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    above = (row["fun"] - earlier["fun"]) / (abs(earlier["fun"]) or 1.0)
    return row | {"above": f"{above:.0e}", "ratio": earlier["time (s)"] / row["time (s)"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", help="patterns of family:row")
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    earlier = {row["row"]: row for row in common.read_rows(arguments.against)} if arguments.against else {}
    done: list[dict[str, Any]] = []
    for name, solve in chosen(arguments.rows or list(earlier) or ["*"]):
        common.append_row(arguments.save, row := measure(name, solve))
        done.append(compared(row, earlier[name]) if name in earlier else row)
        common.print_last(done)
    for family, group in itertools.groupby(done, lambda row: row["row"].partition(":")[0]):
        if ratios := [row["ratio"] for row in group if "ratio" in row]:
            print(
                f"{family}: geometric mean {statistics.geometric_mean(ratios):.2f}, worst {min(ratios):.2f}"
            )


if __name__ == "__main__":
    main()
