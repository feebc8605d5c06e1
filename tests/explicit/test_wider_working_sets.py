"""Working sets by coordinate descent, along an axis, under sorted norms and for log det."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import MultiTaskLasso, PoissonRegressor, lasso_path

import irpnm_model as im
from irpnm_backends.linalg import sparse

R = np.random.default_rng(0)
A = R.normal(size=(100, 600))
b = A[:, :10] @ R.normal(size=10) + R.normal(size=100) + 2
S = sp.csr_array(A * (R.random(A.shape) < 0.1))
decreasing = np.linspace(40, 15, 600)


def stationary_for_another_backend(objective, constraints=()):
    """FISTA shares no inner solver with the default, and must find nothing to gain."""
    problem = im.Problem(objective, constraints)
    result = problem.solve(backend=im.IRPNM(inner="working_set"))
    assert result.success
    assert {step["inner"] for step in result.history[1:]} == {"working set"}
    assert im.minimize(objective, constraints, backend="fista").fun == pytest.approx(result.fun, rel=1e-9)
    return result


SWEPT = {
    "lasso": lambda z, x: (im.sum_squares(z - b) + im.norm1(x, weights=decreasing / 5), []),
    "logistic": lambda z, x: (im.logistic_loss(z, b > 2) + 0.5 * im.norm1(x), []),
    "bounds": lambda z, x: (im.huber(z - b) + 3 * im.norm1(x) + im.sum_squares(x), [x >= -0.1, x <= 0.3]),
    "uneven kink": lambda z, x: (im.sum_squares(z - b) + 20 * im.pinball(x, 0.3), []),
    "two losses": lambda z, x: (im.sum_squares(z - b) + im.logcosh(S[:50] @ x) + 8 * im.norm1(x), []),
}


@pytest.mark.parametrize("name", SWEPT)
def test_coordinate_descent(name, monkeypatch):
    monkeypatch.setattr(sparse, "WORTH_COMPILING", 0)
    x, intercept = im.Variable(600), im.Variable()
    stationary_for_another_backend(*SWEPT[name](S @ x + intercept, x))


def test_compiled_gram_matrix_of_one_hot_rows(monkeypatch, rng):
    monkeypatch.setattr(sparse, "WORTH_COMPILING", 0)
    X = sp.csr_array(np.hstack([np.eye(k)[rng.integers(k, size=900)] for k in (5, 30, 40)]))
    counts, w = rng.poisson(2.0, 900), im.Variable(75)
    np.testing.assert_allclose(sparse.gram_of_rows(X, counts), (X.T * counts) @ X.toarray())
    result = im.minimize(im.poisson(X @ w, counts) / 900 + 0.005 * im.sum_squares(w))
    reference = PoissonRegressor(alpha=0.01, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    np.testing.assert_allclose(result.x, reference.fit(X, counts).coef_, atol=1e-7)


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_array])
def test_a_path_extends_its_gram_matrix_while_the_loss_is_rescaled(convert, monkeypatch, rng):
    monkeypatch.setattr(sparse, "WORTH_COMPILING", 0)
    X = rng.normal(size=(900, 120)) * (rng.random((900, 120)) < 0.15)
    y, w, scale = X @ rng.laplace(size=120) ** 3 + rng.normal(size=900), im.Variable(120), im.Parameter()
    alphas = np.geomspace(2, 0.05, 40)
    problem = im.Problem(scale * im.sum_squares(convert(X) @ w - y) + im.norm1(w))
    path = problem.path(scale, 1 / (1800 * alphas))
    reference = lasso_path(X, y, alphas=alphas, tol=1e-14)[1].T
    np.testing.assert_allclose([result.x for result in path], reference, atol=1e-6)


def test_a_small_solve_does_not_load_numba():
    code = (
        "import sys, numpy, scipy.sparse as sp, irpnm_model as im; x = im.Variable(2000);"
        "im.minimize(im.sum_squares(sp.random(1000, 2000, 0.03, random_state=0) @ x - 1) + 9 * im.norm1(x));"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


TIED = {
    "sorted": lambda z, x: (im.sum_squares(z - b) + im.slope(x, 2 * decreasing), []),
    "sorted, logistic": lambda z, x: (im.logistic_loss(z, b > 2) + im.slope(x, decreasing / 5), []),
    "ball": lambda z, x: (im.sum_squares(z - b), [im.norm1(x) <= 4]),
}


@pytest.mark.parametrize("name", TIED)
def test_penalties_that_tie_all_entries(name):
    x, intercept = im.Variable(600), im.Variable()
    result = stationary_for_another_backend(*TIED[name](A @ x + intercept, x))
    assert 0 < np.count_nonzero(result[x]) < 100


def test_multi_task_lasso_with_intercepts(rng):
    Y = A[:, :5] @ rng.normal(size=(5, 4)) + rng.normal(size=(100, 4)) + np.arange(4)
    W, intercepts = im.Variable((600, 4)), im.Variable(4)
    loss = im.sum_squares(A @ W + intercepts - Y) / 200
    result = stationary_for_another_backend(loss + 0.3 * im.group_norm(W, axis=1))
    np.testing.assert_allclose(result[W], MultiTaskLasso(0.3, tol=1e-12).fit(A, Y).coef_.T, atol=1e-7)


def test_sparse_softmax(rng):
    W, labels = im.Variable((600, 3)), (A[:, :3] + rng.gumbel(size=(100, 3))).argmax(axis=1)
    stationary_for_another_backend(im.softmax_loss(A @ W, labels) + 6 * im.norm1(W))


@pytest.mark.parametrize("scale", [1.0, 1e12])
def test_graphical_lasso(scale):
    covariance, P = np.cov((A[:, :40] + 0.7 * A[:, 1:41]).T), im.Variable((40, 40), symmetric=True)
    penalty = im.norm1(P, weights=0.15 * scale * (1 - np.eye(40)))
    result = im.minimize(im.sum(scale * covariance * P) - im.log_det(P) + penalty)
    assert result.status == "optimal"
    assert result.history[-1]["inner"] == "working set"
    reference = graphical_lasso(covariance, 0.15, tol=1e-10, enet_tol=1e-12)[1]
    np.testing.assert_allclose(scale * result[P], reference, atol=1e-6)
