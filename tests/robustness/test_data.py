"""Ordinary data gives the answer of clean float64; bad data is named."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import irpnm_model as im

R = np.random.default_rng(2)
A, b = R.integers(0, 120, (12, 4)), R.integers(0, 120, 12)


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


DENSE = {
    "list": np.ndarray.tolist,
    "int8": lambda a: a.astype(np.int8),
    "uint8": lambda a: a.astype(np.uint8),
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a.astype(float), 2, axis=0)[::2],
    "Fortran": np.asfortranarray,
    "unmasked": np.ma.array,
}
SPARSE = [
    getattr(sp, f"{form}_{kind}")
    for form in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for kind in ("array", "matrix")
]


def lasso(A, b):
    x = im.Variable(4)
    return im.minimize(im.sum_squares(b - 2 * (A @ x)) + 3000 * im.norm1(x)).x


@pytest.mark.parametrize("kind", DENSE)
def test_dense_types(kind):
    given = DENSE[kind](A), DENSE[kind](b)
    before = pickle.dumps(given)
    np.testing.assert_allclose(lasso(*given), lasso(A * 1.0, b * 1.0), rtol=1e-9)
    assert pickle.dumps(given) == before


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("kind", [*SPARSE, np.asmatrix])
def test_matrix_types(kind):
    np.testing.assert_allclose(lasso(kind(A.astype(np.int8)), b), lasso(A * 1.0, b), rtol=1e-8)


@pytest.mark.parametrize("dtype", ["float64", "Int64", "Float32", "UInt8", pd.SparseDtype(float, 0)])
def test_pandas(dtype):
    frame, series = pd.DataFrame(A).astype(dtype), pd.Series(b).astype(dtype)
    np.testing.assert_allclose(lasso(im.linear_map(frame), series), lasso(A, b), rtol=1e-8)


def test_booleans():
    np.testing.assert_allclose(lasso(A > 60, b * 100), lasso((A > 60) * 1.0, b * 100.0))


@pytest.mark.parametrize("compressed", [False, True])
def test_duplicate_sparse_entries_neither_overflow_nor_change(compressed):
    data = np.array([100, 100, 1], dtype=np.int8)
    matrix = (
        sp.csr_array((data, [0, 0, 1], [0, 2, 3]))
        if compressed
        else sp.coo_array((data, ([0, 0, 1], [0, 0, 1])))
    )
    np.testing.assert_array_equal((matrix @ im.Variable(value=[1, 1])).value, [200, 1])
    assert matrix.data.tolist() == [100, 100, 1]


def test_data_on_the_left_of_every_operator():
    x, X = im.Variable(value=[1.0, 2.0]), im.Variable(value=np.ones((2, 2)))
    for left in (np.float32(3), np.int8(3), np.array(3), np.array([3, 3]), pd.Series([3, 3]), [3, 3]):
        np.testing.assert_array_equal(
            [(left + x).value, (left - x).value, (left * x).value], [[4, 5], [2, 1], [3, 6]]
        )
        np.testing.assert_array_equal((left <= x).violation(), [2, 1])
    for left in (sp.csr_array(3 * np.eye(2)), pd.DataFrame(3 * np.eye(2))):
        np.testing.assert_array_equal((left - X).value, 3 * np.eye(2) - 1)
        np.testing.assert_array_equal((left * X).value, 3 * np.eye(2))
    assert (np.float64(2) * im.norm1(x)).value == 6


def test_large_float64_data_is_not_copied(rng):
    big, x, c = rng.normal(size=(1000, 300)), im.Variable(300), im.Variable()
    operator = im.Problem(im.sum_squares(1 - big @ x - c))._program.canonical().smooth[0].operator
    assert np.shares_memory(operator.parts[0].inner.values, big) and big.flags.writeable


def with_entry(value, dtype=float):
    changed = A.astype(dtype)
    changed[3, 1] = changed[5, 0] = value
    return changed


@pytest.mark.parametrize(
    ("matrix", "found"),
    [
        (with_entry(np.nan), "NaN"),
        (with_entry(-np.inf), "infinite"),
        (sp.csc_array(with_entry(np.nan)), "NaN"),
        (with_entry("7", object), "text"),
        (with_entry("7", object).tolist(), "text"),
        (with_entry(None, object), "missing"),
        (np.ma.masked_invalid(with_entry(np.nan)), "masked"),
        (pd.DataFrame(with_entry(np.nan)).astype("Int64"), "missing"),
    ],
)
def test_bad_entries_are_located(matrix, found):
    with pytest.raises(im.ModelError, match=rf"matrix.*{found}.*position \(3, 1\)"):
        im.linear_map(matrix)


x = im.Variable(4, name="x")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: A @ x - b[:, None], r"\(12,\) and \(12, 1\).*ravel"),
        (lambda: A @ x <= b[:, None], r"\(12,\) and \(12, 1\)"),
        (lambda: A * x, r"\(12, 4\) and \(4,\).*@"),
        (lambda: sp.csr_matrix(A) * x, "@"),
        (lambda: A.T @ x, r"\(4, 12\) and \(4,\)"),
        (lambda: 0 <= x <= 1, "chain"),
        (lambda: x < 1, "<="),
        (lambda: np.sort(x), "np.sort.*slope"),
        (lambda: x / np.arange(4), "nonzero.*position 0"),
        (lambda: np.zeros((0, 4)) @ x, "empty"),
        (lambda: x[2:2], "empty"),
        (lambda: im.Variable(0), "empty"),
        (lambda: x - [[1, 2], [3]], "rectangular"),
        (lambda: x == np.inf, "infinite"),
        (lambda: im.Variable(2, bounds=(1, [2, 0])), "bounds.*position 1"),
        (lambda: im.studentt(x, nu=0), "nu must be positive"),
        (lambda: im.studentt(x, weights=[1, 1, -1, 1]), "weights.*position 2"),
        (lambda: im.poisson(x, [0, 1, -2, 1]), "position 2"),
        (lambda: im.logistic_loss(x, [1, 2, 1, 2]), "position 1"),
        (lambda: im.logistic_loss(x, np.ones((4, 1))), r"\(4, 1\)"),
        (lambda: im.Parameter(nonneg=True, value=-1), "nonnegative"),
        (lambda: im.Parameter(3, value=[1, 2]), "shape"),
        (lambda: im.minimize(im.Parameter(name="lam") * im.norm1(x)), "lam has no value"),
        (lambda: im.minimize(x), "scalar"),
        (lambda: im.minimize(im.norm1(x), [True]), r"constraints\[0\]"),
        (lambda: im.minimize(im.norm1(x), maxiter=3), "maxiter.*max_iter"),
        (lambda: im.minimize(im.norm1(x), backend="fsita"), "fista"),
        (lambda: im.minimize(im.norm1(x), tol=-1), "tol"),
        (lambda: im.minimize(im.norm1(x), x0=np.zeros(3)), "x0 has shape"),
        (lambda: im.minimize(im.norm1(x), x0=[0, np.nan, 0, 0]), "x0.*position 1"),
        (lambda: im.minimize(im.norm1(im.Variable(10**12))), "GB"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(im.ModelError, match=message):
        build()


def test_labels_in_different_orders_are_refused():
    frame, series = pd.DataFrame(A, columns=list("abcd")), pd.Series(b)
    shuffled, by_column = series[::-1], pd.Series([1, 2, 3, 4], index=list("dcba"))
    fitted = im.linear_map(frame) @ x
    for build in (
        lambda: fitted - shuffled,
        lambda: shuffled - (2 * fitted + im.Variable()),
        lambda: x @ frame.T - shuffled,
        lambda: im.poisson(fitted, shuffled),
        lambda: im.huber(fitted - series, weights=shuffled),
        lambda: fitted <= shuffled,
        lambda: im.minimize(im.sum_squares(fitted - series) + im.norm1(x, weights=by_column)),
        lambda: im.minimize(im.quad_form(x, frame.cov()) - x @ by_column),
    ):
        with pytest.raises(im.ModelError, match="different orders"):
            build()
    assert (fitted - shuffled.sort_index()).shape == (fitted - shuffled.to_numpy()).shape
