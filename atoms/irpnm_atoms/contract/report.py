"""Running the clauses of a contract, and reporting on them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.console import printable

# A clause raises where it fails. It returns False where it does not apply, and may return what it checked.
Clause = Callable[[Any], bool | str | None]


class Breach(Exception):
    def __init__(self, what: str, inputs: dict[str, Any]) -> None:
        super().__init__(what)
        self.inputs = inputs


@dataclass(frozen=True)
class Finding:
    """One clause of the contract. `inputs` holds the arguments that broke it."""

    clause: str
    ok: bool
    problem: str
    inputs: dict[str, Any]

    def __str__(self) -> str:
        if self.ok:
            return printable(f"passed  {self.clause}")
        shown = "".join(f"\n          {name} = {show(value)}" for name, value in self.inputs.items())
        return printable(f"FAILED  {self.clause}: {self.problem}{shown}")


@dataclass(frozen=True, repr=False)
class ContractReport:
    """What `check_atom` found. `ok` says whether every clause held; print the report for the details."""

    name: str
    findings: tuple[Finding, ...]
    notes: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The clauses that failed, each with its `problem` and the `inputs` that show it."""
        return tuple(finding for finding in self.findings if not finding.ok)

    @property
    def ok(self) -> bool:
        """Whether every clause held."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        verdict = "keeps its contract" if self.ok else "breaks its contract"
        return printable("\n  ".join([f"{self.name} {verdict}", *map(str, self.findings), *self.notes]))


def run(clauses: Iterable[Clause], subject: Any) -> tuple[Finding, ...]:
    findings = []
    for clause in clauses:
        name = clause.__name__.replace("_", " ")
        try:
            with np.errstate(all="ignore"):
                if (checked := clause(subject)) is not False:
                    findings.append(Finding(checked if isinstance(checked, str) else name, True, "", {}))
        except Breach as breach:
            findings.append(Finding(name, False, str(breach), breach.inputs))
        except Exception as error:  # a user's code may raise anything, and that is a finding too
            findings.append(Finding(name, False, f"{type(error).__name__}: {error}", {}))
    return tuple(findings)


def show(value: Any) -> str:
    return np.array2string(np.asarray(value), precision=6, threshold=16, separator=", ", max_line_width=400)


def demand(holds: Any, what: str, **inputs: Any) -> None:
    if not np.all(holds):
        raise Breach(what, inputs)


def close(found: Any, expected: Any, tolerance: float = 1e-9, scale: float = 0.0) -> bool:
    found, expected = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    if found.shape != expected.shape:
        return False
    size = max(scale, np.abs(expected[np.isfinite(expected)]).max(initial=0.0))
    return bool(np.all((found == expected) | (np.abs(found - expected) <= tolerance * size)))


def agree(
    what: str, found: Any, expected: Any, tolerance: float = 1e-9, scale: float = 0.0, **inputs: Any
) -> None:
    if not close(found, expected, tolerance, scale):
        raise Breach(f"{what} is {show(found)}, but should be {show(expected)}", inputs)


def agree_with_differences(
    what: str,
    found: Any,
    function: Callable[[Array], Any],
    x: Array,
    d: Array,
    scale: float,
    /,
    **inputs: Any,
) -> None:
    """Compare a derivative along d with differences at several steps, since a kink may lie within one."""
    length, centre = float(np.abs(x).max()) or 1.0, function(x)
    estimates = []
    for step in length * np.array([1e-5, 1e-7, 1e-3, 1e-9, 1e-11]):
        ahead, behind = function(x + step * d), function(x - step * d)
        rounding = 1e-15 * float(np.abs(centre).max()) / step
        estimates.append((ahead - behind) / (2 * step))
        if rounding > 1e-3 * scale and len(estimates) > 1:
            continue
        if np.abs(found - estimates[-1]).max() <= 1e-5 * scale + rounding:
            return
    raise Breach(f"{what} is {show(found)}, but finite differences give {show(estimates[0])}", inputs)


def samples(size: int, seed: int = 0) -> list[Array]:
    """Points of several magnitudes."""
    generator = np.random.default_rng([seed, size])
    return [scale * generator.standard_normal(size) for scale in (1, 0.3, 3, 1, 0.03, 10, 2, 0.5, 30)]


def at_least(larger: float, smaller: float, scale: float = 0.0) -> bool:
    if math.isinf(larger) or math.isinf(smaller):
        return larger >= smaller
    return larger >= smaller - 1e-9 * (abs(larger) + abs(smaller) + scale)
