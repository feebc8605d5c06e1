"""The four estimators. scikit-learn reads their parameters from these signatures."""

from __future__ import annotations

from typing import Any

from irpnm_model.estimators.base import Classification, Regression
from irpnm_model.estimators.selection import CrossValidated


class SparseRegressor(Regression):
    """Minimises the mean loss of y − Xw − b plus alpha·penalty(w); by default, scikit-learn's `Lasso`.

    `loss` and `penalty` are names of atoms, atoms of your own, or functions that return an expression.
    `loss_params` and `penalty_params` hold their constants. y may have a column for each of several targets.
    """

    def __init__(
        self,
        loss: Any = "sum_squares",
        penalty: Any = "l1",
        alpha: float = 1.0,
        *,
        loss_params: dict[str, Any] | None = None,
        penalty_params: dict[str, Any] | None = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        positive: bool = False,
        warm_start: bool = False,
    ) -> None:
        self._keep(locals())


class SparseClassifier(Classification):
    """Minimises the mean loss of the scores Xw + b plus alpha·penalty(w); by default, l1-logistic regression.

    With more than two classes the logistic loss is multinomial, and any other is one against the rest.
    """

    def __init__(
        self,
        loss: Any = "logistic",
        penalty: Any = "l1",
        alpha: float = 0.01,
        *,
        loss_params: dict[str, Any] | None = None,
        penalty_params: dict[str, Any] | None = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        positive: bool = False,
        warm_start: bool = False,
        class_weight: Any = None,
    ) -> None:
        self._keep(locals())


class SparseRegressorCV(CrossValidated, Regression):
    """`SparseRegressor` with alpha chosen by cross-validation, from `alphas` or that many values."""

    def __init__(
        self,
        loss: Any = "sum_squares",
        penalty: Any = "l1",
        alphas: Any = 50,
        *,
        loss_params: dict[str, Any] | None = None,
        penalty_params: dict[str, Any] | None = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        eps: float | None = None,
        cv: Any = None,
        scoring: Any = None,
        executor: Any = None,
        positive: bool = False,
        warm_start: bool = False,
    ) -> None:
        self._keep(locals())


class SparseClassifierCV(CrossValidated, Classification):
    """`SparseClassifier` with alpha chosen by cross-validation, from `alphas` or that many values."""

    def __init__(
        self,
        loss: Any = "logistic",
        penalty: Any = "l1",
        alphas: Any = 50,
        *,
        loss_params: dict[str, Any] | None = None,
        penalty_params: dict[str, Any] | None = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        eps: float | None = None,
        cv: Any = None,
        scoring: Any = None,
        executor: Any = None,
        positive: bool = False,
        warm_start: bool = False,
        class_weight: Any = None,
    ) -> None:
        self._keep(locals())
