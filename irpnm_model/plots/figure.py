"""The one place that imports Matplotlib."""

from typing import Any


def new_axes(columns: int = 1, size: tuple[float, float] = (6.0, 4.0)) -> Any:
    """The axes of a new figure: one, or an array of them in a row."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need Matplotlib. Install it with: pip install "irpnm-model[plot]"'
        ) from error
    return plt.subplots(1, columns, figsize=size, layout="constrained")[1]
