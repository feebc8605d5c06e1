"""What a prox takes off its argument, in one compiled pass, for sums of Euclidean norms."""

from __future__ import annotations

import numpy as np

from irpnm_atoms import loops
from irpnm_atoms.arrays import Array, PerEntry, is_scalar
from irpnm_atoms.penalties.base import Penalty
from irpnm_backends.linalg.precision import fits_single

_CHUNK = 512  # groups, whose entries stay in the first cache between two passes


class FusedShrinkage:
    """With S(v) = v − prox(v, step), it finds S(point + change) − base, in the precision of the point."""

    def __init__(self, h: Penalty, step: PerEntry, point: Array, base: Array) -> None:
        self._point, self._base = point, base
        self._balls = None
        if (balls := h.dual_balls()) is not None and is_scalar(step) and fits_single(balls.radius * step):
            # There are loops for single entries, neighbouring pairs, and groups across the first axis.
            known = balls.width <= 2 if balls.stride == 1 else balls.width * balls.stride == h.size
            self._balls = balls._replace(radius=balls.radius * step) if known else None

    def __call__(self, change: Array, result: Array, ahead: float = 0.0, kept: float = 0.0) -> bool:
        """False if no loop serves now. `result` must be finite: `ahead` times it is added to the change, and
        `kept` times it to the outcome."""
        balls, real = self._balls, self._point.dtype.type
        if balls is None or change.dtype != result.dtype or not (kernels := loops.kernels(change)):
            return False
        numbers = np.float32(ahead), np.float32(kept), real(balls.radius)
        given = self._point, self._base, np.require(change, requirements=["C", "W"]), result, numbers
        if balls.stride > 1:
            kernels.step_by_columns(*given, balls.stride, np.empty(_CHUNK, real))
        else:
            (kernels.step_by_pairs if balls.width == 2 else kernels.step_by_entries)(*given)
        return True
