"""The prox and conjugate that each calculus rule derives, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import irpnm_model as im

R = np.random.default_rng(3)
N = 6
Q = np.linalg.qr(R.normal(size=(N, N)))[0]
c, s, G = R.normal(size=N), R.normal(size=N), R.normal(size=(4, N))


def groups(m, x):
    return m.norm2(x[:3]) + 2 * m.norm2(x[3:])


# name: (objective and constraints in either language, whether g takes all of it)
MODELS = {
    "scaled": (lambda m, x: (0.7 * m.norm1(-2 * x), []), True),
    "diagonal and shift": (lambda m, x: (m.norm1(m.multiply(s, x) - c), []), True),
    "diagonal matrix": (lambda m, x: (m.norm1(np.diag(s) @ x), []), True),
    "separable sum": (lambda m, x: (m.norm1(x[:2]) + m.norm2(3 * x[2:5] - 1) + 0 * m.sum(x), []), True),
    "repeated entries": (lambda m, x: (m.norm1(x) + m.norm1(2 * x[[0, 0, 1]]), []), True),
    "orthogonal": (lambda m, x: (m.norm1(Q @ x - c), []), True),
    "tight": (lambda m, x: (m.norm2(2 * Q[:4] @ x - c[:4]), []), True),
    "half-space": (lambda m, x: (0 * m.sum(x), [c @ x <= -1]), True),
    "l1 with bounds": (lambda m, x: (m.norm1(x - c), [x >= -0.3, 2 * x[:3] <= 0.5]), True),
    "sparse group": (lambda m, x: (0.3 * m.norm1(x) + 0.4 * groups(m, x), []), True),
    "nonnegative group": (lambda m, x: (0.4 * groups(m, x), [x >= 0]), True),
    "fused lasso": (lambda m, x: (0.2 * m.norm1(x) + 0.4 * m.tv(x), [x <= 0.5]), True),
    "differences": (lambda m, x: (0.2 * m.norm1(x) + m.norm1(0.3 * (x[:-1] - x[1:])), []), True),
    "some differences": (lambda m, x: (m.norm1(m.diff(x[1:5])) + 0 * m.sum(x), []), True),
    "sums of neighbours": (lambda m, x: (m.norm1(x[:-1] + x[1:]), []), False),
    "simplex": (lambda m, x: (0 * m.sum(x), [x >= 0, m.sum(x) == 1]), True),
    "l1 on a hyperplane": (lambda m, x: (m.norm1(x), [c @ x == 2]), True),
    "l1 in a ball": (lambda m, x: (0.1 * m.norm1(x), [m.sum_squares(x) <= 0.5]), True),
    "nearly orthogonal": (lambda m, x: (m.norm1((Q + 1e-4 * np.eye(N)) @ x), []), False),
    "general": (lambda m, x: (m.norm1(G @ x), [x >= -0.2]), False),
    "two kinks": (lambda m, x: (m.norm1(x) + m.norm1(x - c), []), False),
    "group in a box": (lambda m, x: (groups(m, x), [x <= 0.1]), False),
    "fused with uneven l1": (lambda m, x: (m.norm1(m.multiply(s, x)) + m.tv(x), []), False),
}


def reference(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", MODELS)
def test_prox_and_conjugate(name, rng):
    build, exact = MODELS[name]
    problem = im.Problem(*build(im, im.Variable(N)))
    assert ("multipliers:" not in str(problem.explain()).split("Plan")[0]) == exact
    routines, z = problem.compile(), cp.Variable(N)
    objective, constraints = build(cp, z)
    for step in (0.3, 1.0):
        v = 2 * rng.normal(size=N)
        x = routines.prox(v, step)
        reference(objective + cp.sum_squares(z - v) / (2 * step), constraints)
        np.testing.assert_allclose(x, z.value, atol=2e-5)
        assert routines.g(x) == pytest.approx(objective.value, abs=1e-4)
        if exact:  # Fenchel's equality
            y = (v - x) / step
            assert routines.conjugate(y) == pytest.approx(x @ y - routines.g(x), abs=1e-7)


def test_conjugate_is_infinite_outside_its_domain():
    x = im.Variable(N)
    for objective in (im.norm1(Q @ x), im.norm1(x) + im.norm2(x), im.norm1(G @ x)):
        assert im.Problem(objective).compile().conjugate(100 * c) == np.inf


def test_the_elastic_net_has_one_prox(regression):
    A, b = regression
    x, v = im.Variable(8), np.linspace(-3, 3, 8)
    routines = im.Problem(im.sum_squares(A @ x - b) + im.norm1(x) + 0.5 * im.sum_squares(x)).compile()
    np.testing.assert_allclose(routines.prox(v, 0.5), (v - v.clip(-0.5, 0.5)) / 1.5)
    assert routines.conjugate(v) == pytest.approx(np.sum((v - v.clip(-1, 1)) ** 2) / 2)


@pytest.mark.parametrize(
    "penalty", [lambda x: im.mcp(x, 1.0), lambda x: im.scad(x, 0.5), lambda x: im.log_sum(x, 0.7)]
)
def test_the_weakly_convex_shift_keeps_the_sum_and_makes_g_convex(penalty, regression, rng):
    A, b = regression
    x = im.Variable(8)
    objective = im.sum_squares(A @ x - b) + 2 * penalty(x)
    routines = im.Problem(objective).compile()
    for u, v in 2 * rng.normal(size=(20, 2, 8)):
        x.value = u
        assert routines.f(u) + routines.g(u) == pytest.approx(objective.value)
        assert routines.g((u + v) / 2) <= (routines.g(u) + routines.g(v)) / 2 + 1e-12


def test_gradient_hessian_and_residual_of_the_headline_model(regression, rng):
    A, b = regression
    x, v = im.Variable(8), rng.normal(size=8)
    routines = im.Problem(im.studentt(A @ x - b, nu=0.5) + 2 * im.norm1(x)).compile()
    u = A @ v - b
    gradient = A.T @ (2 * u / (0.5 + u**2))
    np.testing.assert_allclose(routines.gradient(v), gradient)
    np.testing.assert_allclose(
        routines.hessian(v) @ np.eye(8), A.T * (2 * (0.5 - u**2) / (0.5 + u**2) ** 2) @ A
    )
    assert routines.residual(v) == pytest.approx(np.linalg.norm(gradient + (v - gradient).clip(-2, 2)))
