"""Nonlinear inner maps and losses that are written out, against SciPy, scikit-learn and our own atoms.

python -m benchmarks.nonlinear                  curve fits, factorisation, planted answers and spellings
python -m benchmarks.nonlinear --nist FOLDER    also NIST's nonlinear regressions, from their .dat files

Our times include building and compiling the model.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF

import irpnm_model as im
from benchmarks import common, nist_models
from benchmarks import nonlinear_problems as problems
from benchmarks.common import Row

timed = partial(common.timed, repeats=5, budget=2.0)
_TIGHT = {"ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12, "max_nfev": 10_000}  # its defaults miss four digits


def _fit(residuals: Callable[[Any], Any], start: np.ndarray, loss: Callable[[Any], Any]) -> im.Result:
    return im.minimize(loss(residuals(im.Variable(start.size))), x0=start)


def _digits(found: np.ndarray, certified: np.ndarray) -> float:
    return float(-np.log10(np.abs(found / certified - 1).max() + 1e-12))


def nist(folder: Path) -> Iterator[Row]:
    """Met: four digits of every parameter, in 3 times SciPy's time or in 20 ms."""
    for case in map(nist_models.read, sorted(folder.glob("*.dat"))):
        for number, start in enumerate(case.starts, 1):
            ours = timed(partial(_fit, case.residuals, start, im.sum_squares))
            theirs = timed(partial(least_squares, case.residuals, start, **_TIGHT))
            digits = _digits(ours.value.x, case.certified)
            yield {
                "regression": f"{case.name}, start {number}",
                "status": ours.value.status,
                "steps": ours.value.nit,
                "digits": digits,
                "SciPy's digits": _digits(theirs.value.x, case.certified),
                "ours (ms)": 1e3 * ours.seconds,
                "SciPy (ms)": 1e3 * theirs.seconds,
                "met": ours.value.success and digits >= 4 and ours.seconds <= max(3 * theirs.seconds, 0.02),
            }


def robust_fits() -> Iterator[Row]:
    """Met: the loss of least_squares(loss="cauchy") to six digits, or a lower one."""
    for name in problems.CURVES:
        residuals, start = problems.spoilt_curve(name)
        ours = timed(partial(_fit, residuals, start, lambda r: np.log1p(r**2).sum()))
        theirs = timed(partial(least_squares, residuals, start, loss="cauchy", **_TIGHT))
        yield {
            "curve": name,
            "status": ours.value.status,
            "loss": f"{ours.value.fun:.6f}",
            "SciPy's loss": f"{2 * theirs.value.cost:.6f}",
            "ours (ms)": 1e3 * ours.seconds,
            "SciPy (ms)": 1e3 * theirs.seconds,
            "met": ours.value.success and ours.value.fun <= 2 * theirs.value.cost * (1 + 1e-6),
        }


def factorisations() -> Iterator[Row]:
    """Met: within 3% of the squared error of scikit-learn's NMF, in 3 times its time."""
    M = load_digits().data

    def factorise(rank: int) -> im.Result:
        U, V = im.Variable((len(M), rank)), im.Variable((rank, M.shape[1]))
        return im.minimize(im.sum_squares(U @ V - M), [U >= 0, V >= 0])

    for rank in 5, 10, 16:
        ours, theirs = timed(partial(factorise, rank)), timed(partial(NMF(rank, max_iter=2000).fit, M))
        excess = ours.value.fun / theirs.value.reconstruction_err_**2 - 1
        yield {
            "digits, rank": rank,
            "status": ours.value.status,
            "steps": ours.value.nit,
            "error above NMF's (%)": 100 * excess,
            "ours (s)": ours.seconds,
            "NMF (s)": theirs.seconds,
            "met": ours.value.success and excess <= 0.03 and ours.seconds <= 3 * theirs.seconds,
        }


def recoveries() -> Iterator[Row]:
    """Met: the planted answer to four digits, with no start, from each of five seeds."""
    for name, plant in problems.PLANTED.items():
        runs = [
            common.timed(lambda plant=plant, seed=seed: problems.miss(plant(seed)), 1) for seed in range(5)
        ]
        found = sum(run.value <= 1e-4 for run in runs)
        seconds = float(np.median([run.seconds for run in runs]))
        yield {"planted": name, "recovered": f"{found} of 5", "median (ms)": 1e3 * seconds, "met": found == 5}


def spellings() -> Iterator[Row]:
    """Met: the atoms' objective, in 1.5 times their time."""
    for name, forms in problems.spellings().items():
        written, atoms = (timed(lambda form=form: im.minimize(form()), repeats=9) for form in forms)
        ratio, same = written.seconds / atoms.seconds, np.isclose(written.value.fun, atoms.value.fun, 1e-6)
        yield {
            "model": name,
            "written out (ms)": 1e3 * written.seconds,
            "atoms (ms)": 1e3 * atoms.seconds,
            "ratio": ratio,
            "met": bool(same) and ratio <= 1.5,
        }


def main() -> None:
    parts = {part.__name__: part for part in (robust_fits, factorisations, recoveries, spellings)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nist", type=Path, metavar="FOLDER")
    parser.add_argument("--only", nargs="*", choices=parts, help="of the parts that need no folder")
    arguments = parser.parse_args()
    if arguments.nist and not any(arguments.nist.glob("*.dat")):
        parser.error(f"{arguments.nist} holds no .dat files")
    chosen = {"nist": partial(nist, arguments.nist)} if arguments.nist else {}
    chosen |= {name: part for name, part in parts.items() if arguments.only is None or name in arguments.only}
    warnings.simplefilter("ignore")
    tally = []
    for name, part in chosen.items():
        rows = [{**row, "met": bool(row["met"])} for row in part()]
        print(common.markdown_table(rows), end="\n\n", flush=True)
        tally.append(f"{name.replace('_', ' ')} {sum(row['met'] for row in rows)} of {len(rows)}")
    print(f"Met: {', '.join(tally)}.")


if __name__ == "__main__":
    main()
