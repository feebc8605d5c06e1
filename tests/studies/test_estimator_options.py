"""The estimators' options and refusals, against scikit-learn and statsmodels on the data that they ship."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import sympy
from sklearn import datasets, exceptions, linear_model
from sklearn.preprocessing import scale

import irpnm_model as im
from irpnm_model.estimators import SparseClassifier, SparseRegressor, SparseRegressorCV

X, y = datasets.load_diabetes(return_X_y=True)
WINE, KINDS = datasets.load_wine(return_X_y=True)
WINE = scale(WINE)
EXERCISE, BODY = datasets.load_linnerud(return_X_y=True)


def assert_same_fit(ours, theirs, tolerance=1e-6):
    for name in ("coef_", "intercept_"):
        found, expected = getattr(ours, name), getattr(theirs, name)
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize(
    ("penalty", "peer"), [("l1", linear_model.Lasso), ("group_norm", linear_model.MultiTaskLasso)]
)
def test_several_targets(penalty, peer):
    ours, weights = SparseRegressor(penalty=penalty, alpha=20.0), np.arange(20) % 3
    theirs = peer(20.0, tol=1e-14).fit(EXERCISE.repeat(weights, 0), BODY.repeat(weights, 0))
    assert_same_fit(ours.fit(EXERCISE, BODY, weights), theirs)
    assert ours.score(EXERCISE, BODY) == pytest.approx(theirs.score(EXERCISE, BODY))


def test_positive_coefficients():
    ours = SparseRegressor(alpha=0.05, positive=True).fit(X, y)
    assert_same_fit(ours, linear_model.Lasso(0.05, positive=True, tol=1e-14).fit(X, y))
    assert ours.coef_.min() == 0


def test_a_warm_start_resumes():
    ours = SparseClassifier(warm_start=True).fit(WINE + 5, KINDS)
    cold, coef = ours.n_iter_, ours.coef_
    assert ours.fit(WINE + 5, KINDS).n_iter_ == 1 < cold
    np.testing.assert_allclose(ours.coef_, coef, atol=1e-7)
    assert ours.fit(WINE[:, :2], KINDS > 0).coef_.shape == (1, 2)


@pytest.mark.parametrize("class_weight", ["balanced", {"a": 5, "b": 0.5}])
@pytest.mark.parametrize("names", ["abc", "abb"])
def test_class_weights_and_log_probabilities(names, class_weight):
    labels = np.array(list(names))[KINDS]
    total = len(labels) if class_weight == "balanced" else sum(class_weight.get(c, 1) for c in labels)
    ours = SparseClassifier(penalty="l2", alpha=1 / total, class_weight=class_weight).fit(WINE, labels)
    theirs = linear_model.LogisticRegression(class_weight=class_weight, tol=1e-12, solver="newton-cg")
    assert_same_fit(ours, theirs.fit(WINE, labels))
    np.testing.assert_allclose(ours.predict_log_proba(WINE), theirs.predict_log_proba(WINE), atol=1e-5)
    assert np.isfinite(ours.predict_log_proba(1e4 * WINE)).all()


def test_a_class_of_weight_zero_is_never_predicted():
    ours = SparseClassifier(class_weight={1: 0}).fit(WINE, KINDS)
    assert ours.result_.success and not ours.predict_proba(WINE)[:, 1].any()
    assert ours.score(WINE[KINDS != 1], KINDS[KINDS != 1]) == 1


def test_offsets_as_in_statsmodels():
    cancer = sm.datasets.cancer.load().data
    size, counts = np.log(cancer[["population"]].to_numpy()), cancer["cancer"]
    theirs = sm.GLM(counts, sm.add_constant(size), sm.families.Poisson(), offset=size[:, 0]).fit(tol=1e-12)
    ours = SparseRegressor("poisson", None).fit(size, counts, offset=size[:, 0])
    np.testing.assert_allclose([ours.intercept_, *ours.coef_], theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.predict(size, offset=size[:, 0]), theirs.fittedvalues, rtol=1e-7)
    theirs = sm.GLM(KINDS == 1, sm.add_constant(WINE[:, :2]), sm.families.Binomial(), offset=WINE[:, 2]).fit()
    ours = SparseClassifier(penalty=None).fit(WINE[:, :2], KINDS == 1, offset=WINE[:, 2])
    np.testing.assert_allclose(ours.predict_proba(WINE[:, :2], WINE[:, 2])[:, 1], theirs.fittedvalues, 1e-6)
    shifted = SparseRegressor(alpha=0.1).fit(X, y + 100 * X[:, 0], offset=100 * X[:, 0])
    assert_same_fit(shifted, SparseRegressor(alpha=0.1).fit(X, y))
    with pytest.raises(im.ModelError, match=r"offset must have .* \(178, 3\)"):
        SparseClassifier().fit(WINE, KINDS, offset=WINE[:, 0])


def test_survival_times():
    heart = sm.datasets.heart.load().data
    theirs = sm.PHReg(heart["survival"], heart[["age"]], heart["censors"], ties="efron").fit()
    ours = SparseRegressor("cox_loss", None).fit(heart[["age"]], heart[["survival", "censors"]])
    np.testing.assert_allclose(ours.coef_, theirs.params, rtol=1e-7)
    assert ours.score(heart[["age"]], heart[["survival", "censors"]]) == pytest.approx(
        theirs.llf / len(heart)
    )


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("loss", ["sum_squares", "huber", "absolute_error", "tukey"])
def test_time_stamps_and_a_constant_column(loss, convert):
    stamps = np.column_stack([1.6e9 + np.arange(40), np.full(40, 0.1)])
    ours = SparseRegressor(loss, None).fit(convert(stamps), 1e7 + 2 * np.arange(40))
    np.testing.assert_allclose(ours.coef_, [2, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("penalty", "params", "free"),
    [
        ("l1", {"weights": [1, 0, 1]}, [1]),
        ("mcp", {"weights": [1, 0, 1]}, [1]),
        ("elasticnet", {"weights": [0, 1, 1]}, [0]),
        (lambda w, weights: im.norm1(w, weights), {"weights": [1, 0, 1]}, [1]),
        ("group_norm", {"groups": ["b", "a", "b"], "weights": [0, 1]}, [1]),
        ("group_norm", {"groups": 1, "weights": [1, 1, 0]}, [2]),
        ("group_norm", {"groups": [[0, 2]]}, [1]),
    ],
)
def test_constants_of_a_penalty_belong_to_features(penalty, params, free):
    ours = SparseClassifier(penalty=penalty, alpha=10.0, penalty_params=params).fit(WINE[:, :3], KINDS)
    assert np.flatnonzero(np.abs(ours.coef_).max(axis=0)).tolist() == free


@pytest.mark.parametrize(("penalty", "params"), [("tv", None), ("slope", {"weights": [3, 2, 1]})])
def test_a_penalty_of_vectors_takes_each_target_apart(penalty, params):
    ours = SparseRegressor(penalty=penalty, alpha=10.0, penalty_params=params)
    apart = [ours.fit(EXERCISE, target).coef_ for target in BODY.T]
    np.testing.assert_allclose(ours.fit(EXERCISE, BODY).coef_, apart, atol=1e-6)


@pytest.mark.parametrize("labels", [KINDS, KINDS == 1])
def test_a_classifier_fits_a_loss_of_residuals_to_the_labels(labels):
    ours = SparseClassifier("squared_error", "l2", 1 / 178).fit(WINE, labels)
    theirs = linear_model.RidgeClassifier().fit(WINE, labels)
    np.testing.assert_allclose(ours.decision_function(WINE), theirs.decision_function(WINE), atol=1e-7)


@pytest.mark.parametrize(
    "loss", ["huber", "studentt", im.logistic, lambda r: im.logcosh(r), lambda margin: im.logistic(-margin)]
)
def test_no_kind_of_loss_leaves_a_classifier_empty(loss):
    assert SparseClassifier(loss).fit(WINE, KINDS == 1).score(WINE, KINDS == 1) > 0.95


def test_a_loss_that_needs_weights_gets_them():
    own = SparseRegressor(lambda r, weights: im.sum_squares(r, weights) / 2, alpha=0.1)
    for weights in (None, np.arange(len(y))):
        assert_same_fit(own.fit(X, y, weights), SparseRegressor(alpha=0.1).fit(X, y, weights))


def test_a_formula_with_targets():
    own = im.smooth_atom(lambda u, y: sympy.exp(u) - y * u)
    assert_same_fit(
        SparseRegressor(own, alpha=0.1).fit(X, y), SparseRegressor("poisson", alpha=0.1).fit(X, y)
    )


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (SparseRegressor(penalty="elasticnet", penalty_params={"l1_ratio": 1.5}), "l1_ratio must be"),
        (SparseRegressor(penalty="elasticnet", penalty_params={"l1_ratio": -0.1}), "l1_ratio must be"),
        (SparseRegressor(penalty_params={"l1_ratio": 0.5}), "penalty_params do not suit"),
        (SparseRegressor("pinball"), "loss_params do not suit.*tau"),
        (SparseRegressor(alpha=-1), "alpha must be"),
        (SparseRegressor(alpha=np.nan), "alpha must be"),
        (SparseRegressor(fit_intercept="no"), "fit_intercept must be"),
        (SparseRegressor("cox"), "two columns"),
        (SparseRegressor("norm2"), "cannot take sample_weight"),
        (SparseRegressor(lambda r: im.huber(r)), "cannot take sample_weight"),
        (SparseClassifier(class_weight="even"), "class_weight must be"),
        (SparseClassifier(class_weight={0: -1}), "class_weight must be"),
        (SparseClassifier(penalty_params={"weights": [1, 0, 1]}), "3 entries, but there are 13 features"),
        (SparseRegressorCV(eps=2), "eps must be"),
        (SparseRegressorCV(alphas=0), "alphas must be"),
        (SparseRegressorCV(alphas=[1, -1]), "alphas must be"),
        (SparseRegressorCV(scoring=["r2", "max_error"]), "scoring must be"),
        (SparseRegressorCV(cv=[([0, 1], [500])]), "row numbers or a mask"),
    ],
)
def test_refusals_name_the_cause_and_fit_nothing(estimator, words):
    with pytest.raises(im.ModelError, match=words):
        estimator.fit(WINE, KINDS, np.ones(178))
    with pytest.raises(exceptions.NotFittedError):
        estimator.predict(WINE)


@pytest.mark.parametrize("category", [exceptions.ConvergenceWarning, im.ConvergenceWarning])
@pytest.mark.parametrize("estimator", [SparseRegressor(alpha=0.1), SparseRegressorCV(alphas=[1, 0.1], cv=2)])
def test_either_librarys_filter_silences_a_fit(estimator, category):
    estimator.set_params(loss="poisson", max_iter=1)
    with pytest.warns(category) as caught:
        estimator.fit(X, y)
    assert {warning.filename for warning in caught} == {__file__}
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", category)
        estimator.fit(X, y)


def test_weights_labelled_in_another_order_are_refused():
    frame, weights = pd.DataFrame(X[:, :2], columns=["p", "q"]), pd.Series({"q": 0.0, "p": 1.0})
    with pytest.raises(im.ModelError, match="different orders"):
        SparseRegressor(penalty_params={"weights": weights}).fit(frame, y)


def test_survival_times_may_be_records():
    heart = sm.datasets.heart.load().data
    records = np.rec.fromarrays([heart["censors"] > 0, heart["survival"]], names="event,time")
    ours = SparseRegressor("cox", None).fit(heart[["age"]], records)
    theirs = sm.PHReg(heart["survival"], heart[["age"]], heart["censors"], ties="efron").fit()
    np.testing.assert_allclose(ours.coef_, theirs.params, rtol=1e-7)
    assert ours.score(heart[["age"]], records) == pytest.approx(theirs.llf / len(heart))
