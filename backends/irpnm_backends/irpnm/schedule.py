"""How much each step is regularised, and how accurately its subproblem is solved."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from irpnm_atoms.arrays import PerEntry
from irpnm_backends.canonical import Point
from irpnm_backends.certificate import Certificate, Units, scaled_residual

if TYPE_CHECKING:
    from irpnm_backends.options import IRPNM

_SMALLEST_MU = 1e-14


class Setting(NamedTuple):
    """G gets μ·metric, and the subproblem's residual must reach `target`. Residuals are in that metric."""

    metric: PerEntry
    residual: float
    mu: float
    target: float


class Published:
    """μ = a₂·r^ϱ and the target η·min(r, r^(1+τ)), in the user's units."""

    def __init__(self, options: IRPNM) -> None:
        self.options, self.a2 = options, options.a2
        self.tau = options.rho if options.tau is None else options.tau

    def setting(self, point: Point, scales: Units, certificate: Certificate) -> Setting:
        options, r = self.options, point.residual
        self.a2 = self.a2 or min(options.sigma, 1e-2 / max(1.0, r))
        forcing = options.eta * (min(1.0, r) ** self.tau if options.rho else 1.0)
        return Setting(1.0, r, self.a2 * r**options.rho, forcing * r)

    def learn(self, step: float, agreement: float, inner_residual: float) -> None:
        """Take note of a step's length, and of the ratio of F's decrease to the model's."""


class Adaptive(Published):
    """The same rules for the relative residual in the model's own metric, so that units do not matter.

    a₂ moves as in a trust region. The target is never far below the final tolerance, nor below the error
    that the previous model turned out to have (the first choice of Eisenstat and Walker).
    """

    def __init__(self, options: IRPNM, exact_model: bool) -> None:
        super().__init__(options)
        self.factor = options.a2 or (1e-12 if exact_model else 1e-6)
        self.exact_model = exact_model
        self.reference = 0.0
        self.previous: Setting | None = None
        self.predicted = 0.0

    def setting(self, point: Point, scales: Units, certificate: Certificate) -> Setting:
        options, r = self.options, scaled_residual(point, scales.metric)
        self.reference = self.reference or max(scales.force, r)
        relative = min(1.0, r / self.reference) if r else 0.0
        forcing = options.eta * (relative**self.tau if options.rho else 1.0)
        if self.exact_model and options.rho:
            forcing *= 1e-3
        elif self.previous is not None and self.previous.residual:
            error = abs(r - self.predicted) / self.previous.residual
            forcing = max(forcing, min(options.eta, 0.5 * error))
        forcing = max(forcing, min(options.eta, 0.5 / certificate.excess))
        mu = max(self.factor * relative**options.rho, _SMALLEST_MU)
        self.previous = Setting(scales.metric, r, mu, forcing * r)
        return self.previous

    def learn(self, step: float, agreement: float, inner_residual: float) -> None:
        self.predicted = inner_residual
        if self.options.a2 is not None:
            return
        if step < 1:
            self.factor = min(self.factor * max(4.0, min(0.5 / step, 1e4)), 1e12)
        elif agreement > 0.75:
            self.factor = max(self.factor / 10, 1e-12)
