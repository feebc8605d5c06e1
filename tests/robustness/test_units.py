"""The answer depends neither on units nor on how the model is written down."""

import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import irpnm_model as im
from irpnm_model.solving.solve import solve_at

seeds = st.integers(0, 10**6)
LOSSES = {
    "squares": lambda u, s: im.sum_squares(u),
    "huber": lambda u, s: im.huber(u, M=s),
    "student": lambda u, s: s**2 * im.studentt(u, nu=4 * s**2),
}
losses = st.sampled_from(sorted(LOSSES))


def data(seed, m=30, n=10):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    return A, A @ (rng.normal(size=n) * (rng.random(n) < 0.5)) + 0.1 * rng.normal(size=m)


def fit(A, b, lam, loss="squares", scale=1.0, weights=None):
    x = im.Variable(A.shape[1])
    result = im.minimize(LOSSES[loss](A @ x - b, scale) + lam * im.norm1(x, weights=weights))
    assert result.success
    return result.x


def assert_same(x, expected):
    np.testing.assert_allclose(x, expected, rtol=1e-6, atol=1e-6 * np.abs(expected).max())
    np.testing.assert_array_equal(x == 0, expected == 0)


@given(seeds, losses, st.integers(-8, 8))
def test_scaling_the_data(seed, loss, power):
    (A, b), s = data(seed), 10.0**power
    assert_same(fit(s * A, s * b, 2 * s**2, loss, s), fit(A, b, 2, loss))


@given(seeds, losses, st.integers(-8, 8))
def test_scaling_the_solution(seed, loss, power):
    (A, b), s = data(seed), 10.0**power
    assert_same(fit(A, s * b, 2 * s, loss, s) / s, fit(A, b, 2, loss))


@given(seeds, losses, st.sampled_from([0.0, 2.0]))
def test_scaling_the_columns(seed, loss, lam):
    (A, b), s = data(seed), np.logspace(-6, 6, 10)
    assert_same(s * fit(A * s, b, lam, loss, weights=s), fit(A, b, lam, loss))


@given(seeds, losses)
def test_permuting_rows_and_columns(seed, loss):
    (A, b), rng = data(seed), np.random.default_rng(seed)
    rows, columns = rng.permutation(30), rng.permutation(10)
    assert_same(fit(A[rows][:, columns], b[rows], 2, loss), fit(A, b, 2, loss)[columns])


@pytest.mark.parametrize("loss", LOSSES)
@given(seed=st.integers(0, 2))
def test_dense_sparse_and_matrix_free(seed, loss):
    A, b = data(seed, 400, 180)
    expected = fit(A, b, 20, loss)
    assert_same(fit(sp.csr_array(A), b, 20, loss), expected)
    assert_same(fit(im.linear_map(lambda v: A @ v, lambda y: A.T @ y, 180), b, 20, loss), expected)


@given(seeds, st.permutations(range(4)))
def test_the_order_of_terms(seed, order):
    (A, b), x = data(seed), im.Variable(10)
    terms = [im.sum_squares(A @ x - b), im.norm1(x), im.tv(x), im.group_norm(x, 5)]
    np.testing.assert_allclose(
        im.minimize(sum(terms[i] for i in order)).x, im.minimize(sum(terms)).x, atol=1e-6
    )


@given(seeds, st.integers(-8, 8))
def test_scaling_a_constrained_model(seed, power):
    (A, b), x = data(seed), im.Variable(10)

    def solve(s):
        objective = im.sum_squares(s * A @ x - s * b) + s**2 * im.norm1(im.diff(x))
        return im.minimize(objective, [s * A[:2] @ x <= -s, x >= -2]).x

    np.testing.assert_allclose(solve(10.0**power), solve(1.0), atol=2e-6)


@given(seeds, st.integers(-12, -2), st.integers(1, 30))
def test_success_agrees_with_an_independent_residual(seed, power, max_iter):
    (A, b), x = data(seed), im.Variable(10)
    problem = im.Problem(im.studentt(A @ x - b) + im.norm1(x))
    result, _ = solve_at(problem._program, {}, tol=10.0**power, max_iter=max_iter, x0=np.zeros(10))
    u = A @ result.x - b
    gradient = A.T @ (2 * u / (1 + u**2))
    residual = np.linalg.norm(gradient + (result.x - gradient).clip(-1, 1))
    assert result.residual == pytest.approx(residual, abs=1e-13)
    assert result.success == (result.residual <= 10.0**power)


def test_longley():
    # NIST's certified coefficients.
    certified = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683]
    certified += [-1.03322686717359, -0.0511041056535807, 1829.15146461355]
    longley = sm.datasets.longley.load_pandas()
    intercept, w = im.Variable(), im.Variable(6)
    result = im.minimize(im.sum_squares(im.linear_map(longley.exog) @ w + intercept - longley.endog))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.flat, certified, rtol=1e-6)


@pytest.mark.parametrize("lam", [0.0, 2.0])
def test_duplicate_and_zero_columns(lam):
    A, b = data(0)
    x = fit(np.column_stack([A, A[:, 0], np.zeros(30)]), b, lam)
    np.testing.assert_allclose([x[0] + x[10], *x[1:10]], fit(A, b, lam), atol=1e-7)
    assert x[11] == 0


@pytest.mark.parametrize("loss", LOSSES)
def test_a_perfect_fit(loss):
    A, _ = data(1)
    assert_same(fit(A, A @ np.arange(1, 11), 0, loss), np.arange(1.0, 11))
    assert not fit(A, np.zeros(30), 0, loss).any()


def test_above_the_largest_weight_all_is_zero():
    A, b = data(2)
    largest = 2 * np.abs(A.T @ b).max()
    assert not fit(A, b, 1.0001 * largest).any()
    assert np.count_nonzero(fit(A, b, 0.9999 * largest)) == 1


@pytest.mark.parametrize("cost", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_a_model_without_curvature(cost, size):
    x, signs = im.Variable(3, bounds=(-size, size)), np.array([1, -1, 1])
    np.testing.assert_allclose(im.minimize(cost * signs @ x).x, -size * signs)
    np.testing.assert_allclose(im.minimize(cost * im.norm1(x - size * signs / 2)).x, size * signs / 2)
