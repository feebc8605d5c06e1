"""Conjugate gradients for the Newton systems."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.symmetric import Symmetric
from irpnm_backends.form.monitor import Monitor


class DualStep(NamedTuple):
    """δ, AᵀDδ, and the number of CG iterations that they took."""

    delta: Array
    lifted: Array
    iterations: int = 0


def dual_cg(
    A: Operator,
    D: Symmetric,
    J: Symmetric,
    step: PerEntry,
    rhs: Array,
    tolerance: float,
    limit: int,
    monitor: Monitor,
) -> DualStep:
    """Solve (I + A·J·step·AᵀD)δ = rhs, which is symmetric in the inner product of D."""
    delta, lifted = np.zeros(A.shape[0]), np.zeros(A.shape[1])
    residual = direction = rhs
    weighted = D.apply(rhs)
    square = float(rhs @ weighted)
    enough = tolerance**2 * square
    iterations = 0
    while square > enough and iterations < limit:
        iterations += 1
        monitor.tick()
        back = A.adjoint(weighted)
        product = direction + A.apply(J.apply(step * back))
        curvature = float(weighted @ product)
        if not curvature > 0:
            break
        length = square / curvature
        delta += length * direction
        lifted += length * back
        residual = residual - length * product
        weighted_residual = D.apply(residual)
        previous, square = square, float(residual @ weighted_residual)
        direction = residual + square / previous * direction
        weighted = weighted_residual + square / previous * weighted
    return DualStep(delta, lifted, iterations)


def truncated_cg(
    product: Callable[[Array], Array],
    rhs: Array,
    precondition: Callable[[Array], Array],
    accurate: Callable[[Array], bool],
    limit: int,
    monitor: Monitor,
) -> Array:
    """Solve a symmetric system until its residual is `accurate`, or until negative curvature shows."""
    solution, residual = np.zeros(rhs.size), rhs
    direction, square = solution, 0.0
    for count in range(limit):
        if accurate(residual):
            break
        monitor.tick()
        preconditioned = precondition(residual)
        previous, square = square, float(residual @ preconditioned)
        if not square:
            break
        direction = preconditioned + square / previous * direction if count else preconditioned
        image = product(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            break
        length = square / curvature
        solution += length * direction
        residual = residual - length * image
    return solution
