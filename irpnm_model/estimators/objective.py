"""The model behind every estimator: the mean loss of a linear predictor, plus alpha times a penalty."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import ModelError
from irpnm_model.catalogue import nonsmooth, smooth
from irpnm_model.language.expression import Expression
from irpnm_model.language.leaves import Parameter, Variable
from irpnm_model.problem import Problem
from irpnm_model.solving.result import Result
from irpnm_model.solving.solve import solve_at


def _ridge(w: Expression) -> Expression:
    return smooth.sum_squares(w) / 2


def _elastic_net(w: Expression, l1_ratio: float = 0.5) -> Expression:
    return l1_ratio * nonsmooth.norm1(w) + (1 - l1_ratio) * _ridge(w)


ATOMS: dict[str, Any] = {
    name: getattr(module, name) for module in (smooth, nonsmooth) for name in module.__all__
}
LOSSES = ATOMS | {"squared_error": smooth.sum_squares, "absolute_error": nonsmooth.norm1}
LOSSES |= {"squared": smooth.sum_squares, "logistic": smooth.logistic_loss, "log_loss": smooth.logistic_loss}
PENALTIES = ATOMS | {"l1": nonsmooth.norm1, "l2": _ridge, "elasticnet": _elastic_net}
_HALVED = (smooth.sum_squares, smooth.huber)  # as in scikit-learn's Lasso
LOG_LINK = (smooth.poisson, smooth.gamma)


def resolve(choice: Any, table: Mapping[str, Any], kind: str) -> Callable[..., Expression]:
    if callable(choice):
        return choice
    if not isinstance(choice, str) or choice not in table:
        raise ModelError(f"{kind} must be a function or one of {', '.join(sorted(table))}, not {choice!r}.")
    return table[choice]


def _takes(function: Callable[..., Any], name: str) -> bool:
    return name in inspect.signature(function).parameters


@dataclass(frozen=True)
class Recipe:
    """An estimator's choices. With `classes`, y holds their numbers."""

    loss: Callable[..., Expression]
    penalty: Callable[..., Expression]
    loss_params: Mapping[str, Any]
    penalty_params: Mapping[str, Any]
    fit_intercept: bool
    options: Mapping[str, Any]
    classes: int = 0

    def mean_loss(self, z: Any, y: Array, weights: Array | None) -> Expression:
        extra = dict(self.loss_params) | ({} if weights is None else {"weights": weights})
        if self.classes > 2 and self.loss in (smooth.logistic_loss, smooth.softmax_loss):
            total: Expression = smooth.softmax_loss(z, y, **extra)
        elif self.classes:
            labels = 2.0 * y - 1 if self.classes == 2 else 2.0 * np.eye(self.classes)[y] - 1
            if weights is not None and self.classes > 2:
                extra["weights"] = weights[:, None]
            loss = smooth.logistic_loss if self.loss is smooth.softmax_loss else self.loss
            total = loss(z, labels, **extra) if _takes(loss, "y") else loss(labels * z, **extra)
        else:
            total = self.loss(z, y, **extra) if _takes(self.loss, "y") else self.loss(y - z, **extra)
        return total / ((2 if self.loss in _HALVED else 1) * (len(y) if weights is None else weights.sum()))

    def weighted_penalty(self, w: Expression, alpha: Parameter) -> Expression:
        if _takes(self.penalty, "lam") and "lam" not in self.penalty_params:
            return self.penalty(w, lam=alpha, **self.penalty_params)
        return alpha * self.penalty(w, **self.penalty_params)


class LinearModel:
    """The problem for one data set, with alpha left as a parameter."""

    def __init__(self, recipe: Recipe, X: Any, y: Array, weights: Array | None) -> None:
        outputs = (recipe.classes,) if recipe.classes > 2 else ()
        self.coef = Variable((X.shape[1], *outputs), name="coef")
        self.intercept = Variable(outputs, name="intercept") if recipe.fit_intercept else None
        self.alpha = Parameter(name="alpha", nonneg=True)
        z = X @ self.coef if self.intercept is None else X @ self.coef + self.intercept
        self.problem = Problem(
            recipe.mean_loss(z, y, weights) + recipe.weighted_penalty(self.coef, self.alpha)
        )

    def read(self, result: Result) -> tuple[Array, Array]:
        coef = result[self.coef]
        intercept = np.zeros(coef.shape[1:]) if self.intercept is None else result[self.intercept]
        return coef, intercept

    def polished(self, result: Result) -> Result:
        """Two more Newton steps: scikit-learn expects fits to equivalent data to agree to seven digits."""
        if not (result.success and result.residual > 0) or self.problem._program.canonical().coupled:
            return result
        better, _ = solve_at(
            self.problem._program, {}, x0=result.flat, tol=1e-3 * result.residual, max_iter=2
        )
        return better if better.residual < result.residual else result
