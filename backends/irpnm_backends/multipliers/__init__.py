"""Models with terms h(Wx − c) that have no cheap prox: Newton steps inside a method of multipliers."""

from irpnm_backends.multipliers.kkt import certify
from irpnm_backends.multipliers.phases import plan, run

__all__ = ["certify", "plan", "run"]
