"""A real map, applied to complex arrays in real coordinates."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from irpnm_atoms.arrays import Array, Explicit, is_scalar
from irpnm_atoms.maps.base import Operator, Spectrum
from irpnm_atoms.maps.composite import Composite, best_basis
from irpnm_atoms.maps.dct import Hartley
from irpnm_atoms.maps.explicit import Selection, Triplets
from irpnm_atoms.maps.fourier import Fourier
from irpnm_atoms.maps.parts import each_part, real_form
from irpnm_atoms.maps.stencil import Stencil


def on_parts(operator: Operator) -> Operator:
    """A real map as one of complex arrays."""
    if isinstance(operator, Selection):
        index = None if operator.diagonal else (2 * operator.index[:, None] + np.arange(2)).ravel()
        scale = operator.scale if is_scalar(operator.scale) else np.repeat(operator.scale, 2)
        return Selection(2 * operator.shape[1], index, scale)
    if isinstance(operator, Triplets):
        rows, columns = ((2 * at[:, None] + np.arange(2)).ravel() for at in (operator.rows, operator.cols))
        shape = 2 * operator.shape[0], 2 * operator.shape[1]
        return Triplets(shape, rows, columns, np.repeat(operator.values, 2))
    return OnParts(operator)


class OnParts(Composite):
    """A real map applied to the real and to the imaginary parts: A ⊗ I₂."""

    remote = False  # it has no cheap Gram matrix

    def __init__(self, inner: Operator) -> None:
        self.inner, self.parts = inner, (inner,)
        self.shape = 2 * inner.shape[0], 2 * inner.shape[1]
        self.grid = inner.grid and (*inner.grid, 2)
        self._at_once = inner.with_channels(2) if isinstance(inner, Stencil) else None

    def apply(self, x: Array) -> Array:
        return each_part(self.inner.apply, x) if self._at_once is None else self._at_once.apply(x)

    def adjoint(self, y: Array) -> Array:
        return each_part(self.inner.adjoint, y) if self._at_once is None else self._at_once.adjoint(y)

    @property
    def explicit(self) -> bool:
        return self.inner.explicit and not self.inner.remote

    @property
    def squared(self) -> Operator | None:
        return self._at_once and self._at_once.squared

    @property
    def entries(self) -> float:
        return (2 if self.sparse else 4) * self.inner.entries

    def columns(self, index: Array) -> Explicit:
        if not self.explicit:
            return super().columns(index)
        used, places = np.unique(index // 2, return_inverse=True)
        return real_form(self.inner.columns(used))[:, 2 * places + index % 2]

    @cached_property
    def row_gram(self) -> float | None:
        return self.inner.row_gram

    @cached_property
    def column_gram(self) -> float | None:
        return self.inner.column_gram

    @cached_property
    def spectrum(self) -> Spectrum | None:  # type: ignore[override]
        inner = self.inner.spectrum
        if inner is not None and isinstance(inner.basis, Hartley):
            # Its values are the same at opposite frequencies, so it can share the basis of an FFT.
            shape = inner.basis.array_shape
            shared = Fourier(shape, inner.basis.axes or tuple(range(len(shape)))).spectrum
            return shared._replace(values=np.repeat(inner.values, 2))
        return inner and Spectrum(OnParts(inner.basis), np.repeat(inner.values, 2), ("parts", inner.key))

    @property
    def near_basis(self) -> Operator | None:
        inner = best_basis(self.inner)
        return inner and OnParts(inner)

    def touched(self) -> Array:
        return np.repeat(self.inner.touched(), 2)
