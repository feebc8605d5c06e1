"""Choosing alpha by cross-validation, with one path for each fold."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from irpnm_atoms.arrays import Array
from irpnm_atoms.errors import ModelError
from irpnm_model.estimators.base import Data, Sparse
from irpnm_model.estimators.objective import PENALTIES, LinearModel, Recipe
from irpnm_model.language.data import as_array
from irpnm_model.solving.parallel import run_all
from irpnm_model.studies.largest_weight import largest_weight


class CrossValidated(Sparse):
    alphas: Any
    eps: float
    cv: Any
    scoring: Any
    executor: Any

    def __sklearn_clone__(self) -> Self:
        """An executor is shared, since it cannot be copied."""
        params = self.get_params(deep=False)
        return type(self)(
            **{name: v if name == "executor" else clone(v, safe=False) for name, v in params.items()}
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"executor": None}

    def _choose_alpha(self, recipe: Recipe, model: LinearModel, data: Data) -> float:
        if isinstance(self.alphas, numbers.Integral):
            self.alphas_ = self._largest(recipe, model, data) * np.geomspace(1, self.eps, int(self.alphas))
        else:
            self.alphas_ = np.sort(as_array(self.alphas, "alphas").ravel())[::-1]
        X, y, weights = data
        folds = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y))
        paths = run_all(
            self.executor, _fold_path, (recipe, data, self.alphas_), [train for train, _ in folds]
        )
        self.cv_scores_ = np.array(
            [self._scores(recipe, data, test, path) for (_, test), path in zip(folds, paths, strict=True)]
        ).T
        shares = np.array([len(test) if weights is None else weights[test].sum() for _, test in folds])
        means = np.average(self.cv_scores_[:, shares > 0], axis=1, weights=shares[shares > 0])
        if np.isnan(means).all():
            raise ModelError("No value of alpha could be solved on every fold.")
        best = int(np.nanargmax(means))
        self.alpha_ = float(self.alphas_[best])
        return self.alpha_

    def _largest(self, recipe: Recipe, model: LinearModel, data: Data) -> float:
        """A penalty without a kink never gives zero, so its grid starts well above that of l1."""
        try:
            return largest_weight(model.problem._program, model.alpha)[0]
        except ModelError:
            lasso = LinearModel(replace(recipe, penalty=PENALTIES["l1"], penalty_params={}), *data)
        try:
            return 10 * largest_weight(lasso.problem._program, lasso.alpha)[0]
        except ModelError:
            return 1.0  # the features explain nothing, at any alpha

    def _scores(self, recipe: Recipe, data: Data, test: Array, path: list[Any]) -> list[float]:
        X, y, weights = _rows(data, test)
        scores = []
        for fit in path:
            if fit is None or (weights is not None and not weights.any()):
                scores.append(np.nan)
            elif self.scoring is None:
                scores.append(-recipe.mean_loss(X @ fit[0] + fit[1], y, weights).value)
            else:
                self._store(*fit)
                held_out = X if not hasattr(self, "feature_names_in_") else _named(X, self.feature_names_in_)
                extra = {} if weights is None else {"sample_weight": weights}
                truth = self.classes_[y] if is_classifier(self) else y
                scores.append(check_scoring(self, self.scoring)(self, held_out, truth, **extra))
        return scores


def _named(X: Array, names: Array) -> Any:
    import pandas

    return pandas.DataFrame(X, columns=names)


def _rows(data: Data, rows: Array) -> Data:
    return data[0][rows], data[1][rows], None if data[2] is None else data[2][rows]


def _fold_path(shared: tuple[Recipe, Any, Array], train: Array) -> list[tuple[Array, Array] | None]:
    recipe, data, alphas = shared
    model = LinearModel(recipe, *_rows(data, train))
    path = model.problem.path(model.alpha, alphas, **recipe.options)
    return [model.read(result) if np.isfinite(result.flat).all() else None for result in path]
