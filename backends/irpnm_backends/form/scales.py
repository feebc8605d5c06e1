"""The natural units of a model. They depend on the point alone, never on the start."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, collapse, is_scalar, nonzero, norm, per_entry, probe
from irpnm_atoms.maps import algebra
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.form.canonical import Canonical, Point, Term, depends_on

TINY = 1e-300  # stands in for a divisor of zero
_EXTREME = 1e200  # keeps curvatures and their inverses finite at a point that has run off
_SILENT = 1e-10  # a ratio of squared lengths
_LONGER_STEPS = np.logspace(0, 40, 11)  # which find the end of a bounded set in any units
_DATA_SHARE = 1e-6  # of the data's size, so that a perfect fit still has a length
_DUST = 1e-27  # of the longest squared column: what a transform's rounding leaves of none
_GIVEN_UP = 1e-6  # of the mean curvature; a row with more costs the test at most three digits
_OUTLYING = 1e4  # times the squared length of any row that still has a slope
_OVERSTATED = 100.0  # what the mean curvature may claim, so that ordinary outliers change no scale
_WIDEST_AGREEMENT = 1e4  # between squared lengths; beyond it a column is weak, not long


class Units(NamedTuple):
    """The scales of a model near a point.

    `diagonal` is a positive curvature for each unknown. `metric` is that diagonal matrix M, averaged so that
    1/M is a valid step for the prox of g. `penalties` has a curvature for each row of each coupled term.
    `energy` is the size of the parts of the objective, and `magnitude` that of x and of the data, in the
    norm of the diagonal.
    """

    diagonal: Array
    metric: PerEntry
    penalties: list[PerEntry]
    energy: float
    magnitude: float

    @property
    def force(self) -> float:
        """The size, in the norm of M⁻¹, of the gradients that cancel at a solution."""
        return self.energy**0.5


def units(point: Point) -> Units:
    return point.once("units", lambda: _units(point))


def _units(point: Point) -> Units:
    problem = point.problem
    diagonals, energy, data = point.once("smooth scales", lambda: _smooth_scales(point))
    diagonal = sum(diagonals, np.zeros(problem.size))
    if problem.coupled:
        return problem.once(_PenaltyScales).completed(point, diagonal, energy, data)
    flat = diagonal <= 0
    if flat.all() or (problem.linear is not None and problem.linear[flat].any()):
        diagonal[flat] = _curvature_of_slopes(point, flat)
    metric = valid_metric(diagonal, problem.g)
    if problem.linear is not None:
        energy += float(problem.linear @ (problem.linear / metric))
    if flat.any():
        diagonal = np.where(diagonal > 0, diagonal, metric)
    return Units(diagonal, metric, [], energy, (data + float(point.x @ (diagonal * point.x))) ** 0.5)


def term_diagonals(point: Point) -> list[Array]:
    """Each smooth term's share of the typical diagonal of ∇²f."""
    return point.once("smooth scales", lambda: _smooth_scales(point))[0]


def _smooth_scales(point: Point) -> tuple[list[Array], float, float]:
    """The terms' typical diagonals, and the squared sizes of the slopes and of the data of ψ."""
    problem = point.problem
    diagonals = []
    force, magnitude = problem.stake, 0.0
    rows = zip(problem.smooth, point.arguments, point.slopes, point.hessians, strict=True)
    for number, (term, u, slope, hessian) in enumerate(rows):
        function = term.function
        curvature = collapse(function.typical_curvature(u))
        uneven = not function.convex
        if function.convex and not function.quadratic:
            # An exponential is steeper far out than anywhere typical.
            curvature = np.maximum(curvature, hessian.diagonal())
            if function.separable and (eased := _without_spent_rows(point, number, curvature)) is not None:
                curvature, uneven = eased, True
        shared = curvature
        if not isinstance(term.operator, Selection):
            # One number, so that the cached column norms serve. At a barrier, a mean is one entry's.
            average = np.mean if function.full_domain else np.median
            shared = float(curvature if is_scalar(curvature) else average(curvature))
        diagonals.append(
            _typical_diagonal(term, curvature, shared) if uneven else term.operator.gram_diagonal(shared)
        )
        if function.slope_range is not None:
            moves = np.abs(slope) / np.where(curvature > 0, curvature, np.inf)
            force += float(np.abs(slope) @ np.minimum(moves, function.slope_range))
        elif is_scalar(curvature):
            force += float(slope @ (slope / curvature)) if curvature > 0 else 0.0
        else:
            stiffest = np.maximum(curvature, shared)
            force += float(slope @ (slope / np.where(stiffest > 0, stiffest, np.inf)))
        data = per_entry(term.offset, u.size)
        if nonzero(term.offset):
            if shared is not curvature and not is_scalar(curvature) and shared > 0:
                # Rounding a gross outlier, such as a fill value of 1e20, moves no slope.
                data = data * np.minimum(curvature / (_GIVEN_UP * shared), 1.0)
            magnitude += float(data @ (shared * data))
    return diagonals, force, magnitude


def _without_spent_rows(point: Point, number: int, curvature: Array) -> Array | None:
    """The curvatures, if some long rows have gone out along a flat tail, where going on costs nothing."""
    term, pulls = point.problem.smooth[number], np.abs(point.slopes[number])
    spent, tails = pulls <= _GIVEN_UP * pulls.max(), term.function.tails()
    if tails is None or not (spent.any() and term.operator.explicit) or term.operator.remote:
        return None
    spent &= (tails.left == 0) | (tails.right == 0)
    if spent.all() or not spent.any():
        return None
    rows = per_entry(point.problem.once(_row_lengths)[number](), spent.size)
    if not (spent := spent & (rows > _OUTLYING * rows[~spent].max())).any():
        return None
    # A row that the rest push against is a wall, and keeps its true curvature.
    slopes = point.slopes[number] * spent
    walls = slopes * term.operator.apply(point.gradient - term.operator.adjoint(slopes)) < 0
    return np.where(spent, point.hessians[number].diagonal() * walls, curvature)


@depends_on(lambda problem: [term.operator for term in problem.smooth])
def _row_lengths(problem: Canonical) -> list[Callable[[], PerEntry]]:
    """Squared, for each smooth term, and computed when they are first asked for."""
    return [cache(partial(squared_rows, term.operator, np.ones(problem.size))) for term in problem.smooth]


def _typical_diagonal(term: Term, curvature: PerEntry, shared: PerEntry) -> Array:
    """A long row that a loss has given up must not lend its length to the curvature of the others."""
    operator, diagonal = term.operator, term.operator.gram_diagonal(shared)
    if shared is curvature or np.min(curvature) >= _GIVEN_UP * shared:
        return diagonal
    if operator.remote or not (operator.explicit or operator.entries <= algebra.SMALL):
        return diagonal
    return np.minimum(diagonal, _OVERSTATED * operator.gram_diagonal(curvature))


def _curvature_of_slopes(point: Point, flat: Array) -> PerEntry:
    """For entries without curvature: the value at stake over the square of their length."""
    problem = point.problem
    slope = 0.0 if problem.linear is None else norm(problem.linear[flat])
    length = norm(point.x[flat])
    if length and point.g and problem.g.weakly_convex:
        at_zero = problem.g.value(problem.g.project(np.where(flat, 0.0, point.x)))
        if not abs(point.g - at_zero) > _DATA_SHARE * abs(point.g):
            length = 0.0  # an x that g cannot tell from zero says nothing about its lengths
    length = length or _reach(point, flat, 1 / (slope or 1.0))
    shared = (slope + abs(point.g) / length) / length
    if problem.linear is None or not problem.g.separable or problem.g.full_domain:
        return shared
    # An entry in units of its own is no stiffer than its cost over the way to its bound.
    room = np.abs(problem.g.project(point.x - _EXTREME * np.sign(problem.linear)) - point.x)[flat]
    bounded = (room > 0) & (room < _EXTREME / 2) & (problem.linear[flat] != 0)
    return np.minimum(
        shared,
        np.abs(problem.linear[flat]) / np.where(bounded, room, 1.0),
        where=bounded,
        out=np.full(room.size, shared),
    )


def _reach(point: Point, entries: Array, step: float) -> float:
    """How far ever longer proximal gradient steps take these entries from zero; 1 if there is no end."""
    previous = 0.0
    for longer in step * _LONGER_STEPS:
        reached = norm(point.problem.g.prox(point.x - longer * point.gradient, longer)[entries])
        if 0 < reached <= 2 * previous:
            return reached
        previous = reached
    return 1.0


def valid_metric(diagonal: Array, g: Penalty) -> PerEntry:
    """The diagonal made positive, and constant wherever the prox of g takes one step only."""
    known = diagonal > 0
    if not known.all():
        diagonal = np.where(known, diagonal, np.exp(np.log(diagonal[known]).mean()) if known.any() else 1.0)
    metric = collapse(diagonal)
    if is_scalar(metric) or g.separable:
        return metric
    labels = g.groups()
    if labels is None:
        return float(metric.mean())
    return (np.bincount(labels, metric) / np.maximum(np.bincount(labels), 1))[labels]


def scaled_residual(point: Point, metric: PerEntry) -> float:
    """‖x − prox(x − M⁻¹∇f)‖ in the norm of M, with the prox in that norm too."""
    return point.once("residual", lambda: metric_residual(point, point.gradient, metric), metric)


def metric_residual(point: Point, gradient: Array, metric: PerEntry) -> float:
    """The same for any gradient."""
    return norm(np.sqrt(metric) * (point.x - proximal_point(point, gradient, metric)))


def proximal_point(point: Point, gradient: Array, metric: PerEntry) -> Array:
    """prox(x − M⁻¹·gradient) in the norm of M, not to be written into."""

    def compute() -> Array:
        step = 1 / metric
        return point.problem.g.prox(point.x - step * gradient, step)

    return point.once("prox", compute, gradient, metric)


def squared_rows(operator: Operator, weights: Array) -> PerEntry:
    """The diagonal of W·diag(weights)·Wᵀ; its mean for a matrix-free map."""
    if isinstance(operator, Selection):
        return operator.scale * operator.apply(weights)
    if (squared := operator.squared) is not None:
        return squared.apply(weights)
    if operator.explicit and not operator.remote:
        matrix = operator.matrix()
        if isinstance(matrix, np.ndarray):
            return np.einsum("ij,ij,j->i", matrix, matrix, weights)
        return matrix.power(2) @ weights
    return float(operator.gram_diagonal(1.0) @ weights) / operator.shape[0]


@depends_on(lambda problem: (problem.g_terms, problem.coupled))
class _PenaltyScales:
    """What the penalties and constraints of a coupled model say about its scales at every point."""

    def __init__(self, problem: Canonical) -> None:
        penalties = problem.g_terms + problem.coupled
        self._graded = [(t, t.operator.gram_diagonal(1.0)) for t in penalties if not t.function.indicator]
        sets = [term for term in problem.coupled if term.function.indicator]
        self._sets = [(term.operator.gram_diagonal(1.0), _distance_from_origin(term)) for term in sets]
        self._directions = [np.sign(probe(term.function.size)) for term, _ in self._graded]
        self._at_zero = [
            t.function.value(t.function.project(np.zeros(t.function.size))) for t, _ in self._graded
        ]
        self._data_lengths = []
        for term, columns in self._graded:
            kinks = term.function.piecewise_linear()
            data = norm(per_entry(term.offset + (kinks[0] if kinks else 0.0), term.function.size))
            self._data_lengths += [_spread(data**2, columns)] if data else []

    def completed(self, point: Point, diagonal: Array, energy: float, data: float) -> Units:
        """The units at a point, given those of the smooth part."""
        problem, x = point.problem, point.x
        # Squared lengths: those of x, and those that would move the losses by their own size.
        suggested = [*self._data_lengths, _spread(energy + _DATA_SHARE * data, diagonal)]
        natural = _agreed(_without_dust(suggested, _spread(abs(point.f - problem.constant), diagonal)))
        lengths = self._completed(x * x + natural, natural > 0)
        for (term, columns), direction, base in zip(
            self._graded, self._directions, self._at_zero, strict=True
        ):
            reach = (float(columns @ lengths) / direction.size) ** 0.5
            if reach > 0:
                diagonal = diagonal + columns * _secant(term.function, reach * direction, base)
        if problem.linear is not None:
            energy += float(np.abs(problem.linear) @ np.abs(x))
            slope = float(np.abs(problem.linear) @ np.sqrt(lengths))
            diagonal = diagonal + slope / problem.size / lengths * (diagonal * lengths * problem.size < slope)
        diagonal = self._through_constraints(diagonal, lengths).clip(1 / _EXTREME, _EXTREME)
        if problem.linear is not None:
            energy = max(energy, float(problem.linear @ (problem.linear / diagonal)) / problem.size)
        penalties = [self._row_penalty(term, diagonal) for term in problem.coupled]
        energy += abs(point.g) + abs(point.h)
        for term, sigma in zip(problem.coupled, penalties, strict=True):
            data += float(np.sum(per_entry(sigma * term.offset**2, term.function.size)))
        magnitude = (float(x @ (diagonal * x)) + data) ** 0.5
        return Units(diagonal, valid_metric(diagonal, problem.g), penalties, energy, magnitude)

    def _completed(self, lengths: Array, anchored: Array) -> Array:
        """Lengths that are neither zero nor tiny, taken from the constraints where the rest is silent."""
        if anchored.all():
            return lengths
        spreads = [
            _spread(float(columns @ lengths) + distance**2, columns) for columns, distance in self._sets
        ]
        # A set through the origin says nothing about entries that it holds at zero.
        heard = _SILENT * reduce(np.maximum, spreads, np.zeros(lengths.size))
        pairs = zip(spreads, self._sets, strict=True)
        spreads = [spread if distance else spread * (spread > heard) for spread, (_, distance) in pairs]
        floor = _agreed(spreads or [np.zeros(lengths.size)])
        if (dust := ~anchored & (lengths > 0) & (lengths < _SILENT**2 * floor)).any():
            # Entries that only these tie to the data have heard nothing but their dust.
            return self._completed(np.where(dust, floor, lengths), anchored | dust)
        typical = float(np.mean(np.maximum(lengths, floor))) or 1.0
        return np.where(anchored, lengths, np.maximum(lengths, np.where(floor > 0, floor, typical)))

    def _through_constraints(self, diagonal: Array, lengths: Array) -> Array:
        """An unknown that the objective leaves out is as stiff as the others are at their lengths."""
        known = diagonal > 0
        if known.all():
            return diagonal
        return np.where(
            known, diagonal, (np.mean((diagonal * lengths)[known]) if known.any() else 1.0) / lengths
        )

    @staticmethod
    def _row_penalty(term: Term[Penalty], diagonal: Array) -> PerEntry:
        """σ that gives W·diagonal⁻¹·Wᵀ·σ a unit diagonal, as far as the prox allows one step per row."""
        h = term.function
        if not h.separable and ((labels := h.groups()) is None or not labels.any()):  # only the mean counts
            return h.size / (float(term.operator.gram_diagonal(1.0) @ (1 / diagonal)) or h.size)
        rows = per_entry(squared_rows(term.operator, 1 / diagonal), term.function.size)
        return 1 / valid_metric(rows, term.function)


def _spread(total: float, columns: Array) -> Array:
    """Squared lengths at which each column would contribute an equal share of `total`."""
    used = columns > _DUST * columns.max()  # the rest is the rounding dust of a transform
    if used.all():
        return (total / columns.size) / columns
    return np.divide(total, np.count_nonzero(used) * columns, out=np.zeros(columns.size), where=used)


def _without_dust(lengths: list[Array], by_value: Array) -> list[Array]:
    """A length that only rounded zeros suggest gives way to the longest, or it would make every kink stiff.

    Only the user's unit tells such dust beside ordinary data from ordinary data beside a fill value.
    """
    longest = np.minimum(reduce(np.maximum, lengths, by_value), 1.0)
    return [np.where((each > 0) & (each < _SILENT**2 * longest), longest, each) for each in lengths]


def _agreed(lengths: list[Array]) -> Array:
    """The longest that any term suggests, but not far beyond the shortest: weak columns mislead."""
    if len(lengths) == 1:
        return lengths[0]
    positive = (each if each.all() else np.where(each > 0, each, np.inf) for each in lengths)
    return np.minimum(reduce(np.maximum, lengths), _WIDEST_AGREEMENT * reduce(np.minimum, positive))


def _distance_from_origin(term: Term[Penalty]) -> float:
    origin = -np.array(per_entry(term.offset, term.function.size))
    return norm(term.function.project(origin) - origin)


def _secant(penalty: Penalty, z: Array, at_zero: float) -> float:
    """The curvature of the parabola through the penalty's values at ±z and 0, or at ±z alone."""
    both = penalty.value(penalty.project(z)) + penalty.value(penalty.project(-z))
    return max(both - 2 * at_zero, 0.5 * abs(both)) / float(z @ z)
