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
