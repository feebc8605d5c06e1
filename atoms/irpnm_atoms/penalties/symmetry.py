"""A penalty on symmetric matrices."""

import math

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, PerEntry, norm, probe
from irpnm_atoms.maps.explicit import Triplets
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.calculus import Wrapped
from irpnm_atoms.symmetric import Diagonal, Implicit, LowRank, Symmetric


def _transposed(x: Array) -> Array:
    return x.reshape(math.isqrt(x.size), -1).T.ravel()


def _symmetric_part(x: Array) -> Array:
    return (x + _transposed(x)) / 2


def _mirrored_entries(order: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(order, 1)
    return rows * order + columns, columns * order + rows


def asymmetry(order: int) -> Triplets:
    """X ↦ (Xᵢⱼ − Xⱼᵢ) for i < j."""
    upper, lower = _mirrored_entries(order)
    rows, signs = np.tile(np.arange(upper.size), 2), np.repeat([1.0, -1.0], upper.size)
    return Triplets((upper.size, order**2), rows, np.concatenate([upper, lower]), signs)


def keeps_symmetry(penalty: Penalty) -> bool:
    """Whether the prox maps symmetric matrices to symmetric ones, tried at magnitudes far apart."""
    v = _symmetric_part(probe(penalty.size))
    magnitudes = [sign * 1e4**power for power in range(-5, 6) for sign in (1, -1)]
    images = (penalty.prox(magnitude * v, 1.0) for magnitude in magnitudes)
    return all(np.abs(x - _transposed(x)).max() <= 1e-11 * np.abs(x).max() for x in images)


class OnSymmetric(Wrapped):
    """h plus the indicator of symmetric matrices, for an h that `keeps_symmetry`."""

    separable = False
    full_domain = False

    def value(self, u: Array) -> float:
        return self.inner.value(u) if norm(u - _transposed(u)) <= 1e-9 * norm(u) else math.inf

    def prox(self, v: Array, step: PerEntry) -> Array:
        return _symmetric_part(self.inner.prox(_symmetric_part(v), step))

    def jacobian(self, v: Array, step: PerEntry) -> Symmetric:
        inner = self.inner.jacobian(_symmetric_part(v), step)
        if not isinstance(inner, Diagonal):
            return Implicit(self.size, lambda d: _symmetric_part(inner.apply(_symmetric_part(d))))
        order = math.isqrt(self.size)
        upper, lower = (entries[inner.values[entries] != 0] for entries in _mirrored_entries(order))
        pairs = (
            np.ones(2 * upper.size),
            np.column_stack([upper, lower]).ravel(),
            2 * np.arange(upper.size + 1),
        )
        factor = sp.csc_array(pairs, shape=(self.size, upper.size))
        return LowRank(inner.values * np.eye(order).ravel(), factor, inner.values[upper] / 2)

    def subgradients(self, v: Array, step: PerEntry) -> list[Array]:
        return self.inner.subgradients(_symmetric_part(v), step)

    def project(self, x: Array) -> Array:
        return _symmetric_part(self.inner.project(_symmetric_part(x)))

    def groups(self) -> Array | None:
        return None
