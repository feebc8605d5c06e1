"""Solves do not disturb each other, and big models stay cheap."""

import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp

import irpnm_model as im


def test_one_variable_in_two_problems():
    x = im.Variable()
    wells = im.welsch(x - np.array([-4.0, 4, 4.1]))
    alone = im.minimize(wells).x
    assert im.minimize(im.sum_squares(x + 4)).x < 0
    assert im.minimize(wells).x == alone


def test_threads(regression):
    A, b = regression
    x = im.Variable(8)
    loss = im.studentt(A @ x - b)
    shared = im.Problem(loss + im.norm1(im.diff(x)))
    jobs = [im.Problem(loss + lam * im.norm1(x)) for lam in range(1, 9)] + [shared] * 4
    serial = [im.minimize(problem.objective).x for problem in jobs]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(
            [result.x for result in pool.map(im.Problem.solve, jobs)], serial, atol=1e-7
        )


def test_a_spawned_process(regression):
    A, b = regression
    x, lam = im.Variable(8, nonneg=True), im.Parameter(value=2.0)
    problem = im.Problem(im.tukey(A @ x - b) + lam * im.norm1(x), [im.sum(x) <= 3])
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        remote = pool.submit(im.Problem.solve, problem).result()
        several = problem.solve(starts=3, executor=pool, warm_start=False)
    np.testing.assert_allclose(remote[x], problem.solve(warm_start=False).x, atol=1e-12)
    np.testing.assert_allclose(several.x, problem.solve(starts=3, warm_start=False).x, atol=1e-12)


def test_terms_added_in_a_loop_are_merged(rng):
    count = 5000
    x, target = im.Variable(count), rng.normal(size=count)
    objective = 0
    for i in range(count):
        objective += im.sum_squares(x[i] - target[i]) + im.norm1(x[i]) + 0.2 * x[i]
    problem = pickle.loads(pickle.dumps(im.Problem(objective, [x[i] <= 1 for i in range(count)])))
    assert len(problem._program.canonical().terms) == 3 and len(str(problem)) < 10_000
    shifted = target - 0.1
    np.testing.assert_allclose(problem.solve().x, np.minimum(shifted - shifted.clip(-0.5, 0.5), 1), atol=1e-8)


def test_sparse_data_far_too_large_to_be_dense(rng):
    n = 300_000
    A = sp.diags_array([rng.uniform(2, 3, n), np.ones(n - 1)], offsets=[0, 1])
    x, truth = im.Variable(n), rng.normal(size=n)
    np.testing.assert_allclose(im.minimize(im.sum_squares(A @ x - A @ truth), tol=1e-6).x, truth, atol=1e-6)


def test_a_first_solve_imports_nothing_slow():
    script = (
        "import sys, irpnm_model as im; x, c = im.Variable(2), im.Variable();"
        "im.minimize(im.studentt([[1, 2], [3, 5], [1, 1]] @ x + c - [1, 2, 4]) + im.norm1(x));"
        "print({'sympy', 'networkx', 'numba', 'pywt', 'matplotlib', 'scipy.optimize'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_first_solve_imports_no_solver_that_it_does_not_consider():
    script = (
        "import sys, irpnm_model as im; x = im.Variable(2);"
        "im.minimize(im.studentt([[1, 2], [3, 5], [1, 1]] @ x - [1, 2, 4]) + im.norm1(x));"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "inner.snalm" in loaded
    for name in ("conic.solver", "central_path", "primal_dual.solver", "newton.nonlinear", "reading.reader"):
        assert name not in loaded
