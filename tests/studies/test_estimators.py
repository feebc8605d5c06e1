from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from sklearn import datasets, linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import irpnm_model as im
from irpnm_model.estimators import SparseClassifier, SparseClassifierCV, SparseRegressor, SparseRegressorCV

X, y = datasets.load_diabetes(return_X_y=True)
WEIGHTS = np.random.default_rng(0).uniform(0, 2, len(y))


@pytest.mark.filterwarnings("ignore:The best alpha")
@parametrize_with_checks(
    [
        SparseRegressor(),
        SparseClassifier(),
        SparseRegressorCV(alphas=2, eps=0.05, cv=2),
        SparseClassifierCV(alphas=2, eps=0.05, cv=2),
    ]
)
def test_scikit_learns_checks(estimator, check):
    # These fit once for each of many containers, which the plain and the CV forms read with the same code.
    of_containers = check.func.__name__.startswith(("check_estimator_sparse_", "check_estimators_dtypes"))
    if hasattr(estimator, "cv") and (of_containers or check.keywords.get("readonly_memmap")):
        pytest.skip("covered by the plain estimator")
    check(estimator)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (SparseRegressor(alpha=0.1), linear_model.Lasso(0.1, tol=1e-14)),
        (SparseRegressor(penalty="elasticnet", alpha=0.01), linear_model.ElasticNet(0.01, tol=1e-14)),
        (
            SparseRegressor("poisson", "l2", 0.1),
            linear_model.PoissonRegressor(alpha=0.1, tol=1e-12, solver="newton-cholesky"),
        ),
        (
            SparseRegressor("pinball", alpha=1e-3, loss_params={"tau": 0.7}),
            linear_model.QuantileRegressor(quantile=0.7, alpha=1e-3),
        ),
    ],
)
def test_regressors_have_scikit_learns_scaling(ours, theirs, convert):
    np.testing.assert_allclose(
        ours.fit(convert(X), y, WEIGHTS).predict(X), theirs.fit(X, y, WEIGHTS).predict(X), rtol=1e-6
    )


def test_l1_logistic_on_breast_cancer():
    data, labels = datasets.load_breast_cancer(return_X_y=True)
    data, ours = scale(data), SparseClassifier(alpha=0.01, fit_intercept=False)
    l1 = {"l1_ratio": 1} if linear_model.LogisticRegression().l1_ratio is not None else {"penalty": "l1"}
    theirs = linear_model.LogisticRegression(
        C=100 / len(data), solver="liblinear", tol=1e-10, fit_intercept=False, random_state=0, **l1
    )
    np.testing.assert_allclose(ours.fit(data, labels).coef_, theirs.fit(data, labels).coef_, atol=1e-6)


def test_multinomial():
    data, labels = datasets.load_iris(return_X_y=True)
    ours = SparseClassifier(penalty="l2", alpha=1 / 150).fit(data, labels)
    theirs = linear_model.LogisticRegression(tol=1e-12, solver="newton-cg").fit(data, labels)
    np.testing.assert_allclose(ours.predict_proba(data), theirs.predict_proba(data), atol=1e-6)
    assert SparseClassifier("hinge").fit(data, labels).score(data, labels) > 0.9


@pytest.mark.filterwarnings("ignore:The best alpha")
def test_cross_validation_agrees_with_lasso_cv():
    theirs = linear_model.LassoCV(alphas=np.geomspace(2, 2e-3, 12), cv=2, tol=1e-12, max_iter=10**5).fit(X, y)
    with ThreadPoolExecutor(2) as pool:
        for scoring in (None, "neg_mean_squared_error"):
            ours = SparseRegressorCV(alphas=theirs.alphas_, cv=2, executor=pool, scoring=scoring).fit(X, y)
            assert ours.alpha_ == theirs.alpha_
    np.testing.assert_allclose(-ours.cv_scores_, theirs.mse_path_, rtol=1e-7)
    assert SparseRegressorCV(alphas=2).fit(X, y).alphas_[0] == pytest.approx(np.abs(X.T @ y).max() / len(y))


def test_a_users_atoms_in_a_grid_search():
    cauchy = im.smooth_atom(lambda u, c: sympy.log(1 + (u / c) ** 2))
    own = SparseRegressor(cauchy, lambda w: im.norm1(w), loss_params={"c": 100.0})
    built_in = SparseRegressor("studentt", loss_params={"nu": 1e4})
    grid = {"sparseregressor__alpha": [1e-4, 1e-1]}
    searches = [
        GridSearchCV(make_pipeline(StandardScaler(), e), grid, cv=2).fit(X, y) for e in (own, built_in)
    ]
    np.testing.assert_allclose(searches[0].predict(X), searches[1].predict(X), rtol=1e-6)
