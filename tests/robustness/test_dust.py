"""Rounding dust in the start or in the data sets no scale."""

import cvxpy as cp
import numpy as np
import pytest

import irpnm_model as im

A = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [1, 0, 0, 2.0]])
PENALTIES = {
    "norm2": (lambda u: im.norm2(u), lambda u: cp.norm2(u)),
    "groups": (lambda u: im.norm2(u[:2]) + im.norm2(u[2:]), lambda u: cp.norm2(u[:2]) + cp.norm2(u[2:])),
    "norm_inf": (lambda u: im.norm_inf(u), lambda u: cp.norm_inf(u)),
}


@pytest.mark.parametrize(("centre", "x0"), [(0.0, 1e-17), (0.3 - 0.1 - 0.2, None), (1e-17, 1e-17)])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_far_kink_is_not_made_stiff(penalty, centre, x0):
    (ours, theirs), x, z = PENALTIES[penalty], im.Variable(4), cp.Variable(4)
    result = im.minimize(im.sum_squares(x - centre) + 0.5 * ours(A @ x - 1), [x >= 0], x0=x0)
    expected = cp.Problem(cp.Minimize(cp.sum_squares(z) + 0.5 * theirs(A @ z - 1)), [z >= 0]).solve()
    assert result.status == "optimal" and result.fun == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("x0", [1e-12, 1e-17, 1e-30])
@pytest.mark.parametrize("norm", [im.norm1, im.norm2, im.norm_inf])
def test_a_lone_penalty_does_not_take_its_lengths_from_dust(norm, x0):
    x, target = im.Variable(4), np.array([1.0, 0, 0, 2])
    result = im.minimize(100 * norm(x - target), x0=x0)
    assert result.status == "optimal" and result.x == pytest.approx(target)


def test_dust_in_one_penalty_s_data_does_not_blind_the_test_to_another():
    x, dust = im.Variable(4), 0.3 - 0.1 - 0.2
    objective = im.norm_inf(x - dust) + 2 * im.sum_largest(x - np.arange(4), 2)
    assert im.minimize(objective, [x >= -3, x <= 3], x0=0.0).fun == pytest.approx(-11)


def test_a_curvature_without_bound_does_not_hold_the_start():
    x, z, k = im.Variable(4), cp.Variable(4), np.arange(4)
    result = im.minimize(im.norm_inf(x - k) + np.sum(abs(x) ** 1.5), [A @ x <= 3, x >= -1], x0=1e-30)
    theirs = cp.Minimize(cp.norm_inf(z - k) + cp.sum(cp.abs(z) ** 1.5))
    assert result.fun == pytest.approx(cp.Problem(theirs, [A @ z <= 3, z >= -1]).solve(), rel=1e-5)


def test_a_parameter_may_move_a_term_into_g_and_out_of_it():
    x, p = im.Variable(4), im.Parameter()
    problem = im.Problem(im.norm_inf(x - p), [im.norm1(x - 1) <= 4, x <= 0])
    for p.value in 0.0, 1.0, 0.0, 2.0:
        assert problem.solve().fun == pytest.approx(p.value, abs=1e-8)


def test_a_warm_start_from_a_solution_that_was_zero():
    x, z, p, k = im.Variable(4), cp.Variable(4), im.Parameter(value=0.0), np.arange(4)
    problem = im.Problem(np.sum(abs(A @ x) ** 1.5) + im.norm2(A @ x - p * k), [x >= -3, x <= 3])
    problem.solve(x0=1e-114, max_iter=0)
    p.value = 1.0
    theirs = cp.Problem(cp.Minimize(cp.sum(cp.abs(A @ z) ** 1.5) + cp.norm2(A @ z - k)))
    assert problem.solve().fun == pytest.approx(theirs.solve(), rel=1e-5)


def test_zero_is_no_multiplier_of_a_maximum():
    x = im.Variable(4)
    result = im.minimize(np.max(x), [im.norm2(x - [1, 0, 0, 0]) <= 1.5, x >= -1], x0=1e-17)
    assert result.status == "optimal" and result.fun == pytest.approx((1 - 6**0.5) / 4)
