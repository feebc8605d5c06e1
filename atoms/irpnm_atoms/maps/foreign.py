"""A map given by a user's two functions, which are tested before they are believed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, Shape, norm, probe
from irpnm_atoms.errors import ModelError
from irpnm_atoms.maps.base import Operator

_TOLERANCE = 1e-6  # lets through maps that work in float32


class Foreign(Operator):
    def __init__(
        self, forward: Callable[[Array], Any], adjoint: Callable[[Array], Any], input_shape: Shape
    ) -> None:
        self._forward, self._adjoint, self.input_shape = forward, adjoint, input_shape
        self.output_shape = np.shape(forward(probe(math.prod(input_shape)).reshape(input_shape)))
        self.shape = math.prod(self.output_shape), math.prod(input_shape)
        self.grid = input_shape if len(input_shape) > 1 else None
        self._verify()

    def apply(self, x: Array) -> Array:
        return _call(self._forward, "forward", x.reshape(self.input_shape), self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return _call(self._adjoint, "adjoint", y.reshape(self.output_shape), self.shape[1])

    def _verify(self) -> None:
        x, other = probe(self.shape[1], 1), probe(self.shape[1], 2)
        image, other_image = self.apply(x), self.apply(other)
        mixed = self.apply(2 * x - 3 * other)
        if norm(mixed - 2 * image + 3 * other_image) > 10 * _TOLERANCE * (norm(image) + norm(other_image)):
            raise ModelError(
                "The operator is not linear: forward(2x − 3y) differs from 2·forward(x) − 3·forward(y). "
                "Add any constant offset outside the map."
            )
        for seed in (3, 4):
            y = probe(self.shape[0], seed)
            pulled = self.adjoint(y)
            left, right = float(image @ y), float(x @ pulled)
            if abs(left - right) > _TOLERANCE * (norm(image) + norm(pulled)):
                raise ModelError(
                    f"The operator's adjoint is wrong: for random x and y, ⟨Ax, y⟩ = {left:.6g} but "
                    f"⟨x, Aᵀy⟩ = {right:.6g}. The adjoint (rmatvec) is the transpose, not the inverse; "
                    "look at its scale and at how it treats boundaries."
                )


def _call(function: Callable[[Array], Any], name: str, argument: Array, size: int) -> Array:
    # Copies on both sides: the function may write into its argument, or reuse its result's buffer.
    try:
        result = np.asarray(function(argument.astype(np.float64)))
    except NotImplementedError as error:
        raise ModelError(
            f"The operator has no {name} product ({error}). Give it matvec and rmatvec."
        ) from None
    if result.size != size or result.dtype.kind not in "biuf":
        raise ModelError(
            f"The operator's {name} must return {size} real numbers, "
            f"but it returned shape {result.shape} and type {result.dtype}."
        )
    flat = result.astype(np.float64, order="C").ravel()
    if (
        not np.isfinite(np.vdot(flat, flat))
        and np.isfinite(np.vdot(argument, argument))
        and not np.isfinite(flat).all()
    ):
        raise ModelError(f"The operator's {name} returned NaN or infinity for a finite argument.")
    return flat
