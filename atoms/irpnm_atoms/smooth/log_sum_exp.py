"""The logarithm of a sum of exponentials."""

from __future__ import annotations

import numpy as np

from irpnm_atoms.arrays import Array


def log_sum_exp(rows: Array) -> Array:
    top = rows.max(axis=1)
    return top + np.log(np.exp(rows - top[:, None]).sum(axis=1))
