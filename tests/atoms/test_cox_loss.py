"""Cox's loss against its definition and against statsmodels."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import logsumexp
from statsmodels.datasets import heart
from statsmodels.duration.hazard_regression import PHReg

import irpnm_model as im
from irpnm_atoms.contract.smooth import check_smooth
from irpnm_model import cox_loss

both_rules = pytest.mark.parametrize("ties", ["efron", "breslow"])


def study(seed, n=60, p=4, times=12):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    waiting = rng.exponential(np.exp(-X[:, 0] + X[:, 1] / 2))
    return X, waiting.argsort().argsort() * times // n, rng.random(n) < 0.7


def by_definition(eta, time, event, ties, weights):
    total = 0.0
    for t in np.unique(time[event & (weights > 0)]):
        dying, at_risk = event & (time == t) & (weights > 0), (time >= t) & (weights > 0)
        for gone in np.arange(dying.sum()) / dying.sum() * (ties == "efron"):
            total += weights[dying].mean() * logsumexp(
                eta[at_risk], b=(weights * (1 - gone * dying))[at_risk]
            )
        total -= weights[dying] @ eta[dying]
    return total


@both_rules
@pytest.mark.parametrize("seed", range(8))
def test_the_definition_and_the_contract(seed, ties):
    rng, n = np.random.default_rng(seed), (1, 2, 3, 9, 14, 14, 20, 20)[seed]
    time, event = rng.integers(1 + 2 * seed, size=n), np.append(True, rng.random(n - 1) < 0.7)
    weights = np.append(1.0, rng.choice([0, 0.2, 1, 3], n - 1)) if seed % 2 else np.ones(n)
    f = cox_loss(im.Variable(n), time, event, ties, weights).function()
    assert not [str(finding) for finding in check_smooth(f) if not finding.ok]
    for spread in (1.0, 1e4):
        eta = spread * rng.normal(size=n)
        assert f.value(eta) == pytest.approx(by_definition(eta, time, event, ties, weights), 1e-12, 1e-12)
        hessian, columns = f.hessian(eta), rng.normal(size=(n, 3))
        root = hessian.root(sp.csc_array(columns))
        np.testing.assert_allclose(root.T @ root[:, 0], hessian.apply(columns[:, 0]) @ columns, atol=1e-12)
        assert f.gradient(eta).sum() == pytest.approx(0, abs=1e-9)


@both_rules
def test_derivatives_and_stratified_fit_as_statsmodels(ties):
    X, time, event = study(0)
    theirs, beta = PHReg(time, X, event, ties=ties), np.array([0.5, -1, 0, 2])
    f = cox_loss(im.Variable(60), time, event, ties).function()
    assert f.value(X @ beta) == pytest.approx(-theirs.loglike(beta))
    np.testing.assert_allclose(f.gradient(X @ beta) @ X, -theirs.score(beta))
    np.testing.assert_allclose(X.T @ f.hessian(X @ beta).matrix() @ X, -theirs.hessian(beta))
    w, strata = im.Variable(4), np.arange(60) % 2
    result = im.minimize(sum(cox_loss(X[k] @ w, time[k], event[k], ties) for k in (strata == 0, strata == 1)))
    np.testing.assert_allclose(result.x, PHReg(time, X, event, ties=ties, strata=strata).fit().params, 1e-5)


def test_stanford_heart_transplants():
    """Miller's (1976) data, as statsmodels ships it."""
    data, w = heart.load().data, im.Variable(1)
    result = im.minimize(cox_loss(data[["age"]].to_numpy() @ w, data["survival"], data["censors"]))
    theirs = PHReg(data["survival"], data[["age"]], data["censors"], ties="efron").fit()
    assert result.status == "optimal" and result.fun == pytest.approx(-theirs.llf)
    np.testing.assert_allclose(result.x, theirs.params, rtol=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_lasso_meets_the_optimality_conditions_of_statsmodels_score(convert):
    X, time, event = study(1, n=800, p=400)
    X[:, 2:] *= np.abs(X[:, 2:]) > 2
    w = im.Variable(400)
    result = im.minimize(cox_loss(convert(X) @ w, time, event) + 8 * im.norm1(w))
    score, used = PHReg(time, X, event, ties="efron").score(result.x), result.x != 0
    assert result.status == "optimal" and 1 < used.sum() < 300 and np.abs(score).max() < 8.0001
    np.testing.assert_allclose(score[used], 8 * np.sign(result.x[used]), rtol=1e-5)


def test_a_monotone_likelihood_has_no_minimiser():
    X, time, event = study(2)
    X[:, 3], w = time < 4, im.Variable(4)
    with pytest.warns(im.ConvergenceWarning):
        assert im.minimize(cox_loss(X @ w, time, event)).status == "unbounded"


def test_a_study_without_events_adds_nothing():
    w = im.Variable(3)
    np.testing.assert_allclose(im.minimize(cox_loss(w, [1, 2, 3], False) + im.sum_squares(w - 1)).x, 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, 2, 3], [1, 2, 1]), "event must be"),
        (([1, 2], [1, 1]), "one time for each"),
        (([1, 2, 3], [1, 0, 1], "exact"), "ties must be"),
        (([1, np.nan, 3], [1, 0, 1]), "NaN"),
    ],
)
def test_bad_data(arguments, words):
    with pytest.raises(im.ModelError, match=words):
        cox_loss(im.Variable(3), *arguments)
