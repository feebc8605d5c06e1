"""The built-in linear maps: cosine and wavelet transforms, convolutions, and differences on graphs."""

from __future__ import annotations

import math
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Shape
from irpnm_atoms.errors import ModelError, require, require_positive
from irpnm_atoms.maps.axes import read_axes
from irpnm_atoms.maps.explicit import Matrix
from irpnm_model.language.data import as_array
from irpnm_model.language.leaves import as_shape
from irpnm_model.language.linear_map import LinearMap

__all__ = ["convolution", "dct", "finite_difference", "gaussian_blur", "graph_difference", "wavelet"]


def dct(shape: int | Shape, rows: Any = None) -> LinearMap:
    """The orthonormal DCT-II along every axis.

    `rows` keeps those entries of the flattened result: indices, in their order, or a boolean mask.
    """
    from irpnm_atoms.maps.dct import DCT

    shape = _array_shape(shape)
    if rows is None:
        return LinearMap(DCT(shape), shape, shape, "dct")
    size, kept = math.prod(shape), as_array(rows, "rows")
    if np.asarray(rows).dtype == bool:
        if kept.shape not in (shape, (size,)):
            raise ModelError(f"rows is a mask of shape {kept.shape}, but the transform has shape {shape}.")
        kept = as_array(np.flatnonzero(kept), "The selection that rows makes")
    if kept.ndim != 1:
        raise ModelError(f"rows must be a vector of flat indices, but it has shape {kept.shape}.")
    valid = (kept == np.floor(kept)) & (-size <= kept) & (kept < size)
    require("rows", kept, valid, f"an integer index into {size} entries")
    return LinearMap(DCT(shape, kept.astype(np.intp) % size), shape, kept.shape, "dct")


def wavelet(shape: int | Shape, name: str = "haar", level: int | None = None) -> LinearMap:
    """The periodised wavelet transform of a PyWavelets family, by default to PyWavelets' deepest level.

    Where every size is a multiple of 2^level, the result has the input's shape, with the coarsest
    coefficients in its first corner, and is orthogonal if the family is. Otherwise it is a longer vector.
    """
    import pywt

    from irpnm_atoms.maps.wavelet import Wavelet

    shape = _array_shape(shape)
    try:
        family = name if isinstance(name, pywt.Wavelet) else pywt.Wavelet(name)
    except (ValueError, TypeError, AttributeError):
        raise ModelError(
            f"{name!r} is not a discrete wavelet. Choose one of pywt.wavelist(kind='discrete'), "
            "such as 'haar', 'db4' or 'bior2.2'."
        ) from None
    level = max(1, pywt.dwt_max_level(min(shape), family)) if level is None else _count(level, "level")
    deepest = max(1, (max(shape) - 1).bit_length())
    if level > deepest:
        raise ModelError(f"level must be at most {deepest} for shape {shape}, but it is {level}.")
    operator = Wavelet(shape, (family.dec_lo, family.dec_hi), level)
    return LinearMap(operator, shape, operator.output_shape, "wavelet")


def convolution(
    shape: int | Shape, kernel: Any, boundary: str | None = None, mode: str = "same"
) -> LinearMap:
    """Convolution with a kernel that has as many axes as the array.

    Args:
        shape: That of the array.
        kernel: The weights.
        boundary: How the array continues: "reflect", "wrap" or "constant" (zeros). By default it is
            reflected in the mode "same", and continued by zeros in the others.
        mode: "same" is `scipy.ndimage.convolve`; "full" and "valid" are those of `scipy.signal.convolve`.
    """
    from irpnm_atoms.maps import convolution as convolutions
    from irpnm_atoms.maps.padding import BOUNDARIES

    shape, kernel = _array_shape(shape), as_array(kernel, "kernel")
    if kernel.ndim != len(shape):
        raise ModelError(
            f"The kernel has shape {kernel.shape}, but needs one axis for each of the shape {shape}. "
            "Give it length 1 along an axis that it should leave alone."
        )
    _require_choice("mode", mode, convolutions.MODES)
    boundary = ("reflect" if mode == "same" else "constant") if boundary is None else boundary
    _require_choice("boundary", boundary, BOUNDARIES)
    if mode == "valid":
        boundary, excess = "constant", np.subtract(kernel.shape, shape)
        if excess.min() < 0 < excess.max():
            raise ModelError(
                f"In the mode 'valid', one of the kernel {kernel.shape} and the array {shape} must be at "
                "least as large as the other along every axis."
            )
    operator = convolutions.convolution(shape, kernel, boundary, mode)
    return LinearMap(operator, shape, operator.output_shape, "convolution")


def finite_difference(shape: int | Shape, axes: Any = None, boundary: str = "reflect") -> LinearMap:
    """Forward differences along each of the axes, by default all, in an array of shape (len(axes), *shape).

    The last difference along an axis is zero, or with `boundary="wrap"` goes round to the first entry.
    """
    from irpnm_atoms.maps import stencil

    shape = _array_shape(shape)
    _require_choice("boundary", boundary, stencil.BOUNDARIES)
    operator = stencil.gradient(shape, read_axes(shape, axes), boundary)
    return LinearMap(operator, shape, operator.output_shape, "finite_difference")


def gaussian_blur(shape: int | Shape, sigma: float, size: int) -> LinearMap:
    """Convolution with the normalised Gaussian that is `size` entries wide, reflecting at the edges."""
    shape, width = _array_shape(shape), as_array(sigma, "sigma")
    if width.ndim:
        raise ModelError(f"sigma must be one number, but it has shape {width.shape}.")
    require_positive("sigma", width)
    squares = (np.arange(_count(size, "size")) - (size - 1) / 2) ** 2
    with np.errstate(over="ignore", under="ignore"):
        taps = np.exp((squares.min() - squares) / width / width / 2)
    kernel = reduce(np.multiply.outer, [taps / taps.sum()] * len(shape))
    return LinearMap(convolution(shape, kernel).operator, shape, shape, "gaussian_blur")


def graph_difference(graph: Any) -> LinearMap:
    """weight·(x[v] − x[u]) for each edge (u, v) of a NetworkX graph, with x in the order of `graph.nodes`."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise ModelError(f"graph_difference needs a NetworkX graph, not {type(graph).__name__}.")
    edges = list(graph.edges(data="weight", default=1.0))
    if not edges:
        raise ModelError("The graph has no edges, so it has no differences.")
    weights = as_array([weight for *_, weight in edges], "The list of edge weights")
    if weights.ndim != 1:
        raise ModelError("Each edge's weight must be one number.")
    place = {node: number for number, node in enumerate(graph.nodes)}
    columns = [place[node] for u, v, _ in edges for node in (u, v)]
    entries = np.outer(weights, [-1.0, 1.0]).ravel(), (np.repeat(np.arange(len(edges)), 2), columns)
    matrix = sp.csr_array(entries, shape=(len(edges), len(place)))
    return LinearMap(Matrix(matrix), (len(place),), (len(edges),), "graph_difference")


def _array_shape(shape: int | Shape) -> Shape:
    sizes = as_shape(shape)
    if not sizes:
        raise ModelError("shape must have at least one axis.")
    return sizes


def _require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, but it is {value!r}.")


def _count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ModelError(f"{name} must be a positive integer, but it is {value!r}.")
    return int(value)
