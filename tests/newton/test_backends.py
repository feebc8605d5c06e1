"""SNALM's kinds of Newton system, and the comparison backends, against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, spsolve
from sklearn.datasets import load_diabetes

import irpnm_model as im

SNALM = im.IRPNM(inner="snalm")
COMPARISONS = ["fista", "zerofpr", "gipn", im.GIPN(inner="ssn")]


def data(rows, columns, form="dense"):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    if form == "sparse":
        A = sp.csr_array(A * (rng.random(A.shape) < 0.05))
    return A, im.linear_map(aslinearoperator(A)) if form == "free" else A, rng.standard_normal(rows)


def optimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("form", ["dense", "sparse", "free"])
@pytest.mark.parametrize("shape", [(300, 20), (20, 60), (60, 400), (150, 120)])
@pytest.mark.parametrize("groups", [False, True])
def test_snalm_on_every_shape_and_storage(form, shape, groups):
    A, given, b = data(*shape, form)
    x, z = im.Variable(shape[1]), cp.Variable(shape[1])
    ours = im.group_norm(x, 4) if groups else im.norm1(x)
    theirs = cp.sum(cp.norm(cp.reshape(z, (-1, 4), "C"), axis=1)) if groups else cp.norm1(z)
    ridge = np.linspace(0, 0.01, shape[1])
    result = im.minimize(im.huber(given @ x - b) + im.sum_squares(x, weights=ridge) + ours, backend=SNALM)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum(cp.sum(cp.huber(A @ z - b)) + ridge @ z**2 + theirs), rel=1e-6)


def test_a_fused_lasso_whose_jacobian_has_low_rank():
    A, _, noise = data(80, 200)
    b, x, z = A @ np.repeat([1.0, 0, -2, 0, 1], 40) + noise, im.Variable(200), cp.Variable(200)
    result = im.minimize(im.sum_squares(A @ x - b) + 5 * im.norm1(x) + 20 * im.tv(x), backend=SNALM)
    expected = optimum(cp.sum_squares(A @ z - b) + 5 * cp.norm1(z) + 20 * cp.tv(z))
    assert result.fun == pytest.approx(expected, rel=1e-6)


def test_a_multiclass_loss():
    A, _, _ = data(400, 40)
    labels, W, Z = np.arange(400) % 4, im.Variable((40, 4)), cp.Variable((40, 4))
    result = im.minimize(im.softmax_loss(A @ W, labels) + 3 * im.norm1(W), backend=SNALM)
    loss = cp.sum(cp.log_sum_exp(A @ Z, axis=1)) - cp.sum(cp.multiply(np.eye(4)[labels], A @ Z))
    assert result.fun == pytest.approx(optimum(loss + 3 * cp.sum(cp.abs(Z))), rel=1e-6)


def test_a_stiff_banded_system_is_factorised():
    n = 5000
    b, x = np.random.default_rng(0).standard_normal(n).cumsum(), im.Variable(n)
    result = im.minimize(im.sum_squares(x - b) + 1e7 * im.sum_squares(im.diff(x, 2)))
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    np.testing.assert_allclose(
        result.x, spsolve((sp.eye_array(n) + 1e7 * second.T @ second).tocsc(), b), atol=1e-5
    )
    assert result.nit <= 4


def test_a_huber_loss_that_is_nearly_all_linear():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    w, z = im.Variable(10), cp.Variable(10)
    result = im.minimize(im.huber(X @ w - y, 0.01))
    assert result.fun == pytest.approx(optimum(cp.sum(cp.huber(X @ z - y, 0.01))), rel=1e-6)
    assert result.nit < 60


@pytest.mark.parametrize("backend", [SNALM, *COMPARISONS])
def test_a_logistic_lasso(backend):
    A, _, b = data(60, 30)
    x, z = im.Variable(30), cp.Variable(30)
    result = im.minimize(im.logistic_loss(A @ x, b > 0) + im.norm1(x), backend=backend)
    assert result.status == "optimal"
    expected = optimum(cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ z))) + cp.norm1(z))
    assert result.fun == pytest.approx(expected, rel=1e-6)
    np.testing.assert_array_equal(result.x == 0, np.abs(z.value) < 1e-5)


@pytest.mark.parametrize("backend", [SNALM, *COMPARISONS])
def test_a_loss_with_a_domain_on_a_box(backend):
    c, x = np.array([0.1, 1.0, 30.0]), im.Variable(3, bounds=(-1, 2))
    result = im.minimize(im.log_barrier(x) + c @ x, backend=backend)
    np.testing.assert_allclose(result.x, np.minimum(1 / c, 2), rtol=1e-6)


@pytest.mark.parametrize("backend", [SNALM, *COMPARISONS])
def test_an_indefinite_quadratic_on_the_simplex(backend):
    P, x = data(30, 30)[0], im.Variable(30, nonneg=True)
    result = im.minimize(im.quad_form(x, P + P.T), [im.sum(x) == 1], backend=backend)
    gradient = 2 * (P + P.T) @ result.x
    assert result.status == "stationary"
    np.testing.assert_allclose(gradient[result.x > 0], gradient.min(), atol=1e-6)


@pytest.mark.parametrize("backend", ["fista", "gipn"])
def test_monotone_methods_descend_on_a_nonconvex_model(backend):
    A, _, b = data(40, 60)
    x = im.Variable(60)
    result = im.minimize(im.studentt(A @ x - 3 * b) + im.norm1(x), x0=np.zeros(60), backend=backend)
    assert result.status == "stationary"
    assert np.all(np.diff([entry.fun for entry in result.history]) <= 1e-11)


@pytest.mark.parametrize("backend", COMPARISONS)
def test_terms_that_need_multipliers_are_refused(backend):
    A, _, b = data(20, 5)
    x = im.Variable(5)
    with pytest.raises(im.ModelError, match="multipliers"):
        im.minimize(im.sum_squares(x) + im.norm1(A @ x - b), backend=backend)
