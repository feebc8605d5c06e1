import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import Lasso

import irpnm_model as im
from irpnm_backends.linalg.cholesky import Cholesky

R = np.random.default_rng(0)
A = R.normal(size=(150, 600)) * (R.random((150, 600)) < 0.7)
A[:, 1], A[:, 2] = A[:, 0], 0
b = A[:, :20] @ R.normal(size=20) + R.normal(size=150) + 2


@pytest.mark.parametrize("convert", [np.ascontiguousarray, np.asfortranarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("alpha", [0.3, 0.01])
def test_lasso_with_an_intercept(convert, alpha):
    x, intercept = im.Variable(600), im.Variable()
    result = im.minimize(im.sum_squares(convert(A) @ x + intercept - b) / 300 + alpha * im.norm1(x))
    reference = Lasso(alpha, tol=1e-13, max_iter=10**6).fit(A, b)
    assert result.history[-1]["inner"] == "working set"
    np.testing.assert_allclose(A @ result[x] + result[intercept], reference.predict(A), atol=1e-6)
    np.testing.assert_array_equal(result[x][2:] == 0, np.abs(reference.coef_[2:]) < 1e-12)


MODELS = {
    "logistic": lambda z, x: (im.logistic_loss(z, b > 2) + im.norm1(x), []),
    "huber, elastic net": lambda z, x: (im.huber(z - b) + 5 * im.norm1(x) + im.sum_squares(x), []),
    "groups": lambda z, x: (im.sum_squares(z - b) + 50 * im.group_norm(x, 5), []),
    "sparse groups": lambda z, x: (im.sum_squares(z - b) + 30 * im.group_norm(x, 4) + 5 * im.norm1(x), []),
    "fused": lambda z, x: (im.sum_squares(z - b) + 10 * im.norm1(x) + 10 * im.tv(x), []),
    "bounds": lambda z, x: (im.sum_squares(z - b) + 20 * im.norm1(x), [x >= -0.1, x <= 0.4]),
    "student": lambda z, x: (im.studentt(z - b, 100.0) + 0.3 * im.norm1(x), []),
}


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e9])
@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_snalm_and_meets_each_target(name, scale):
    x = im.Variable(600)
    objective, constraints = MODELS[name](A @ x, x)
    result = im.minimize(scale * objective, constraints)
    assert result.fun / scale == pytest.approx(
        im.minimize(objective, constraints, backend=im.IRPNM(inner="snalm")).fun
    )
    assert all(step["inner"] == "working set" for step in result.history[1:])
    assert all(step["inner_residual"] <= step["inner_target"] for step in result.history[1:])


@pytest.mark.parametrize("columns", [(), (3,), (20,)])
def test_cholesky(columns, rng):
    root, rhs = rng.normal(size=(400, 250)), rng.normal(size=(250, *columns))
    np.testing.assert_allclose(root.T @ root @ Cholesky(root.T @ root).solve(rhs), rhs, atol=1e-10)


@pytest.mark.parametrize("groups", [None, 3])
def test_a_path_with_a_large_working_set_equals_separate_solves(groups):
    rng = np.random.default_rng(5)
    A, x, lam = rng.normal(size=(450, 1200)), im.Variable(1200), im.Parameter()
    b, weights = A[:, :200] @ rng.normal(size=200) + rng.normal(size=450), rng.uniform(0.5, 2, 1200)
    penalty = im.norm1(x, weights=weights) if groups is None else im.group_norm(x, groups, weights[:400])
    problem = im.Problem(im.sum_squares(A @ x - b) + lam * penalty)
    path = problem.path(lam, [*np.geomspace(200, 30, 16), 60, 120])
    for value, found in zip(path.values[-4:], path[-4:], strict=True):
        lam.value = value
        alone = problem.solve(backend="zerofpr", warm_start=False)
        assert found.status == alone.status == "optimal"
        np.testing.assert_allclose(found.x, alone.x, atol=1e-5)
