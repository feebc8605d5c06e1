"""The last check of a success: x in the user's own expressions, whatever the compiler has made of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, probe
from irpnm_backends.form.canonical import Point
from irpnm_backends.form.noise import noise_at
from irpnm_backends.form.scales import units
from irpnm_model.compiler.edges import value_at, written_error
from irpnm_model.compiler.lowering import Values
from irpnm_model.compiler.program import Program
from irpnm_model.language.expression import Expression
from irpnm_model.language.node import brief

_AGREEMENT = 1e-6  # relative; the loosest stopping test gives about six digits
_MAGNIFIED = 1e-8  # relative; ten times the tolerance of a small model
_NUDGE = 1e-7  # a relative change of x that the stopping test may leave, and whose effect is no disagreement
_NOISY = 10.0  # times the noise of a user's code, as the stopping test allows a single row
_POLE = 1e8  # a slack that no nudge could take away from a function that is continuous at x
_FLOOR = 1e-9  # of the squared size of x and the data in the model's units: for an objective that vanishes


class AsWritten(NamedTuple):
    """The objective's own value, and what is wrong with the point, if anything."""

    fun: float
    fault: str = ""


def as_written(
    program: Program, values: Values, x: Array, points: Sequence[Point], strict: bool
) -> AsWritten:
    """`points` are those of the blocks. Unless it is `strict`, the user's own tolerance covers any gap."""
    model, layout, fun = program.model, program.layout, sum(point.fun for point in points)
    if not (model.notes or layout.stated_size < layout.size):  # the model is its own compiled form
        return AsWritten(fun)
    objective, constraints = model.written
    agreement = max(_AGREEMENT, *(_NOISY * noise_at(point).rows for point in points))

    def value(e: Expression, at: Array = x) -> Array:
        return value_at(e, layout, values, at)

    def nudged(e: Expression) -> list[Array]:
        return [value(e, x * (1 + side * _NUDGE * probe(x.size))) for side in (1, -1)]

    def play(e: Expression) -> Array:
        """How far e moves with a nudge of x, to whichever side it is defined."""
        changes = [np.abs(each - value(e)) for each in nudged(e)]
        return np.nan_to_num(np.fmax(*changes), posinf=0.0)

    with np.errstate(all="ignore"):
        if not math.isfinite(own := float(value(objective).item())):
            return AsWritten(
                fun, "The objective has no finite value at the point, which is on the edge of its domain."
            )
        if not strict:
            return AsWritten(own)
        if (gap := abs(own - fun) - _AGREEMENT * abs(fun)) > 0:
            allowed = sum(_AGREEMENT * s.energy + _FLOOR * s.magnitude**2 for s in map(units, points))
            if gap > allowed + play(objective).item():
                return AsWritten(
                    own, _differs(f"the objective is {abs(own - fun):.2g} from the solver's value")
                )
            if gap > allowed and not all(point.problem.g.weakly_convex for point in points):
                own = fun  # a count has taken the rounding of its argument for nonzeros
        for constraint in (c for c in constraints if c.sense in ("<=", ">=", "==")):
            if not (constraint.lhs._nonaffine or constraint.rhs._nonaffine):
                continue
            low, high = constraint._args[:: -1 if constraint.sense == ">=" else 1]
            left, right = value(low), value(high)
            miss = np.abs(left - right) if constraint.sense == "==" else left - right
            allowed = agreement * (np.abs(left).max() + np.abs(right).max()) + _FLOOR
            if not (np.all(miss <= allowed) or np.all(miss <= allowed + play(low) + play(high))):
                return AsWritten(own, _differs(f"{brief(constraint)} is missed by {miss.max():.2g}"))
            # A denominator that is negative only by rounding meets any upper bound.
            if miss.min() < -_POLE and any(
                np.any((miss < -_POLE) & (each > 0)) for each in nudged(low - high)
            ):
                return AsWritten(
                    own, f"{brief(constraint)} holds only on the far side of a pole. Give another x0."
                )
    return AsWritten(own)


def magnifies_errors(program: Program, values: Values, x: Array, fun: float) -> bool:
    """Whether steep functions have made much of what the tolerance left in the hidden variables."""
    layout = program.layout
    return (
        layout.stated_size < layout.size and written_error(program.model, layout, values, fun, x) > _MAGNIFIED
    )


def _differs(what: str) -> str:
    return f"The compiled model is solved, but as written {what}. Bring the variables nearer to the size 1."
