"""What each heuristic is worth: the time without it over the time with it, on rows of `benchmarks.own_side`.

python -m benchmarks.heuristics                          each on the rows that it serves
python -m benchmarks.heuristics swings --rows 'imaging:*'
"""

from __future__ import annotations

import argparse
import pkgutil
import statistics
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest import mock

from irpnm_backends.inner import table as inner
from irpnm_backends.methods.nonlinear import sqp
from irpnm_backends.starts import table as starts


class Switch(NamedTuple):
    """One without `rows` decides an outcome more than a time, as tests/newton/test_heuristics.py shows."""

    off: Callable[[], AbstractContextManager[Any]]
    rows: tuple[str, ...]


def _replaced(name: str, value: Any) -> Callable[[], AbstractContextManager[Any]]:
    return lambda: mock.patch(f"irpnm_backends.{name}", value)


def _changed(name: str, **fields: Any) -> Callable[[], AbstractContextManager[Any]]:
    """With other values in a record of constants."""
    return lambda: _replaced(name, pkgutil.resolve_name(f"irpnm_backends.{name}")._replace(**fields))()


def _nothing(*_: Any, **__: Any) -> None:
    return None


def _solver(name: str) -> Callable[[], AbstractContextManager[Any]]:
    return lambda: mock.patch.dict(
        inner.ROWS, {name: inner.ROWS[name]._replace(fits=_nothing, make=_nothing)}
    )


def _start(name: str) -> Callable[[], AbstractContextManager[Any]]:
    return lambda: mock.patch.dict(starts.STARTS, {name: starts.STARTS[name]._replace(fits=_nothing)})


_NEAR_LINEAR = "headline:mask/*4", "headline:sensing/db4", "gallery:recovery"
_VALLEYS = "fits:25", "fits:137", "fits:165", "fits:249"
_FITS, _MAJORANTS = "methods.nonlinear.", "methods.majorisation."
SWITCHES = {
    "working set": Switch(_solver("working set"), ("linear:wide-0.6:l*/10", "linear:tall:l*/10")),
    "Douglas-Rachford": Switch(_solver("splitting"), ("paper:l1-[24]0dB-0.1", "everyday:matrix_completion")),
    "primal-dual": Switch(_solver("primal-dual"), ("headline:identity/tv", "general:tv_denoising")),
    "pooling": Switch(_solver("pooling"), ("everyday:isotonic",)),
    "dual descent": Switch(_solver("dual descent"), ("everyday:text_sv?",)),
    "dual Newton": Switch(_solver("dual Newton"), ("everyday:*transport",)),
    "Sinkhorn": Switch(_replaced("inner.sinkhorn.sums", _nothing), ("everyday:*transport",)),
    "secant": Switch(_solver("secant"), ("everyday:square_root_lasso",)),
    "few rows": Switch(_solver("few rows"), ("sizes:*target",)),
    "central path": Switch(_solver("central path"), ("general:trend*", "general:quantile*")),
    "dual estimate": Switch(_replaced("methods.dual_estimate._slope_bounds", _nothing), ("everyday:huber*",)),
    "polish": Switch(
        _replaced("methods.polish.Polish.__call__", _nothing), ("headline:[imb]*/db4", "*mcp_path")
    ),
    "reweighted primal-dual": Switch(
        _replaced("inner.primal_dual.solver.PrimalDual.continue_on_objective", _nothing),
        ("headline:[ib]*/tv",),
    ),
    "graduated non-convexity": Switch(
        _replaced("starts.table._first_order", _nothing), ("headline:[iz]*/db4", "headline:identity/tv")
    ),
    "greedy pursuit": Switch(_start("greedy pursuit"), ("recovery:300:[01]:MCP", "recovery:300:[01]:log*")),
    "swings": Switch(_replaced("inner.primal_dual.swing._NEAR", 0.0), ("imaging:mri?/tv", "general:tv*")),
    "limits on the penalties": Switch(
        _replaced("inner.primal_dual.solver._balance", _nothing),
        ("gallery:inpainting", "imaging:volume/gradient"),
    ),
    "restarts from the average": Switch(
        _replaced("inner.primal_dual.iteration._SETTLING", 1e18), _NEAR_LINEAR
    ),
    "loose unknowns": Switch(_replaced("inner.primal_dual.iteration._MOST_LOOSE", 0), ("imaging:volume/tv",)),
    "bands at once": Switch(_replaced("linalg.direct.evident_band", _nothing), ("untuned:smoother*",)),
    "exchanged prox": Switch(_replaced("inner.dual_form._exchanged", _nothing), ("untuned:nearest*",)),
    "gathered forms": Switch(
        _replaced("inner.working_set.solver._dense_form", _nothing), ("untuned:kernel*",)
    ),
    "dense forms by cost": Switch(_replaced("inner.table.dense_forms_prevail", _nothing), ("sizes:*limits",)),
    "handing over": Switch(
        _replaced("inner.method_of_multipliers.overspent", _nothing), ("sizes:*", "general:*")
    ),
    "pinned entries": Switch(_replaced("inner.table.pinned_entries", _nothing), ("sizes:interpolation",)),
    "the path for stiff bands": Switch(
        _replaced("inner.table.sparsely_factorised", _nothing), ("sizes:obstacle",)
    ),
    "backing off": Switch(_replaced("inner.method_of_multipliers._BACKING_OFF", 0), ("stored:graph*",)),
    "facets by cost": Switch(_replaced("inner.table.facets_prevail", _nothing), ("sizes:*factors",)),
    "condensing": Switch(_replaced("linalg.condensing._tall", _nothing), ("linear:tall:path/100",)),
    "active set": Switch(_solver("active set"), ("untuned:predictive*",)),
    "batches": Switch(_solver("batch"), ("untuned:sparse_coding",)),
    "Schur complement": Switch(_solver("Schur complement"), ()),
    "flat blocks": Switch(_replaced("inner.primal_dual.blocks._is_flat", _nothing), ("knobs:[mz]*:log_sum",)),
    "batched fits": Switch(_replaced("form.batches.suits", _nothing), ("untuned:*fits",)),
    "valleys": Switch(_replaced(f"{_FITS}batched._in_valley", _nothing), _VALLEYS),
    "bent steps": Switch(_changed(f"{_FITS}marquardt._ACCEPTANCE", bends=0), _VALLEYS),
    "fading columns": Switch(_replaced(f"{_FITS}marquardt._fades", _nothing), ("fits:167", "fits:223")),
    "a weak direction": Switch(_replaced(f"{_FITS}marquardt._weak_direction", lambda _: 1.0), ()),
    "racing draws": Switch(_replaced("starts.nonlinear._is_small_fit", _nothing), ()),
    "alternation": Switch(_replaced(f"{_FITS}alternation.suits", lambda _: False), ()),
    "the path in SQP": Switch(_changed(f"{_FITS}elastic._ROUNDS", many_rows=1e9), ("constraints:circles*",)),
    "guessed active sets": Switch(
        _changed(f"{_FITS}elastic._ROUNDS", guesses=0), ("constraints:pendulum100",)
    ),
    "second-order corrections": Switch(_changed(f"{_FITS}sqp._SEARCH", corrections=0), ("constraints:s*",)),
    "tilting": Switch(_changed(f"{_FITS}sqp._STEERING", tilt=0.0), ("constraints:c*",)),
    "exact zeros": Switch(_replaced(f"{_FITS}sqp.SQP._snapped", _nothing), ()),
    "restarts": Switch(_changed(f"{_FITS}sqp._STEERING", attempts=sqp._STEERING.attempts[:1]), ()),
    "reweighting": Switch(
        _replaced(f"{_MAJORANTS}reweighting.Reweighting.run", _nothing), ("penalties:*image",)
    ),
    "extrapolated majorants": Switch(
        _replaced(f"{_MAJORANTS}method.Anderson.extrapolated", lambda _, parts: parts), ("penalties:l1_*",)
    ),
    "exchanges of zeros": Switch(
        _replaced(f"{_MAJORANTS}exchanges._MOST_TRIALS", 0), ("penalties:portfolio",)
    ),
    "convex majorants": Switch(
        _replaced("starts.majorants._LARGE", 1e18), ("knobs:*/db4:lq", "knobs:*/db4:norm0")
    ),
    "exchanges of entries": Switch(
        _replaced("methods.thresholding.pursuit._EXCHANGES_TRIED", 0), ("penalties:best_s*",)
    ),
    "forward selection": Switch(
        _replaced("starts.support_search.forward_selection", _nothing), ("penalties:best*",)
    ),
    "the relaxation's path": Switch(_replaced("starts.support_search._from_relaxation", _nothing), ()),
}


def main() -> None:
    from benchmarks import common, own_side
    from irpnm_model.problem import Problem

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "heuristics",
        nargs="*",
        default=[name for name in SWITCHES if SWITCHES[name].rows],
        help=", ".join(SWITCHES),
    )
    parser.add_argument("--rows", nargs="*")
    parser.add_argument("--cap", type=float, default=10.0, help="seconds after which a solve is stopped")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    solve, done = Problem.solve, []
    with mock.patch.object(
        Problem, "solve", lambda self, **given: solve(self, **given | {"time_limit": arguments.cap})
    ):
        for name in arguments.heuristics:
            factors, stopped = [], False
            for row, call in own_side.chosen(arguments.rows or SWITCHES[name].rows):
                call()
                usual = own_side.measure(row, call)
                with SWITCHES[name].off():
                    without = own_side.measure(row, call)
                factors.append(without["time (s)"] / usual["time (s)"])
                stopped |= without["status"] != usual["status"]
            cost = f"{'>' * stopped}{statistics.geometric_mean(factors):.2f}"
            done.append({"heuristic": name, "rows": len(factors), "cost without it": cost})
            common.print_last(done)


if __name__ == "__main__":
    main()
