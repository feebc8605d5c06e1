"""The atoms of survival analysis."""

from typing import Any

from irpnm_atoms.smooth.cox_loss import CoxLoss
from irpnm_model.language.terms import Atom, atom

__all__ = ["cox_loss"]


def cox_loss(eta: Any, time: Any, event: Any, ties: str = "efron", weights: Any = None) -> Atom:
    """The negative log partial likelihood of Cox's model with log hazards η: a sum over the events.

    `event` is 1 or True where `time` ends in an event, and 0 or False where it is censored. `ties` is
    "efron" or "breslow". With case `weights`, Efron's rule gives tied events their mean weight.
    Adding a constant to η changes nothing, so the model takes no intercept. For strata, add one term each.
    """
    return atom("cox_loss", CoxLoss, eta, settings={"ties": ties}, time=time, event=event, weights=weights)
