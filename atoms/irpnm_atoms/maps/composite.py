"""Maps built from others without copying their data. `algebra` chooses among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, Index, PerEntry, Shape, dense, is_scalar, per_entry, take
from irpnm_atoms.maps.base import Operator, Spectrum, scale_rows
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.maps.precision import Numbers


class Composite(Operator):
    """Has a trait where all of its parts have it."""

    parts: Sequence[Operator]

    @property
    def explicit(self) -> bool:
        return all(part.explicit for part in self.parts)

    @property
    def sparse(self) -> bool:
        return all(part.sparse for part in self.parts)

    @property
    def remote(self) -> bool:
        return any(part.remote for part in self.parts)

    @property
    def single_precision(self) -> bool:
        return all(part.single_precision for part in self.parts)


class SharedArgument(Composite):
    """Base of the maps whose parts all act on the whole argument."""

    @property
    def grid(self) -> Shape | None:  # type: ignore[override]
        return next((part.grid for part in self.parts if part.grid), None)

    @property
    def near_basis(self) -> Operator | None:
        return next(filter(None, map(best_basis, self.parts)), None)

    def basis_on(self, grid: Shape) -> Operator | None:
        return self.parts[0].basis_on(grid)


def best_basis(operator: Operator) -> Operator | None:
    """An orthogonal Q in which AᵀA is diagonal, or close to it."""
    return operator.near_basis if operator.spectrum is None else operator.spectrum.basis


class RowScaled(SharedArgument):
    def __init__(self, inner: Operator, factors: PerEntry) -> None:
        self.inner, self.factors = inner, factors
        self.parts, self.shape = (inner,), inner.shape
        self._factors = Numbers(factors)

    def apply(self, x: Array) -> Array:
        return self._factors.like(x) * self.inner.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self._factors.like(y) * y)

    @property
    def single_precision(self) -> bool:
        return self._factors.fit_single and self.inner.single_precision

    @property
    def entries(self) -> float:
        return self.inner.entries

    def columns(self, index: Array) -> Explicit:
        return scale_rows(self.inner.columns(index), self.factors)

    def gram(self, index: Array, weights: PerEntry) -> Explicit:
        return self.inner.gram(index, weights * self.factors**2)

    def gram_diagonal(self, weights: PerEntry) -> Array:
        return self.inner.gram_diagonal(weights * self.factors**2)

    @property
    def spectrum(self) -> Spectrum | None:
        inner = self.inner.spectrum if is_scalar(self.factors) else None
        return inner and inner._replace(values=self.factors**2 * inner.values)

    def touched(self) -> Array:
        return self.inner.touched()


class Joined(Composite):
    """Base of the maps that lay their parts side by side or on top of each other."""

    @cached_property
    def sparse(self) -> bool:  # type: ignore[override]
        """Sparse where that stores less, so that a dense intercept never makes sparse data dense."""
        full = float(self.shape[0]) * self.shape[1]
        return self.explicit and (
            all(part.sparse for part in self.parts) or 3 * sum(part.entries for part in self.parts) < full
        )

    @property
    def entries(self) -> float:
        return sum(part.entries for part in self.parts) if self.sparse else super().entries


class ColumnBlocks(Joined):
    """x ↦ Σ Aᵢ x[columnsᵢ], for disjoint sets of columns."""

    def __init__(self, size: int, blocks: Sequence[tuple[Array, Operator]]) -> None:
        self.blocks = blocks
        self.parts = [part for _, part in blocks]
        self.shape = self.parts[0].shape[0], size

    def apply(self, x: Array) -> Array:
        images = [part.apply(x[at]) for at, part in zip(self._places, self.parts, strict=True)]
        return sum(images[1:], images[0])

    @cached_property
    def _places(self) -> list[Index]:
        """The blocks' columns, as slices where they are consecutive."""
        return [
            slice(at[0], at[-1] + 1) if at.size and (np.diff(at) == 1).all() else at for at, _ in self.blocks
        ]

    def _place(self, pieces: list[Array]) -> Array:
        result = np.zeros(self.shape[1], dtype=np.result_type(*{piece.dtype for piece in pieces}))
        for columns, piece in zip(self._places, pieces, strict=True):
            result[columns] = piece
        return result

    def adjoint(self, y: Array) -> Array:
        return self._place([part.adjoint(y) for part in self.parts])

    @cached_property
    def _owners(self) -> tuple[Array, Array]:
        owner, local = np.full(self.shape[1], -1), np.zeros(self.shape[1], dtype=int)
        for number, (columns, _) in enumerate(self.blocks):
            owner[columns], local[columns] = number, np.arange(columns.size)
        return owner, local

    def split(self, index: Array) -> list[tuple[Array, Operator, Array]]:
        """For each block that holds some of these columns: their places in `index`, it, and its columns."""
        owner, local = (values[index] for values in self._owners)
        places = [np.flatnonzero(owner == number) for number in range(len(self.parts))]
        return [(at, part, local[at]) for at, part in zip(places, self.parts, strict=True) if at.size]

    def columns(self, index: Array) -> Explicit:
        pieces = [(at, part.columns(local)) for at, part, local in self.split(index)]
        if not self.sparse:
            result = np.zeros((self.shape[0], index.size), order="F")
            for at, piece in pieces:
                result[:, at] = dense(piece)
            return result
        pieces.append((unused := np.flatnonzero(self._owners[0][index] < 0), (self.shape[0], unused.size)))
        joined = sp.hstack([sp.csc_array(piece) for _, piece in pieces], format="csc")
        return joined[:, np.argsort(np.concatenate([at for at, _ in pieces]))]

    def gram(self, index: Array, weights: PerEntry) -> Explicit:
        if not self.remote:
            return super().gram(index, weights)
        result = np.zeros((index.size, index.size))
        pieces = sorted(self.split(index), key=lambda piece: piece[1].remote)
        for number, (at, part, local) in enumerate(pieces):
            result[np.ix_(at, at)] = dense(part.gram(local, weights))
            for other_at, other, other_local in pieces[number + 1 :]:
                # The local columns go to the workers, one product each.
                cross = [
                    other.adjoint(weights * column)[other_local] for column in dense(part.columns(local)).T
                ]
                result[np.ix_(at, other_at)], result[np.ix_(other_at, at)] = cross, np.transpose(cross)
        return result

    def gram_diagonal(self, weights: PerEntry) -> Array:
        return self._place([part.gram_diagonal(weights) for part in self.parts])

    def touched(self) -> Array:
        return self._place([part.touched() for part in self.parts])


class Stack(Joined, SharedArgument):
    """x ↦ (A₁x, A₂x, …)."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts = parts
        ends = np.cumsum([part.shape[0] for part in parts]).tolist()
        self.blocks = [(slice(end - part.shape[0], end), part) for end, part in zip(ends, parts, strict=True)]
        self.shape = ends[-1], parts[0].shape[1]

    def apply(self, x: Array) -> Array:
        return np.concatenate([part.apply(x) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        images = [part.adjoint(y[rows]) for rows, part in self.blocks]
        return sum(images[1:], images[0])

    def columns(self, index: Array) -> Explicit:
        pieces = [part.columns(index) for part in self.parts]
        if self.sparse:
            return sp.vstack([sp.csr_array(piece) for piece in pieces], format="csr")
        return np.vstack([dense(piece) for piece in pieces])

    @property
    def squared(self) -> Operator | None:
        parts = [squared for part in self.parts if (squared := part.squared)]
        return Stack(parts) if len(parts) == len(self.parts) else None

    @cached_property
    def spectrum(self) -> Spectrum | None:  # type: ignore[override]
        spectra = [spectrum for part in self.parts if (spectrum := part.spectrum)]
        if len(spectra) < len(self.parts) or any(other.key != spectra[0].key for other in spectra):
            return None
        return spectra[0]._replace(values=np.sum([spectrum.values for spectrum in spectra], axis=0))

    def gram_diagonal(self, weights: PerEntry) -> Array:
        return np.sum([part.gram_diagonal(take(weights, rows)) for rows, part in self.blocks], axis=0)

    def touched(self) -> Array:
        return np.logical_or.reduce([part.touched() for part in self.parts])


class Sum(Joined, SharedArgument):
    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts, self.shape = parts, parts[0].shape

    def apply(self, x: Array) -> Array:
        return reduce(np.add, (part.apply(x) for part in self.parts))

    def adjoint(self, y: Array) -> Array:
        return reduce(np.add, (part.adjoint(y) for part in self.parts))

    def columns(self, index: Array) -> Explicit:
        convert = sp.csr_array if self.sparse else dense
        pieces = [convert(part.columns(index)) for part in self.parts]
        return sum(pieces[1:], pieces[0])

    def touched(self) -> Array:
        return np.logical_or.reduce([part.touched() for part in self.parts])


class Product(Composite):
    """outer ∘ inner, left as two maps because their product would be large or is not at hand."""

    explicit = False
    sparse = False

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = outer, inner
        self.parts, self.shape = (outer, inner), (outer.shape[0], inner.shape[1])
        self.grid = grid_of_product(outer, inner)

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    @cached_property
    def spectrum(self) -> Spectrum | None:  # type: ignore[override]
        outer = self.outer.spectrum
        if outer is None or self.inner.shape[0] != self.inner.shape[1] or self.inner.row_gram != 1:
            return None
        return Spectrum(Product(outer.basis, self.inner), outer.values, (outer.key, id(self.inner)))

    @cached_property
    def near_basis(self) -> Operator | None:  # type: ignore[override]
        """Through an orthogonal inner map it is the outer map's basis. Otherwise the inner map decides."""
        outer, inner = best_basis(self.outer), self.inner
        if outer is not None and inner.shape[0] == inner.shape[1] and inner.row_gram == 1:
            return Product(outer, inner)
        return best_basis(inner) or (self.grid and self.outer.basis_on(self.grid)) or None

    def basis_on(self, grid: Shape) -> Operator | None:
        return self.inner.basis_on(grid)

    def touched(self) -> Array:
        return self.inner.touched()


def grid_of_product(outer: Operator, inner: Operator) -> Shape | None:
    """A diagonal inner map leaves each entry in its place on the outer map's grid."""
    return inner.grid or (outer.grid if isinstance(inner, Selection) and inner.diagonal else None)


class AlongAxis(Composite):
    """A map applied along one axis of an array: I ⊗ A ⊗ I."""

    def __init__(self, inner: Operator, shape: Shape, axis: int) -> None:
        self.inner, self.parts = inner, (inner,)
        self.grid = shape
        self.before, self.after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        copies = self.before * self.after
        self.shape = copies * inner.shape[0], copies * inner.shape[1]

    def _along(self, x: Array, one: Callable[[Array], Array], matrix: Callable[[], Explicit]) -> Array:
        fibres = (
            x.reshape(self.before, -1, self.after).transpose(1, 0, 2).reshape(-1, self.before * self.after)
        )
        images = (
            matrix() @ fibres if self.inner.explicit else np.column_stack([one(f.copy()) for f in fibres.T])
        )
        return images.reshape(-1, self.before, self.after).transpose(1, 0, 2).ravel()

    @cached_property
    def _numbers(self) -> Numbers:
        return Numbers(self.inner.matrix())

    def apply(self, x: Array) -> Array:
        return self._along(x, self.inner.apply, lambda: self._numbers.like(x))

    def adjoint(self, y: Array) -> Array:
        return self._along(y, self.inner.adjoint, lambda: self._numbers.like(y).T)

    sparse = True

    @property
    def explicit(self) -> bool:
        # Written out, the map repeats the data once for each fibre.
        return self.inner.explicit and self.entries <= max(2**22, 8 * sum(self.shape))

    @property
    def entries(self) -> float:
        return self.before * self.after * self.inner.entries

    @cached_property
    def _matrix(self) -> Explicit:
        inner = sp.kron(sp.csr_array(self.inner.matrix()), sp.eye_array(self.after), format="csr")
        return sp.csr_array(sp.kron(sp.eye_array(self.before), inner, format="csr"))

    def columns(self, index: Array) -> Explicit:
        return self._matrix[:, index]

    def gram_diagonal(self, weights: PerEntry) -> Array:
        if is_scalar(weights):
            own = self.inner.gram_diagonal(weights)[:, None]
            return np.broadcast_to(own, (self.before, own.size, self.after)).flatten()
        weights = per_entry(weights, self.shape[0])
        return self._along(weights, self.inner.gram_diagonal, lambda: (self.inner.matrix() ** 2).T)
