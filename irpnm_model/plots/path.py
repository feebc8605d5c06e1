"""The entries of a variable along a path."""

from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_model.plots.figure import new_axes


def plot_path(name: str, values: Array, entries: Array, ax: Any = None) -> Any:
    ax = new_axes() if ax is None else ax
    scalar = values.ndim == 1
    moving = np.any(np.nan_to_num(entries) != 0, axis=0)
    ax.plot(values if scalar else np.arange(len(values)), entries[:, moving], linewidth=1.2)
    ax.axhline(0, color="grey", linewidth=0.6)
    if scalar and (values > 0).all():
        ax.set_xscale("log")
    ax.set_xlabel(name if scalar else f"position on the path of {name}", parse_math=False)
    ax.set_ylabel("coefficient")
    return ax
