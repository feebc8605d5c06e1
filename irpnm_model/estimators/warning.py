"""The estimators' one kind of warning."""

import sys
import warnings

from sklearn import exceptions

from irpnm_model.solving import result


class ConvergenceWarning(result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either library's class applies to it."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """At the first line outside the estimators."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
