"""Grids, folds and scorers of the cross-validated estimators."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from sklearn import datasets, linear_model, metrics
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import irpnm_model as im
from irpnm_model.estimators import SparseClassifier, SparseClassifierCV, SparseRegressor, SparseRegressorCV

pytestmark = pytest.mark.filterwarnings("ignore:The best alpha")
X, y = datasets.load_diabetes(return_X_y=True)
IRIS, SPECIES = datasets.load_iris(return_X_y=True)
ALPHAS, GROUPS = [1.0, 0.1], np.arange(len(y)) % 7
ONE_FOLD = [(np.arange(80), np.arange(80, 120))]


def quick(**options):
    return SparseRegressorCV(alphas=ALPHAS, **options)


@pytest.mark.parametrize(("penalty", "unit"), [("l2", 1), ("elasticnet", 1), ("elasticnet", 1e6)])
def test_the_grid_holds_the_useful_range(penalty, unit):
    ours = SparseRegressorCV(penalty=penalty, alphas=20, cv=2).fit(X, unit * y)
    assert ours.score(X, unit * y) > linear_model.RidgeCV().fit(X, y).score(X, y) - 0.01


@pytest.mark.filterwarnings("error::irpnm_model.ConvergenceWarning")
def test_a_grid_without_lambda_max_starts_with_hardly_any_fit(regression):
    def neighbours(w):
        return np.sum(np.maximum(np.abs(w[1:]), np.abs(w[:-1])))

    assert np.abs(SparseRegressorCV(penalty=neighbours, alphas=1, cv=2).fit(*regression).coef_).max() < 0.3


def test_one_long_column_does_not_hide_the_others():
    stretched = X * np.append(1e8, np.ones(9))
    assert SparseRegressorCV(alphas=15, cv=2).fit(stretched, y).score(stretched, y) > 0.5


@pytest.mark.parametrize(
    ("loss", "penalty", "power", "level"),
    [
        ("sum_squares", "l1", 1, 1e6),
        ("sum_squares", "l2", 0, 1e6),
        ("sum_squares", "mcp", 1, 1e6),
        ("absolute_error", "l2", -1, 1e6),
        ("absolute_error", "l1", 0, 1e6),
        ("poisson", "l2", 1, 0),
        ("gamma", "l1", 0, 0),
    ],
)
def test_the_grid_follows_the_units_of_y_and_not_its_level(loss, penalty, power, level):
    plain, scaled = (
        SparseRegressorCV(loss, penalty, 2, cv=ONE_FOLD).fit(X[:121], target[:121]).alphas_
        for target in (y, 1e-4 * (y + level))
    )
    np.testing.assert_allclose(scaled, 1e-4**power * plain, rtol=3e-3 if loss == "absolute_error" else 1e-6)


@pytest.mark.parametrize(("alphas", "end"), [([10, 1.5], "smallest"), ([1e-1, 1e-3], "largest")])
def test_a_best_value_at_an_end_is_reported(alphas, end):
    with pytest.warns(ConvergenceWarning, match=f"{end} tried"):
        SparseRegressorCV(alphas=alphas, cv=ONE_FOLD).fit(X, y)


@pytest.mark.filterwarnings("error")
def test_no_penalty_scores_least_squares():
    ours = SparseRegressorCV(penalty=None, cv=3, scoring="r2").fit(X, y)
    assert ours.alpha_ == 0
    np.testing.assert_allclose(
        ours.cv_scores_, [cross_val_score(linear_model.LinearRegression(), X, y, cv=3)]
    )


@pytest.mark.parametrize("calls", [2, 12, 30])
@pytest.mark.parametrize("kind", [SparseRegressor, SparseRegressorCV])
def test_ctrl_c_leaves_the_earlier_model(kind, calls):
    class Interrupting(im.Smooth):
        left = calls if kind is SparseRegressorCV else calls // 6 + 1

        def value(self, u):
            return np.logaddexp(u, -u).sum()

        def gradient(self, u):
            Interrupting.left -= 1
            if not Interrupting.left:
                raise KeyboardInterrupt
            return np.tanh(u)

    ours = kind(**{"alphas": 3, "cv": 2} if kind is SparseRegressorCV else {}).fit(X, y)
    before = ours.predict(X)
    with pytest.raises(KeyboardInterrupt):
        ours.set_params(loss=Interrupting()).fit(X[:, :3], y)
    np.testing.assert_array_equal(ours.predict(X), before)


def test_groups_masks_and_routing_give_the_same_folds():
    folds = list(GroupKFold(3).split(X, y, GROUPS))
    expected = quick(cv=folds).fit(X, y).cv_scores_
    masks = [[np.isin(np.arange(len(y)), rows) for rows in fold] for fold in folds]
    np.testing.assert_allclose(quick(cv=masks).fit(X, y).cv_scores_, expected)
    np.testing.assert_allclose(quick(cv=GroupKFold(3)).fit(X, y, groups=GROUPS).cv_scores_, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        for ours in quick(cv=GroupKFold(3)), quick(cv=GroupKFold(3)).set_fit_request(groups=True):
            pipeline = make_pipeline(StandardScaler(with_std=False), ours).fit(X, y, groups=GROUPS)
            np.testing.assert_allclose(pipeline[-1].cv_scores_, expected)
        inner = GroupKFold(2).set_split_request(groups="site")
        ours = quick(cv=inner).set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        params = {"site": GROUPS, "sample_weight": GROUPS + 1.0}
        assert cross_validate(ours, X, y, cv=2, params=params)["test_score"].min() > 0.3


@pytest.mark.parametrize("scoring", [None, "neg_log_loss", "accuracy"])
@pytest.mark.filterwarnings("error", "ignore:The best alpha")
def test_a_class_missing_from_a_fold(scoring):
    rows = np.arange(150)
    folds = [(rows[:90], rows[80:]), (rows[::2], rows[1:100:2])]
    ours = SparseClassifierCV(alphas=[0.3, 0.01], cv=folds, scoring=scoring).fit(IRIS, SPECIES)
    assert np.isfinite(ours.cv_scores_).all() and ours.alpha_ == 0.01
    if scoring == "neg_log_loss":
        probabilities = SparseClassifier().fit(IRIS[::2], SPECIES[::2]).predict_proba(IRIS[1:100:2])
        expected = metrics.log_loss(SPECIES[1:100:2], probabilities, labels=[0, 1, 2])
        assert ours.cv_scores_[1, 1] == pytest.approx(-expected, rel=1e-5)


def test_a_fold_with_one_class_is_left_out():
    rows = np.arange(150)
    with pytest.warns(ConvergenceWarning, match=r"folds \[0\]"):
        ours = SparseClassifierCV(alphas=[0.3, 0.01], cv=[(rows[:50], rows[50:]), (rows[::2], rows[1::2])])
        assert ours.fit(IRIS, SPECIES > 0).alpha_ == 0.01


@pytest.mark.parametrize("scoring", [None, "r2"])
@pytest.mark.filterwarnings("error", "ignore:The best alpha")
def test_a_sparse_frame(scoring):
    filled = np.maximum(X, 0)
    frame = pd.DataFrame(filled, columns=list("abcdefghij")).astype(pd.SparseDtype(float, 0))
    dense, *sparse = (
        quick(cv=2, scoring=scoring).fit(data, y) for data in (filled, frame, sp.coo_array(filled))
    )
    np.testing.assert_allclose([ours.cv_scores_ for ours in sparse], [dense.cv_scores_] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    "scoring", ["neg_max_error", lambda fitted, X, y: -np.abs(fitted.predict(X) - y).max()]
)
def test_a_scorer_without_weights(scoring):
    weights, (train, test) = GROUPS + 1.0, ONE_FOLD[0]
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        ours = quick(cv=ONE_FOLD, scoring=scoring).fit(X, y, weights)
    theirs = linear_model.Lasso(ALPHAS[1], tol=1e-12).fit(X[train], y[train], weights[train])
    assert ours.cv_scores_[1, 0] == pytest.approx(-metrics.max_error(y[test], theirs.predict(X[test])))


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_offsets_and_constants_follow_their_rows(scoring):
    known, widths = 50.0 * GROUPS, {"M": np.full(len(y), 1e4)}
    ours = quick(loss="huber", loss_params=widths, cv=2, scoring=scoring).fit(X, y + known, offset=known)
    np.testing.assert_allclose(ours.cv_scores_, quick(cv=2, scoring=scoring).fit(X, y).cv_scores_, rtol=1e-7)


def test_the_multi_task_lasso_is_scikit_learns():
    exercise, body = datasets.load_linnerud(return_X_y=True)
    ours = SparseRegressorCV(penalty="group_norm", alphas=5, cv=KFold(2)).fit(scale(exercise), body)
    theirs = linear_model.MultiTaskLassoCV(alphas=ours.alphas_, cv=2, tol=1e-12).fit(scale(exercise), body)
    np.testing.assert_allclose(-ours.cv_scores_ * 2 / 3, theirs.mse_path_, rtol=1e-6)
    assert ours.alphas_[0] == pytest.approx(np.linalg.norm(scale(exercise).T @ body, axis=1).max() / 20)


@pytest.mark.parametrize(("penalty", "params"), [("l0", None), ("lq", {"q": 0.5}), ("capped_l1", {"c": 0.1})])
def test_counting_penalties_find_the_planted_features(penalty, params, regression):
    A, b = regression
    ours = SparseRegressorCV(penalty=penalty, penalty_params=params, alphas=6, cv=2).fit(A, b + 7)
    assert np.flatnonzero(ours.coef_).tolist() == [0, 1, 4]


def test_a_clone_shares_the_executor_and_a_pickle_drops_it():
    with ThreadPoolExecutor(1) as pool:
        ours = clone(quick(executor=pool))
    assert ours.executor is pool and pickle.loads(pickle.dumps(ours)).executor is None


def test_a_concave_penalty_on_short_columns_still_begins_with_no_fit():
    scores = SparseRegressorCV(penalty="mcp", alphas=6, cv=3, scoring="r2").fit(X, y).cv_scores_.mean(axis=1)
    assert scores[0] < 0.2 < 0.45 < scores.max()


def test_survival_times_are_scored_even_on_folds_of_one_row():
    from statsmodels.api import PHReg

    rng = np.random.default_rng(0)
    Z = rng.standard_normal((25, 2))
    times, train = rng.exponential(np.exp(-Z[:, 0])), np.arange(1, 25)
    model = SparseRegressorCV("cox", None, cv=[(train, [0])]).fit(Z, np.column_stack([times, np.ones(25)]))
    trained = PHReg(times[train], Z[train]).fit()
    assert model.cv_scores_[0, 0] == pytest.approx(PHReg(times, Z).loglike(trained.params) - trained.llf)
