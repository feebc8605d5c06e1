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
from irpnm_atoms.maps.explicit import Matrix
from irpnm_model.language.data import as_array
from irpnm_model.language.leaves import as_shape
from irpnm_model.language.linear_map import LinearMap

__all__ = ["convolution", "dct", "gaussian_blur", "graph_difference", "wavelet"]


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


def convolution(shape: int | Shape, kernel: Any, boundary: str = "reflect") -> LinearMap:
    """`scipy.ndimage.convolve` with this kernel. `boundary` is "reflect", "wrap" or "constant" (zeros)."""
    from irpnm_atoms.maps import convolution as convolutions

    shape, kernel = _array_shape(shape), as_array(kernel, "kernel")
    if kernel.ndim != len(shape):
        raise ModelError(
            f"The kernel has shape {kernel.shape}, but needs one axis for each of the shape {shape}. "
            "Give it length 1 along an axis that it should leave alone."
        )
    if not isinstance(boundary, str) or boundary not in convolutions.BOUNDARIES:
        raise ModelError(f"boundary must be 'reflect', 'wrap' or 'constant', but it is {boundary!r}.")
    return LinearMap(convolutions.convolution(shape, kernel, boundary), shape, shape, "convolution")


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


def _count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ModelError(f"{name} must be a positive integer, but it is {value!r}.")
    return int(value)
