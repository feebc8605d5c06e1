"""Upper bounds on WᵀW that are diagonal in one basis, so that their sum is inverted by two transforms."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from irpnm_atoms.arrays import Array, PerEntry, is_scalar, norm, probe
from irpnm_atoms.maps.base import Operator, Spectrum
from irpnm_atoms.maps.composite import Product
from irpnm_atoms.maps.dct import cosine_spectrum
from irpnm_atoms.maps.explicit import Selection

_PROBES = 40


def shared_bounds(operators: Sequence[Operator]) -> tuple[Operator, list[PerEntry]]:
    """(Q, values) with WᵢᵀWᵢ ⪯ Qᵀ diag(valuesᵢ) Q."""
    spectra = [operator.spectrum or _grid_spectrum(operator) for operator in operators]
    chosen = next((spectrum for spectrum in spectra if spectrum is not None), None)
    bounds = [
        spectrum.values if spectrum and chosen and spectrum.key == chosen.key else _squared_norm(operator)
        for operator, spectrum in zip(operators, spectra, strict=True)
    ]
    if chosen is not None:
        return chosen.basis, bounds
    near = (operator.near_basis for operator in operators)
    return next(filter(None, near), Selection(operators[0].shape[1])), bounds


def loosely_bounded(
    operators: Sequence[Operator], bounds: Sequence[PerEntry], basis: Operator
) -> dict[int, tuple[Operator, PerEntry]]:
    """By position, the maps whose one-number bound is far too high in much of the basis, as a blur's is.

    Each comes as AQᵀ, with an estimate of the diagonal of QAᵀAQᵀ.
    """
    found: dict[int, tuple[Operator, PerEntry]] = {}
    for number, (A, bound) in enumerate(zip(operators, bounds, strict=True)):
        if is_scalar(bound) and not (isinstance(A, Selection) or A.row_gram or A.remote):
            rotated = Product(A, basis.T)
            estimate = sum(rotated.adjoint(probe(A.shape[0], seed)) ** 2 for seed in range(_PROBES)) / _PROBES
            if np.median(estimate) < 0.1 * np.max(estimate):
                found[number] = rotated, estimate
    return found


def _grid_spectrum(operator: Operator) -> Spectrum | None:
    """The Laplacian of a grid, if each row is the difference of two neighbours on it."""
    rows, size = operator.shape
    if not (operator.explicit and operator.sparse) or operator.remote or operator.entries != 2 * rows:
        return None
    matrix = operator.matrix().tocsr().sorted_indices()
    if (np.diff(matrix.indptr) != 2).any():
        return None
    (first, second), (minus, plus) = matrix.indices.reshape(-1, 2).T, matrix.data.reshape(-1, 2).T
    strides = np.unique(second - first)
    limits = np.array([*strides[1:], size])
    if (minus != -plus).any() or strides.size > 4 or (limits % strides).any():
        return None
    shape = (*(limits // strides)[::-1].tolist(), *([int(strides[0])] if strides[0] > 1 else []))
    values = np.zeros(shape)
    for axis, (stride, limit) in enumerate(zip(strides[::-1], limits[::-1], strict=True)):
        along = second - first == stride
        if (first[along] // limit != second[along] // limit).any():
            return None
        weight = np.bincount(first[along], plus[along] ** 2).max()
        line = 4 * weight * np.sin(np.pi * np.arange(shape[axis]) / (2 * shape[axis])) ** 2
        values += line.reshape([-1 if other == axis else 1 for other in range(len(shape))])
    return cosine_spectrum(shape, values.ravel())


def _squared_norm(operator: Operator) -> float:
    if isinstance(operator, Selection):
        return float(operator.gram_diagonal(1.0).max())
    if (known := operator.row_gram or operator.column_gram) is not None:
        return known
    return largest_eigenvalue(lambda v: operator.adjoint(operator.apply(v)), operator.shape[1])


def largest_eigenvalue(product: Callable[[Array], Array], size: int, steps: int = 25) -> float:
    v = probe(size)
    for _ in range(steps):
        v = product(v / (norm(v) or 1.0))
    return 1.1 * norm(v)  # the power method approaches from below
