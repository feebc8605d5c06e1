"""Upper bounds on the functions that smooth losses are made of, with one row for each entry."""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry
from irpnm_atoms.conic.cones import Cones
from irpnm_atoms.conic.rows import Rows


def counted(u: Rows, weights: PerEntry) -> Rows:
    """u, with 1 in place of the entries that have no weight, so that they are held to no domain."""
    return u * (1.0 * (weights != 0)) + 1.0 * (weights == 0)


def squares(u: Rows, cones: Cones) -> Rows:
    bounds = cones.fresh(u.size)
    cones.rotated(bounds, 1.0, u, np.arange(u.size))
    return bounds


def exponentials(u: Rows, cones: Cones) -> Rows:
    bounds = cones.fresh(u.size)
    cones.exponential(u, 1.0, bounds)
    return bounds


def positive_parts(u: Rows, cones: Cones) -> Rows:
    bounds = cones.fresh(u.size)
    cones.nonnegative(Rows.stack([bounds, bounds - u]))
    return bounds


def negative_logarithms(u: Rows, cones: Cones) -> Rows:
    bounds = cones.fresh(u.size)
    cones.exponential(-bounds, 1.0, u)
    return bounds


def log_sum_exps(u: Rows, labels: Array, cones: Cones) -> Rows:
    """One bound for the entries with each of the labels 0, 1, …"""
    bounds = cones.fresh(int(labels.max()) + 1)
    cones.nonnegative(1.0 - exponentials(u - bounds[labels], cones).sum(labels))
    return bounds


def log_add_exps(a: Rows, b: Rows | float, cones: Cones) -> Rows:
    return log_sum_exps(Rows.stack([a, Rows.of(b, a.size)]), np.tile(np.arange(a.size), 2), cones)
