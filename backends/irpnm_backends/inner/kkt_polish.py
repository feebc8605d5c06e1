"""The polish in its KKT form: Newton's method on those conditions, for the last digits of a point.

Interior points leave the square root of their gap as an error on curved sets, and a stiff penalty multiplies
the rounding errors of Wx into its multiplier. Here the multipliers are unknowns of their own, so neither
happens. There is no line search. Solutions are often not unique, so the first steps are damped, as in the
method of Levenberg and Marquardt.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.merge import is_zero
from irpnm_atoms.symmetric import LowRank
from irpnm_backends.form.canonical import Term
from irpnm_backends.form.monitor import Monitor, Multipliers, Visit
from irpnm_backends.form.options import IRPNM
from irpnm_backends.form.scales import units, valid_metric
from irpnm_backends.inner.augmented_lagrangian import Envelope
from irpnm_backends.inner.inexactness import InexactnessTest
from irpnm_backends.inner.subproblem import Subproblem
from irpnm_backends.linalg.assembly import DENSE_SIZE, readable
from irpnm_backends.linalg.augmented import augmentable, augmented_inverse
from irpnm_backends.linalg.hessian import Convexifier, Hessian, true_hessian
from irpnm_backends.linalg.krylov import truncated_cg
from irpnm_backends.verdict.stopping import lagrangian_gradient


class _Regularisation(NamedTuple):
    """In multiples of the model's own curvatures."""

    stiffness: float  # of the penalty that stands in for an active row
    damping: float  # of the step


class _KKTSettings(NamedTuple):
    near: float = 1e7  # the excess below which the active set may be right
    first: _Regularisation = _Regularisation(1e7, 1e-4)
    last: _Regularisation = _Regularisation(1e12, 1e-12)  # suits long chains of active differences
    restoring: float = 1e-3  # the damping once only the rows fail, so that steps stay where they are linear
    change: float = 30.0  # the factor by which either moves towards its last value
    lagging: float = 100.0  # rows that are this far behind stationarity need a stiffer penalty
    gain: float = 0.5  # the share of the least excess so far that a useful step leaves
    patience: int = 12  # steps in a row without gain; the test grows stricter near its end
    most_steps: int = 30  # an entropy that is forced to zero gains only a factor e with each
    accuracy: float = 1e-10  # of a Newton system
    refinements: int = 6  # of its solution, by conjugate gradients
    further: float = 1e-3  # of the tolerance, where more digits are asked for


_POLISH = _KKTSettings()


def polish_kkt(test: InexactnessTest, latest: tuple[Array, Multipliers] | None = None) -> bool:
    """Go on from the test's candidate, or from the `latest` point that it saw. True if a point passed."""
    best, problem = test.candidate, test.problem
    excess = test.excess if latest else best.residual
    if excess is None or not excess < _POLISH.near or best.point is None:
        return False
    if not all(readable(term.operator) for term in problem.smooth + problem.coupled):
        return False  # conjugate gradients get nowhere on systems this stiff
    test.rescale(best.point)
    if _steps(test, *(latest or (best.y, best.multipliers)), *_POLISH.first):
        return True
    flat = all(term.function.separable for term in problem.coupled + problem.g_terms)
    return flat and _steps(test, test.candidate.y, test.candidate.multipliers, *_POLISH.last)


def further_digits(visit: Visit) -> tuple[Array, Multipliers]:
    """For a point that has passed the stopping test."""
    point, multipliers, assessment = visit
    scales, G = units(point), Convexifier(IRPNM())(point, 0.0)
    task = Subproblem(point, G, scales.metric, _POLISH.further, False, 0.0, multipliers, scales, assessment)
    if not (test := InexactnessTest(task, Monitor())).passes(point.x, multipliers):
        polish_kkt(test)
    return test.candidate.y, test.candidate.multipliers


def _steps(
    test: InexactnessTest, x: Array, multipliers: Multipliers, stiffness: float, damping: float
) -> bool:
    model, scales, count = test.subproblem.model, test.scales, len(multipliers)
    terms, sigmas, ys, point = list(model.coupled), list(scales.penalties), list(multipliers), model.at(x)
    if not is_zero(model.g):
        terms.append(Term(model.g, Selection(model.size)))
        sigmas.append(1 / valid_metric(1 / scales.diagonal, model.g))
        ys.append(-lagrangian_gradient(model, point.gradient, multipliers))
    hessian, least, idle, earlier = true_hessian(point), math.inf, 0, math.inf
    pairs = [
        Envelope(term, term.argument(x), y, sigma) for term, y, sigma in zip(terms, ys, sigmas, strict=True)
    ]
    for _ in range(_POLISH.most_steps):
        # Each term is linearised at a point and a multiplier that belong together exactly.
        stiff = [Envelope(p.term, p.slack, p.multiplier, stiffness * p.sigma).hessian() for p in pairs]
        ys = [p.multiplier + S.apply(p.z - p.slack) for p, S in zip(pairs, stiff, strict=True)]
        parts = [(term.operator, S) for term, S in zip(terms, stiff, strict=True)]
        whole = Hessian([*hessian.parts, *parts], hessian.shift + damping * scales.diagonal)
        gradient = sum((term.operator.adjoint(y) for term, y in zip(terms, ys, strict=True)), point.gradient)
        d = _solved(whole, -gradient, scales.diagonal, test.monitor)
        if not np.isfinite(d).all():
            return False
        point = model.at(point.x + d)
        ys = [y + S.apply(W.apply(d)) for y, (W, S) in zip(ys, parts, strict=True)]
        pairs = [
            Envelope(p.term, p.term.argument(point.x), y, p.sigma) for p, y in zip(pairs, ys, strict=True)
        ]
        inside = pairs[-1].slack if len(pairs) > count else point.x
        if test.passes(inside, tuple(p.multiplier for p in pairs[:count]), fresh=False):
            return True
        idle, least = 0 if test.excess < _POLISH.gain * least else idle + 1, min(least, test.excess)
        if idle == _POLISH.patience or not test.excess < _POLISH.near:
            return False
        slow, earlier = _POLISH.gain * earlier < test.excess < earlier / _POLISH.gain, test.excess
        dual, primal, _ = test.errors
        if dual <= 1:
            damping = _POLISH.restoring
        elif primal < dual:
            damping = max(damping / _POLISH.change, _POLISH.last.damping)
        if slow and primal > _POLISH.lagging * dual:
            stiffness = min(stiffness * _POLISH.change, _POLISH.last.stiffness)
    return False


def _solved(system: Hessian, rhs: Array, metric: Array, monitor: Monitor) -> Array:
    """Large models with curved sets are as sparse in augmented form as they were for the interior point."""
    curved = any(isinstance(D, LowRank) for _, D in system.parts)
    if (
        curved
        and rhs.size > DENSE_SIZE
        and augmentable(system)
        and (inverse := augmented_inverse(system, rhs.size))
    ):
        return truncated_cg(system.apply, rhs, inverse, _POLISH.accuracy, _POLISH.refinements, monitor)
    return system.factor(metric, monitor).solve(rhs, _POLISH.accuracy)
