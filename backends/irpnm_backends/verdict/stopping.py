"""The one stopping test: the KKT conditions, each measured in the model's own units."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import EPS, Array, norm
from irpnm_atoms.maps.explicit import Selection
from irpnm_backends.form.canonical import Canonical, Point
from irpnm_backends.form.monitor import Assessment, Multipliers, Visit
from irpnm_backends.form.noise import noise_at
from irpnm_backends.form.scales import Units, metric_residual, scaled_residual, units, valid_metric
from irpnm_backends.verdict.componentwise import ComponentwiseErrors
from irpnm_backends.verdict.fixed_point import examine

_NEARLY = 1e3  # the excess from which the costlier checks are made too
_LARGE = 4096  # unknowns from which, without factorisations, each further digit costs as much as the last
_ROUNDING = 16 * EPS  # of a gradient, relative to its terms
_COUPLED_ROUNDING = 64 * EPS  # a multiplier carries the rounding errors of Wx and of a prox as well
_RUNAWAY = 1e5  # multipliers this far above the data, as those of an infeasible model are, buy no tolerance
_OWN_SCALE = 10  # how much more than the norm of all rows one row may err, beside its own terms
_UNEVEN = 4  # the ratio of curvatures from which a step that a group shares hides its small columns
_DENOISING = 1e-4  # the tolerance of stationarity there
_LARGE_COUPLED = 1e-5  # and of other large models with multipliers, whose gap is tested too
_ROW_ULPS = 16  # a constraint's row sums that many more rounded terms
_LEAST_SQUARE = 1e-4  # of the largest, for entries of x that vanish
_CANCELLED = 1e-2  # of the objective's parts


class Tolerances(NamedTuple):
    stationarity: float
    feasibility: float
    gap: float


_FACTORISED = Tolerances(1e-9, 1e-9, 1e-9)
_ITERATIVE = Tolerances(1e-7, 1e-7, 5e-7)


def iterative(problem: Canonical) -> bool:
    """Whether the model is large and its Newton systems are not cheap to factorise."""
    if problem.size < _LARGE:
        return False
    if not problem.coupled:
        return not all(term.operator.explicit for term in problem.smooth)
    return problem.matrix_free or not all(term.function.separable for term in problem.coupled)


def tolerances(problem: Canonical) -> Tolerances:
    if not iterative(problem):
        return _FACTORISED
    if not problem.coupled:
        return _ITERATIVE
    # Where each unknown has a curvature of its own, the objective's error is the square of this residual.
    direct = [t for t in problem.smooth if isinstance(t.operator, Selection) and t.operator.diagonal]
    denoising = len(direct) == len(problem.smooth) and any(
        t.function.quadratic and t.function.coercive for t in direct
    )
    return _ITERATIVE._replace(stationarity=_DENOISING if denoising and problem.convex else _LARGE_COUPLED)


class Errors(NamedTuple):
    """The violations of the KKT conditions, each over its tolerance.

    `dual` is that of stationarity, `outside` that of the constraints, and `primal` the worst of `outside`,
    the gap and the distance between Wx − c and the point to which its multiplier belongs.
    """

    dual: float
    primal: float = 0.0
    outside: float = 0.0

    @property
    def excess(self) -> float:
        return math.inf if math.isnan(self.dual + self.primal) else max(self.dual, self.primal)


def assess(
    point: Point, tol: float | None, scales: Units | None = None, multipliers: Multipliers = ()
) -> Assessment:
    """The test is absolute if `tol` is given, and relative otherwise."""
    return point.once(
        "assessment", lambda: _assess(point, tol, scales, multipliers), tol, scales, multipliers
    )


def tested(point: Point, multipliers: Multipliers, tol: float | None) -> Visit:
    """The point with its assessment, wherever it lies."""
    if not math.isfinite(point.f):
        return Visit.untested(point, multipliers)
    return Visit(
        point,
        multipliers,
        assess(point, tol, units(point) if tol is None or multipliers else None, multipliers),
    )


def _assess(point: Point, tol: float | None, scales: Units | None, multipliers: Multipliers) -> Assessment:
    if not point.problem.g.weakly_convex:
        return examine(point, scales or units(point), tolerances(point.problem).stationarity, tol).assessment
    if not point.problem.coupled:
        if tol is not None:
            return Assessment(point.residual, point.residual / tol)
        return Assessment(point.residual, errors(point, (), scales or units(point), point.gradient).excess)
    gradient = lagrangian_at(point, multipliers)
    found = errors(point, multipliers, scales or units(point), gradient)
    return assessment(found, kkt_residual(point, multipliers, gradient), tol)


def assessment(found: Errors, residual: float, tol: float | None) -> Assessment:
    excess = found.excess if tol is None else residual / tol
    return Assessment(residual, math.inf if math.isnan(excess) else excess, found.outside <= 1)


def lagrangian_gradient(problem: Canonical, gradient: Array, multipliers: Multipliers) -> Array:
    pulls = (term.operator.adjoint(y) for term, y in zip(problem.coupled, multipliers, strict=True))
    return sum(pulls, gradient)


def lagrangian_at(point: Point, multipliers: Multipliers) -> Array:
    """The gradient of the model's own Lagrangian, not to be written into."""
    inputs = point.gradient, multipliers
    return point.once("lagrangian", lambda: lagrangian_gradient(point.problem, *inputs), *inputs)


def kkt_residual(point: Point, multipliers: Multipliers, gradient: Array) -> float:
    """In the user's units, given the gradient of the Lagrangian."""
    problem = point.problem
    rows = zip(problem.coupled, point.coupled_arguments, multipliers, strict=True)
    misses = (norm(z - term.function.prox(z + y, 1.0)) for term, z, y in rows)
    return math.hypot(norm(point.x - problem.g.prox(point.x - gradient, 1.0)), *misses)


def errors(point: Point, multipliers: Multipliers, scales: Units, gradient: Array) -> Errors:
    """`gradient` is that of the Lagrangian: the model's own, or a subproblem's."""
    inputs = multipliers, scales, gradient
    return point.once("errors", lambda: _errors(point, *inputs), *inputs)


def _attainable(point: Point, force: float) -> Tolerances:
    """No test can ask for more digits than a user's code has."""
    allowed, known = tolerances(point.problem), noise_at(point)
    if not any(known):
        return allowed
    slopes = known.slopes + (known.force / force if force else 0.0)
    return Tolerances(*map(max, allowed, (slopes, known.rows, max(slopes, known.rows))))


def _errors(point: Point, multipliers: Multipliers, scales: Units, gradient: Array) -> Errors:
    allowed, force = _attainable(point, scales.force), scales.force
    if not multipliers:
        noise = _ROUNDING * math.hypot(scales.magnitude, force)
        return Errors(_stationarity(point, gradient, scales, allowed.stationarity * force, noise))
    apart, outside, gap, pull = _complementarity(point, multipliers, scales)
    pull = min(pull, _RUNAWAY * (scales.magnitude + force))
    noise = _COUPLED_ROUNDING * (scales.magnitude + pull + force)
    room = (
        allowed.feasibility * min(force, scales.magnitude) + _ROW_ULPS * _COUPLED_ROUNDING * scales.magnitude
    )
    outside = _ratio(outside, room)
    dual = _stationarity(point, gradient, scales, allowed.stationarity * force, noise)
    least_gap = allowed.gap * _objective_size(point, scales) + noise * (pull + force)
    if gap > least_gap and max(dual, outside) <= 1:
        least_gap += _rounding_of_penalties(point)
    slack = max(_ratio(apart, allowed.stationarity * force + noise), _ratio(gap, least_gap))
    if outside <= _NEARLY and iterative(point.problem):
        outside = max(outside, _plain_violation(point) / (_OWN_SCALE * allowed.feasibility))
        if outside <= 1:
            outside = max(
                outside, ComponentwiseErrors(point).rows(_OWN_SCALE**2 * allowed.feasibility, stored=True)
            )
    elif outside <= 1:
        own = ComponentwiseErrors(point)
        outside = max(outside, own.rows(_OWN_SCALE * allowed.feasibility))
        if max(dual, slack, outside) <= 1:
            columns, total = own.optimality(
                multipliers, gradient, _OWN_SCALE**2 * allowed.stationarity, _OWN_SCALE * allowed.gap
            )
            dual, slack = max(dual, columns), max(slack, total)
    if not force and _at_floor(point, multipliers):  # nothing is left to measure the errors against
        dual = slack = 0.0
    return Errors(dual, max(outside, slack), outside)


def _rounding_of_penalties(point: Point) -> float:
    """What the last digits of its data do to a penalty. At a kink its multiplier says far too little."""
    pairs = zip(point.problem.coupled, point.coupled_arguments, strict=True)
    return sum(
        abs(term.function.value(z + _ROUNDING * np.abs(term.offset)) - term.function.value(z))
        for term, z in pairs
        if term.function.full_domain
    )


def _at_floor(point: Point, multipliers: Multipliers) -> bool:
    """Whether every term has its least value, and needs no multiplier."""
    problem = point.problem
    if problem.linear is not None or any(y.any() for y in multipliers):
        return False
    functions = (term.function for term in problem.smooth + problem.g_terms + problem.coupled)
    return point.f - problem.constant + point.g + point.h <= sum(f.lower_bound for f in functions)


def shortfall(point: Point, multipliers: Multipliers, tol: float | None) -> str:
    """What a point that fails the test has reached, and what to try."""
    allowed, gradient = tolerances(point.problem), lagrangian_at(point, multipliers)
    found = errors(point, multipliers, units(point), gradient)
    if tol is not None and found.excess <= 1:
        return (
            f"The default test holds, so tol={tol:g} lies below this model's rounding errors. Leave tol out."
        )
    if found.outside > 1:
        pairs = zip(point.problem.coupled, point.coupled_arguments, strict=True)
        miss, label = max((float(np.abs(z - t.function.project(z)).max()), t.label) for t, z in pairs)
        return (
            f"{label} is missed by {miss:.2g}, and no proof of infeasibility was found. The constraints may "
            "leave next to no room: loosen them a little, or drop redundant ones."
        )
    if math.isinf(found.excess):
        return "The gradient has no scale at this point. Try another x0."
    reached = f"Stationarity holds to {found.dual * allowed.stationarity:.1e}, not {allowed.stationarity:.0e}"
    if found.primal > found.dual:
        reached = f"The relative gap is {found.primal * allowed.gap:.1e}, not {allowed.gap:.0e}"
    return (
        f"{reached}{'; the constraints hold' if multipliers else ''}. If that is enough, use the point or "
        "set tol above the residual. Otherwise bring the data nearer to one scale, or try another x0."
    )


def _stationarity(point: Point, gradient: Array, scales: Units, wanted: float, noise: float) -> float:
    """‖x − prox(x − M⁻¹·gradient)‖ in the norm of M, over what is allowed."""
    g, x, metric = point.problem.g, point.x, scales.metric
    own = gradient is vars(point).get("gradient")
    residual = scaled_residual(point, metric) if own else metric_residual(point, gradient, metric)
    # A shared step is lost in the rounding of the entries that are long for it.
    lost = 0.0 if g.separable or point.problem.coupled else _ROUNDING * norm(np.sqrt(metric) * x)
    excess = _ratio(residual, wanted + max(noise, lost))

    if excess > _NEARLY or g.separable or np.max(scales.metric / scales.diagonal) < _UNEVEN:
        return excess
    # Test again, with the step that suits the small columns of each group.
    step, root = valid_metric(1 / scales.diagonal, g), np.sqrt(scales.diagonal)
    slopes = (x - g.prox(x - step * gradient, step)) / step
    own_noise = _ROUNDING * (norm(root * x) + norm(x / step / root) + norm(point.gradient / root))
    return max(excess, _ratio(norm(slopes / root), wanted + max(noise, own_noise)))


def _complementarity(
    point: Point, multipliers: Multipliers, scales: Units
) -> tuple[float, float, float, float]:
    """How far Wx − c is from its multipliers' points and from dom h, the gap, and the multipliers' size."""
    apart = outside = gap = pull = 0.0
    for term, z, y, sigma in zip(
        point.problem.coupled, point.coupled_arguments, multipliers, scales.penalties, strict=True
    ):
        h, shift = term.function, y / sigma
        near = h.prox(z + shift, 1 / sigma)
        miss = z - near
        apart += (square := float(miss @ (sigma * miss)))
        pull += float(y @ shift)
        inside = h.project(z)
        if not h.full_domain:
            outside += norm(np.sqrt(sigma) * (z - inside)) ** 2
        if h.indicator:
            gap += float(np.abs(y) @ np.abs(miss))
        else:  # how far h lies above its tangent at the nearby point
            gap += abs(h.value(inside) - h.value(near) - float(y @ miss) - square)
    return apart**0.5, outside**0.5, gap, pull**0.5


def _plain_violation(point: Point) -> float:
    """The worst constraint's violation relative to its own terms: a net under the estimated scales."""
    pairs = zip(point.problem.coupled, point.coupled_arguments, strict=True)
    sets = [(term, z) for term, z in pairs if not term.function.full_domain]
    if not sets:
        return 0.0
    worst, squares = 0.0, point.x**2 + _LEAST_SQUARE * float(np.max(point.x**2))
    for term, z in sets:
        inside = term.function.project(z)
        size = float(term.operator.gram_diagonal(1.0) @ squares) ** 0.5 + norm(inside + term.offset)
        worst = max(worst, _ratio(norm(z - inside), size))
    return worst


def _objective_size(point: Point, scales: Units) -> float:
    """Where the parts of the objective cancel, the test follows their sum for two more digits."""
    return max(min(abs(point.fun), scales.energy), _CANCELLED * scales.energy)


def _ratio(measure: float, allowed: float) -> float:
    return 0.0 if measure == 0 else measure / allowed if allowed else math.inf
