"""Cuts the constraints of a proof of infeasibility down to a set from which none can be dropped."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from irpnm_atoms.errors import ModelError
from irpnm_backends.conclusion import feasible_point
from irpnm_backends.form.monitor import Monitor, Stop, as_stop
from irpnm_backends.verdict.farkas import crossed_bounds
from irpnm_model.compiler.program import Overrides, Program
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.expression import as_expression
from irpnm_model.solving.certificate import Certificate, by_variable, farkas

_BUDGET = 2e4  # matrix entries, summed over the trials
_MOST_TRIALS = 300


def irreducible(program: Program, overrides: Overrides, proof: Certificate, deadline: float) -> Certificate:
    """A deletion filter, which drops many at once while that works, and the least multipliers first."""
    needed: list[Constraint] = []
    doubtful = sorted(proof.conflict, key=lambda constraint: np.abs(proof[constraint]).max())
    terms = program.canonical(overrides).coupled
    # A model of many small constraints is where the filter helps most, and its trials shrink fast.
    trials = min(
        _BUDGET / sum((term.operator.entries for term in terms), 1.0) + 2 * (len(doubtful) - 3), _MOST_TRIALS
    )
    count = max(len(doubtful) // 2, 1)
    while doubtful and len(needed) + len(doubtful) > 1 and trials >= 1:
        trials -= 1
        if (smaller := _refuted(program, overrides, needed + doubtful[count:], deadline)) is not None:
            proof, kept = proof._narrowed_to(smaller), set(map(id, smaller.conflict))
            doubtful = [constraint for constraint in doubtful[count:] if id(constraint) in kept]
        elif count > 1:
            count //= 2
        else:
            needed.append(doubtful.pop(0))
    return proof


def _refuted(
    program: Program, overrides: Overrides, constraints: Sequence[Constraint], deadline: float
) -> Certificate | None:
    """The objective's domain may take part, but a proof is more surely found without it."""
    parts = (
        Program(each, tuple(constraints), 1.0)
        for each in (as_expression(0.0), program.sign * program.objective)
    )
    return next(filter(None, (_refutation(part, overrides, deadline) for part in parts)), None)


def _refutation(part: Program, overrides: Overrides, deadline: float) -> Certificate | None:
    with suppress(ModelError):  # which may have needed a constraint that is gone, or has no variable left
        own = set(map(id, part.parameters))
        compiled = part.compiled(False, {key: value for key, value in overrides.items() if id(key) in own})
        try:
            if compiled.conflict:
                empty = any(bound.empty for _, bound in compiled.sets)
                raise Stop("infeasible", proof=None if empty else crossed_bounds(compiled.canonical))
            with np.errstate(all="ignore"):
                feasible_point(compiled.canonical.affine_part, Monitor(deadline=deadline))
        except Exception as raised:
            if (stop := as_stop(raised)).status == "infeasible":
                flat, multipliers = farkas(compiled, stop.proof, part.constraints)
                return Certificate(by_variable(flat, part.layout.places()), multipliers)
    return None
