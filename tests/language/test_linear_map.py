import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import irpnm_model as im

WRAPPERS = [np.asarray, sp.coo_matrix, pd.DataFrame, aslinearoperator, pylops.MatrixMult]


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_acts_as_its_matrix(wrap, regression, rng):
    A, b = regression
    L, v, M = im.linear_map(wrap(A)), rng.normal(size=8), rng.normal(size=(8, 3))
    np.testing.assert_allclose(L @ v, A @ v)
    np.testing.assert_allclose(L @ M, A @ M)
    np.testing.assert_allclose(b @ L, b @ A)
    np.testing.assert_allclose((-2 * L.T @ L) @ v, -2 * A.T @ A @ v)
    np.testing.assert_allclose((A.T @ L) @ v, A.T @ A @ v)
    x = im.Variable(8)
    np.testing.assert_allclose(im.minimize(im.sum_squares(L @ x - b)).x, np.linalg.lstsq(A, b)[0], atol=1e-8)


def test_from_functions_keeps_shapes(rng):
    L = im.linear_map(lambda X: X.sum(axis=0), lambda y: np.tile(y, (3, 1)), (3, 4))
    X = rng.normal(size=(3, 4))
    np.testing.assert_allclose(L @ X, X.sum(axis=0))
    assert (L.T @ im.Variable(4)).shape == (3, 4)
    with pytest.raises(im.ModelError, match=r"\(3, 4\).*\(4, 3\)"):
        L @ X.T


def test_functions_may_write_into_their_argument(rng):
    def double(v):
        v *= 2
        return v

    x, b = im.Variable(200), rng.normal(size=200)
    np.testing.assert_allclose(
        im.minimize(im.sum_squares(im.linear_map(double, double, 200) @ x - b)).x, b / 2
    )


@pytest.mark.parametrize(
    "wrap", [pd.DataFrame, aslinearoperator, pylops.MatrixMult, lambda A: pd.Series(A[0])]
)
def test_bare_foreign_operand_points_to_linear_map(wrap, regression):
    with pytest.raises(im.ModelError, match="linear_map"):
        wrap(regression[0]) @ im.Variable(8)


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_anything_works_on_the_right(wrap, regression, rng):
    A, v = regression[0], rng.normal(size=40)
    np.testing.assert_allclose((im.Variable(value=v) @ wrap(A)).value, v @ A)


@pytest.mark.parametrize(
    ("forward", "adjoint", "cause"),
    [
        (np.cumsum, np.cumsum, "adjoint is wrong"),
        (lambda x: 1e-9 * x, lambda y: 1.001e-9 * y, "adjoint is wrong"),
        (lambda x: x + 1, lambda y: y, "not linear"),
        (lambda x: x * np.nan, lambda y: y, "NaN"),
        (lambda x: x, lambda y: y[1:], "must return 500"),
        (np.fft.fft, np.fft.ifft, "not the inverse"),
    ],
)
def test_a_broken_operator_is_named(forward, adjoint, cause):
    with pytest.raises(im.ModelError, match=cause):
        im.linear_map(forward, adjoint, 500)


def test_a_missing_adjoint_is_named():
    with pytest.raises(im.ModelError, match="rmatvec"):
        im.linear_map(LinearOperator((3, 3), matvec=lambda v: v))


def test_maps_add_and_take_a_parameter(rng):
    A, v = rng.normal(size=(5, 5)), rng.normal(size=5)
    L, p = im.linear_map(aslinearoperator(A)), im.Parameter(value=3.0)
    np.testing.assert_allclose((np.eye(5) - L + L.T) @ v, v - A @ v + A.T @ v)
    np.testing.assert_allclose(((p * L) @ im.Variable(value=v)).value, 3 * A @ v)
    with pytest.raises(im.ModelError, match="with @"):
        L * im.Variable(5)


def test_sparse_matrices_stay_sparse_among_parameters():
    n = 200_000
    S, p = im.Parameter(value=sp.eye_array(n)), im.Parameter(value=2.0)
    expression = (S.T / p + p * sp.eye_array(n)) @ im.Variable(n)
    assert im.Problem(im.sum_squares(expression)).compile().f(np.ones(n)) == 2.5**2 * n
