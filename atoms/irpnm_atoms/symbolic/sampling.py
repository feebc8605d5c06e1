"""The points at which a curve is looked at, where nothing is proved about it."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.symbolic.curve import Curve


def grid(curve: Curve, per_decade: int = 10, decades: int = 30) -> Array:
    """Increasing points of the domain, a column to an entry, at every scale around joints and centres."""
    offsets = np.geomspace(10.0**-decades, 10.0**decades, 2 * decades * per_decade + 1)[:, None]
    knots = np.where(np.isfinite(curve.knots), curve.knots, np.nan)
    centres = np.unique(
        np.nan_to_num([*knots, *curve.roots(curve.formula.centres)], posinf=0, neginf=0), axis=0
    )
    rows = [centre + sign * offsets for centre in centres for sign in (1, -1)]
    rows += [np.linspace(start, end, 3 * per_decade + 3) for start, end in pairwise(knots)]
    rows.append(np.linspace(-4 * curve.scale, 4 * curve.scale, 20 * per_decade))
    points = np.vstack(rows)
    usable = (points > curve.knots[0]) & (points < curve.knots[-1])
    for knot in knots:
        usable &= ~(np.abs(points - knot) <= 1e-9 * np.abs(knot))
    return np.sort(np.where(usable, points, curve.sides[0])[usable.any(axis=1)], axis=0)
