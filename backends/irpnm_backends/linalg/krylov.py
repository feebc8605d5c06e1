"""Conjugate gradients for the Newton systems."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_backends.form.monitor import Monitor


def truncated_cg(
    product: Callable[..., Array],
    rhs: Array,
    precondition: Callable[[Array], Array],
    accurate: Callable[[Array], bool] | float,
    limit: int,
    monitor: Monitor,
    preimages: bool = False,
    leave_saddles: bool = False,
) -> Array:
    """Solve Kx = rhs for a symmetric K, until the residual is `accurate` or negative curvature shows.

    A number for `accurate` is the share of rhs that may be left, in the norm of the preconditioner P.
    With `preimages`, P may be singular and K may hold P⁻¹: `product` then gets each direction Pw and
    its w, and the result is the w of the solution. With `leave_saddles`, the last step goes along
    the negative curvature as if that were positive.
    """
    solution, residual = np.zeros(rhs.size), rhs
    direction = preimage = solution
    square = enough = 0.0
    for count in range(limit):
        if callable(accurate) and accurate(residual):
            break
        preconditioned = precondition(residual)
        previous, square = square, float(residual @ preconditioned)
        if not (count or callable(accurate)):
            enough = accurate**2 * square  # type: ignore[operator]
        if not square > enough:
            break
        monitor.tick()
        direction = preconditioned + square / previous * direction if count else preconditioned
        if preimages:
            preimage = residual + square / previous * preimage if count else residual
        image = product(direction, preimage) if preimages else product(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            if leave_saddles and curvature < 0:
                solution -= square / curvature * direction
            break
        length = square / curvature
        solution += length * (preimage if preimages else direction)
        residual = residual - length * image
    return solution
