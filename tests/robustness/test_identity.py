"""Copies stand for their originals, new leaves never do, and data changed in place is seen."""

import copy
import multiprocessing
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import irpnm_model as im

COPIERS = [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


@pytest.mark.parametrize("copied", COPIERS)
@pytest.mark.parametrize("complex", [False, True])
def test_a_solve_sets_a_variable_and_its_copies(copied, complex):
    x = im.Variable(2, complex=complex)
    twin, constraint = copied([x, x.real >= 1])
    im.minimize(im.sum_squares(x), [constraint])
    np.testing.assert_allclose([x.value, twin.value], 1, atol=1e-7)


@pytest.mark.parametrize("copied", COPIERS)
def test_copies_of_a_parameter_must_agree(copied):
    x, p = im.Variable(), im.Parameter(value=1.0)
    problem = im.Problem(im.sum_squares(x + p), copied([x >= p]))
    assert problem.solve().x == pytest.approx(1)
    p.value = 2.0
    with pytest.raises(im.ModelError, match="a copy of it"):
        problem.solve()


def test_a_copied_problem_is_on_its_own():
    x, p = im.Variable(), im.Parameter(value=1.0)
    other = copy.deepcopy(im.Problem(im.sum_squares(x - p)))
    other.parameters[0].value = 5.0
    assert other.solve()[x] == pytest.approx(5)
    assert (x.value, p.value) == (None, 1)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_variables_of_a_forked_worker_are_its_own():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        theirs = pool.apply(im.Variable)
    ours = im.Variable()
    im.minimize(im.sum_squares(ours - 1) + im.sum_squares(theirs - 3))
    assert (ours.value, theirs.value) == pytest.approx((1, 3))


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_a_sparse_parameter_may_change_in_place():
    x, A = im.Variable(2), im.Parameter(value=sp.eye_array(2, format="csr"))
    problem = im.Problem(im.sum_squares(A @ x - 1))
    np.testing.assert_allclose(problem.solve().x, [1, 1])
    A.value.data *= 2
    np.testing.assert_allclose(problem.solve().x, [0.5, 0.5])
    A.value[0, 1] = 1.0
    np.testing.assert_allclose(problem.solve().x, [0.25, 0.5])
    A.value.data[0] = np.nan
    with pytest.raises(im.ModelError, match="NaN"):
        problem.solve()
