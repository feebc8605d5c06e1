"""A start for redescending losses on large models: the iteration runs while each loss narrows to itself.

A wide loss is convex where the residuals lie. Had it the steepest slope of the narrow one, as a convex
surrogate has, it would fit nearly every outlier, and those stay fitted. Fitting a residual r pays only if the
penalties cost less than the secant ψ(r)/r, which for logarithmic tails is about log(r/core) times the slope
ψ′(r). So the wide loss has tails that much higher, and no more.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.smooth.base import Smooth
from irpnm_backends.form.canonical import Point
from irpnm_backends.form.monitor import Certificate, Monitor, Multipliers
from irpnm_backends.form.scales import units
from irpnm_backends.inner.primal_dual.losses import Widening
from irpnm_backends.inner.primal_dual.solver import resumed

_ROUND = 10  # steps at one width
_NARROWING = 2**0.5  # from round to round
_MOST_ROUNDS = 30
_ROUNDS_PER_OFFER = 4
_HEIGHT = 0.8  # of the wide loss's tails, over the logarithm of its first width
_LEAST_HEIGHT = 3.0  # lower tails give up good data that the penalties pull against
_COVERED = 0.75  # the share of the residuals that lie in the core of the first loss


def narrowed(
    point: Point, workspace: dict[str, Any], single_precision: bool, monitor: Monitor
) -> tuple[Array, Multipliers]:
    problem = point.problem
    pairs = zip(problem.smooth, point.arguments, strict=True)
    widths = [_width(term.function, u) if term.function.surrogate() else 1.0 for term, u in pairs]
    rounds = min(math.ceil(math.log(max(widths), _NARROWING)), _MOST_ROUNDS)
    iteration = resumed(workspace, point, problem.no_multipliers(), units(point), single_precision)
    for number in range(rounds + 1):
        left = 1 - number / max(rounds, 1)
        iteration.losses.widenings = [_widening(width**left, width) for width in widths]
        if number == 0:
            iteration.jump(point)
        if not iteration.run(_ROUND, monitor):
            workspace.clear()
            return point.x, problem.no_multipliers()
        if number % _ROUNDS_PER_OFFER == 0:
            x, multipliers = iteration.estimate()
            monitor.offer(problem.at(x), Certificate.untested(problem), multipliers)
    return iteration.estimate()


def _widening(width: float, first: float) -> Widening:
    return Widening(width, min(width, max(_LEAST_HEIGHT, _HEIGHT * math.log(first))))


def _width(function: Smooth, u: Array) -> float:
    """The least power of two by which most residuals must shrink to keep half of the curvature at zero."""
    core, width = function.typical_curvature(np.zeros(u.size)) / 2, 1.0
    while np.mean(function.typical_curvature(u / width) >= core) < _COVERED and width < 1e30:
        width *= 2
    return width
