"""What the estimators share: input checks, one solve, and prediction."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import ModelError, require_nonnegative
from irpnm_model.catalogue.smooth import logistic_loss, softmax_loss
from irpnm_model.estimators.objective import LOG_LINK, LOSSES, PENALTIES, LinearModel, Recipe, resolve

Data = tuple[Any, Array, Array | None]  # X, y and the sample weights


class Sparse(BaseEstimator):
    loss: Any
    penalty: Any
    loss_params: dict[str, Any] | None
    penalty_params: dict[str, Any] | None
    fit_intercept: bool
    tol: float | None
    max_iter: int | None
    alpha: float
    coef_: Array
    intercept_: Any

    def _keep(self, arguments: dict[str, Any]) -> None:
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _targets(self, y: Array) -> tuple[Array, int]:
        return y.astype(float), 0

    def _choose_alpha(self, recipe: Recipe, model: LinearModel, data: Data) -> float:
        return self.alpha

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(
            self, X, y, accept_sparse=("csr", "csc"), dtype=np.float64, y_numeric=not is_classifier(self)
        )
        weights = None if sample_weight is None else _check_sample_weight(sample_weight, X, dtype=np.float64)
        if weights is not None:
            require_nonnegative("sample_weight", weights)
            if not weights.any():
                raise ModelError("sample_weight must have at least one weight that is not zero.")
        y, classes = self._targets(y)
        if classes and np.unique(y if weights is None else y[weights > 0]).size < 2:
            raise ModelError("The data has only one class, and a classifier needs at least two.")
        recipe = Recipe(
            resolve(self.loss, LOSSES, "loss"),
            resolve("l2" if self.penalty is None else self.penalty, PENALTIES, "penalty"),
            self.loss_params or {},
            self.penalty_params or {},
            self.fit_intercept,
            {"tol": self.tol, "max_iter": self.max_iter},
            classes,
        )
        model = LinearModel(recipe, X, y, weights)
        alpha = self._choose_alpha(recipe, model, (X, y, weights))
        model.alpha.value = 0.0 if self.penalty is None else alpha
        self.result_ = model.problem.solve(**recipe.options)
        self.n_iter_ = max(self.result_.nit, 1)
        self._store(*model.read(self.result_ if self.tol else model.polished(self.result_)))
        return self

    def _store(self, coef: Array, intercept: Array) -> None:
        self.coef_, self.intercept_ = coef, float(intercept)

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        return X @ self.coef_.T + self.intercept_


class Regression(RegressorMixin, Sparse):
    def predict(self, X: Any) -> Array:
        """The linear predictor, or its exponential for the `poisson` and `gamma` losses."""
        linear = self._linear(X)
        return np.exp(linear) if resolve(self.loss, LOSSES, "loss") in LOG_LINK else linear


class Classification(ClassifierMixin, Sparse):
    def _targets(self, y: Array) -> tuple[Array, int]:
        check_classification_targets(y)
        self.classes_, numbered = np.unique(y, return_inverse=True)
        return numbered, self.classes_.size

    def _store(self, coef: Array, intercept: Array) -> None:
        self.coef_, self.intercept_ = np.atleast_2d(coef.T), np.atleast_1d(intercept)
        if self.intercept_.size > 1 and self._probabilistic():
            self.intercept_ = (
                self.intercept_ - self.intercept_.mean()
            )  # only their differences are determined

    def _probabilistic(self) -> bool:
        return (LOSSES.get(self.loss) if isinstance(self.loss, str) else self.loss) in (
            logistic_loss,
            softmax_loss,
        )

    def decision_function(self, X: Any) -> Array:
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    @available_if(lambda self: self._probabilistic())
    def predict_proba(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return (
            np.column_stack([expit(-scores), expit(scores)]) if scores.ndim == 1 else softmax(scores, axis=1)
        )
