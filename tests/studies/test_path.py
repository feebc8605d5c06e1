import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import irpnm_model as im
from irpnm_model.parallel import run_all


def lasso(regression):
    A, b = regression
    x, lam = im.Variable(8), im.Parameter(name="lam")
    return im.Problem(im.sum_squares(A @ x - b) / 80 + lam * im.norm1(x)), lam


def test_the_lasso_path_is_scikit_learns(regression):
    (A, b), (problem, lam) = regression, lasso(regression)
    path = problem.path(lam)
    assert path.values[0] == pytest.approx(np.abs(A.T @ b).max() / 40, rel=1e-6)
    np.testing.assert_allclose(
        [r.x for r in path], lasso_path(A, b, alphas=path.values, tol=1e-14)[1].T, atol=1e-7
    )
    assert not path[0].x.any() and lam.value is None and len(path[:3].values) == 3
    matplotlib.use("agg")
    assert len(path.plot().lines) > 3


PENALTIES = {
    "weights": lambda x, lam: lam * im.norm1(x, weights=np.arange(8.0)),
    "groups": lambda x, lam: 2 * lam * im.group_norm(x, 2),
    "elastic net": lambda x, lam: lam * (im.norm1(x) + im.sum_squares(x)),
    "mcp": lambda x, lam: im.mcp(x, lam),
    "slope": lambda x, lam: im.slope(x, lam * np.arange(8, 0, -1)),
    "fused": lambda x, lam: lam * im.tv(x),
    "general": lambda x, lam: lam * im.norm1(im.diff(x, 2)),
}


@pytest.mark.parametrize("loss", [im.sum_squares, im.studentt, im.norm2])
@pytest.mark.parametrize("name", PENALTIES)
def test_the_grid_starts_where_the_penalty_vanishes(name, loss, regression):
    A, b = regression
    x, intercept, lam = im.Variable(8), im.Variable(), im.Parameter(value=1.0)
    penalty = PENALTIES[name](x, lam)
    path = im.Problem(loss(A @ x + intercept - b - 3) + penalty).path(lam)
    sizes = []
    for result in path[:2]:
        x.value = result[x]
        sizes.append(penalty.value)
    assert all(result.success for result in path) and sizes[0] < 1e-5 < sizes[1]


def test_no_grid_without_a_kink(regression):
    x, lam = im.Variable(8), im.Parameter()
    with pytest.raises(im.ModelError, match="Give the values"):
        im.Problem(im.sum_squares(regression[0] @ x - 1) + lam * im.sum_squares(x)).path(lam)


def test_any_parameter_in_any_order():
    x, b = im.Variable(2), im.Parameter(2)
    values = [[3, 0], [-1, 2], [0.2, 0.1]]
    path = im.Problem(im.sum_squares(x - b) + im.norm1(x)).path(b, values)
    np.testing.assert_allclose([r.x for r in path], [[2.5, 0], [-0.5, 1.5], [0, 0]], atol=1e-8)


def test_a_failed_point_does_not_lose_the_others(regression):
    problem, lam = lasso(regression)
    with pytest.warns(im.ConvergenceWarning, match="1 of 3.*negative"):
        path = problem.path(lam, [1.0, -1.0, 0.1])
    assert [result.success for result in path] == [True, False, True]


@pytest.mark.parametrize("processes", [False, True])
def test_executors(processes, regression):
    problem, lam = lasso(regression)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
        if processes
        else ThreadPoolExecutor(3) as pool
    ):
        shared = problem.path(lam, executor=pool)
    (x,) = problem.variables
    np.testing.assert_allclose([r[x] for r in shared], [r[x] for r in problem.path(lam)], atol=1e-7)


def test_shared_data_is_sent_once_for_each_worker():
    class Recording:
        _max_workers, sent = 3, 0

        def submit(self, function, *arguments):
            self.sent += 1
            return ThreadPoolExecutor(1).submit(function, *arguments)

    executor = Recording()
    assert run_all(executor, pow, 2, range(10)) == [2**k for k in range(10)] and executor.sent == 3
