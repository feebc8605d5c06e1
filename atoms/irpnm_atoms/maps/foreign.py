"""A map given by a user's two functions, which are tested before they are believed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array, Shape, norm, probe
from irpnm_atoms.errors import ModelError
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.parts import as_complex

_TOLERANCE = 1e-6  # lets through maps that work in float32


class Foreign(Operator):
    """`complex` says whether the argument and the result are complex; the operator then acts on parts."""

    def __init__(
        self,
        forward: Callable[[Array], Any],
        adjoint: Callable[[Array], Any],
        input_shape: Shape,
        declared_complex: bool = False,
        grid: Shape | None = None,
    ) -> None:
        self._forward, self._adjoint, self.input_shape = forward, adjoint, input_shape
        kind = complex if declared_complex else float
        image = np.asarray(forward(probe(math.prod(input_shape)).reshape(input_shape).astype(kind)))
        self.output_shape, gives = image.shape, image.dtype.kind == "c"
        # A transform of real arrays, such as rfft, has an adjoint that gives real ones.
        takes = (
            np.iscomplexobj(_result(adjoint, "adjoint", image.copy())) if image.dtype.kind in "fc" else False
        )
        self.complex = takes, gives
        self.shape = image.size * (1 + gives), math.prod(input_shape) * (1 + takes)
        grid = grid or input_shape
        self.grid = (*grid, *[2] * takes) if len(grid) > 1 else None
        self._verify()

    def apply(self, x: Array) -> Array:
        argument = (as_complex(x) if self.complex[0] else x).reshape(self.input_shape)
        return _call(self._forward, "forward", argument, self.shape[0], self.complex[1])

    def adjoint(self, y: Array) -> Array:
        argument = (as_complex(y) if self.complex[1] else y).reshape(self.output_shape)
        return _call(self._adjoint, "adjoint", argument, self.shape[1], self.complex[0])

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
                    f"⟨x, Aᵀy⟩ = {right:.6g}. The adjoint (rmatvec) is the (conjugate) "
                    "transpose, not the inverse; look at its scale and at how it treats boundaries."
                )


def _result(function: Callable[[Array], Any], name: str, argument: Array) -> Array:
    try:
        return np.asarray(function(argument))
    except NotImplementedError as error:
        raise ModelError(
            f"The operator has no {name} product ({error}). Give it matvec and rmatvec."
        ) from None


def _call(function: Callable[[Array], Any], name: str, argument: Array, size: int, complex: bool) -> Array:
    # Copies on both sides: the function may write into its argument, or reuse its result's buffer.
    result = _result(function, name, argument.astype(np.result_type(argument, np.float64)))
    count, kinds = (size // 2, "biufc") if complex else (size, "biuf")
    if result.size != count or result.dtype.kind not in kinds:
        raise ModelError(
            f"The operator's {name} must return {count} {'' if complex else 'real '}numbers, "
            f"but it returned shape {result.shape} and type {result.dtype}."
        )
    flat = result.astype(np.complex128 if complex else np.float64, order="C").ravel().view(np.float64)
    if (
        not np.isfinite(np.vdot(flat, flat))
        and np.isfinite(np.vdot(argument, argument))
        and not np.isfinite(flat).all()
    ):
        raise ModelError(f"The operator's {name} returned NaN or infinity for a finite argument.")
    return flat
