"""Labelled data in different orders is refused wherever it meets, and the same data in order is taken."""

import operator

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import irpnm_model as im

NAMES = ["p", "q", "r"]
frame = pd.DataFrame(np.eye(3) + 0.1, index=list("abc"), columns=NAMES)
A, good = im.linear_map(frame), pd.Series([1.0, 2.0, 3.0], NAMES)


def fit(x):
    return im.sum_squares(A @ x - 1)


def late_parameter(s):
    x, p = im.Variable(3), im.Parameter(3, value=good)
    problem = im.Problem(fit(x) + im.norm1(x - p))
    problem.solve()
    p.value = s
    return problem.solve()


def matrix(constrain):
    X = im.Variable((3, 3))
    return im.minimize(im.sum_squares(X - frame), [constrain(X)])


def vector(rest, **options):
    x = im.Variable(3)
    return im.minimize(fit(x) + rest(x), **options)


WAYS = {
    "bounds": lambda s: im.minimize(fit(im.Variable(3, bounds=(None, s)))),
    "both bounds": lambda s: im.minimize(im.sum_squares(im.Variable(3, bounds=(good - 9, s)))),
    "value": lambda s: im.minimize(fit(im.Variable(3, value=s))),
    "x0": lambda s: vector(im.norm1, x0=s),
    "x0 by variable": lambda s: im.minimize(fit(x := im.Variable(3)), x0={x: s}),
    "through arithmetic": lambda s: vector(lambda x: im.norm1(2 * (-x + 1) - s)),
    "weights": lambda s: vector(lambda x: im.norm1(x / 2, weights=s)),
    "groups": lambda s: vector(lambda x: im.group_norm(x, s)),
    "inner product": lambda s: vector(lambda x: (x + 1) @ s),
    "reshaped": lambda s: vector(lambda x: im.norm1(x[:, None].T.ravel() - s)),
    "slice": lambda s: vector(lambda x: im.norm1(x[:2] - s[:2])),
    "mask": lambda s: vector(lambda x: im.norm1(x[s > 1.5])),
    "other variable": lambda s: vector(lambda x: im.norm1(x - (y := im.Variable(3))) + im.norm1(y - s)),
    "joined": lambda s: im.minimize(fit(im.hstack([x := im.Variable(2), im.Variable()])), [x <= s[:2]]),
    "parameter": late_parameter,
    "column sums": lambda s: matrix(lambda X: X.sum(axis=0) <= s),
    "row": lambda s: matrix(lambda X: X[1] <= s),
    "transposed": lambda s: matrix(lambda X: X.T[:, 0] <= s),
    "matrix product": lambda s: matrix(lambda X: X @ s <= 1),
    "complex": lambda s: im.minimize(fit(z := im.Variable(3, complex=True)), [1j * z == s]),
    "complex start": lambda s: im.minimize(fit(im.Variable(3, complex=True)), x0=s),
    "graph": lambda s: im.norm1(im.graph_difference(nx.path_graph(NAMES)) @ (im.Variable(3) - s)),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("wrap", [pd.Series, xr.DataArray])
def test_every_way_in_is_checked(way, wrap):
    WAYS[way](wrap(good))
    with pytest.raises(im.ModelError, match="different orders"):
        WAYS[way](wrap(good[["q", "p", "r"]]))


def test_entries_that_are_moved_on_purpose_are_left_alone():
    x = im.Variable(3)
    objective = fit(x) + im.norm1(x[::-1] - good) + im.norm1(np.roll(x, 1) - good)
    assert im.minimize(objective, [x[1:] >= x[:-1] - good[:-1]]).success


def test_xarray_dimensions_must_lie_on_the_same_axes():
    table, X = xr.DataArray(np.arange(9.0).reshape(3, 3), dims=("y", "x")), im.Variable((3, 3))
    np.testing.assert_allclose(im.minimize(im.sum_squares((X - table) * (table + 1))).x, table, atol=1e-7)
    for other in table.T, table.sum("x"):
        with pytest.raises(im.ModelError, match="different axes"):
            X - table + other


@pytest.mark.parametrize("dtypes", [(float, int, bool), (np.float32, np.uint8, np.int8)])
def test_a_sparse_frame_of_mixed_types_stays_sparse(dtypes):
    columns = {
        k: pd.arrays.SparseArray(np.eye(4)[k].astype(t), fill_value=t(0)) for k, t in enumerate(dtypes)
    }
    mapping = im.linear_map(pd.DataFrame(columns | {"dense": [0, 2.5, 0, 1]}))
    assert sp.issparse(mapping.operator.matrix())
    np.testing.assert_array_equal(mapping @ np.arange(1.0, 5), [1, 12, 3, 4])


@pytest.mark.parametrize("operation", [operator.add, operator.mul, operator.le, operator.eq])
def test_an_xarray_on_the_left_says_what_to_write(operation):
    with pytest.raises(im.ModelError, match="Put the expression first"):
        operation(xr.DataArray(good), im.Variable(3))
