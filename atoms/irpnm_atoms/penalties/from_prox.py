"""What can be found out about a convex penalty from its value and prox alone."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from irpnm_atoms.arrays import Array, norm


def conjugate_from_prox(
    value: Callable[[Array], float], prox: Callable[[Array, float], Array], y: Array
) -> float:
    """sup of ⟨y, x⟩ − value(x), by proximal point iterations with growing steps."""
    x = prox(np.zeros_like(y), 1.0)
    scale = norm(y)
    step = (norm(x) or 1.0) / (scale or 1.0)
    for _ in range(60):
        previous, x = x, prox(x + step * y, step)
        # x is the exact maximiser for a y that is off by this much.
        error = norm(x - previous) / step
        scale = scale or error
        if error <= 1e-11 * scale:
            return float(y @ x) - value(x)
        step *= 4
    return math.inf
