"""Users' classes, the public contract check, and users' atoms in whole solves."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import sympy
from scipy import optimize, special
from scipy.sparse.linalg import LinearOperator

import irpnm_model as im

rng = np.random.default_rng(2)
A = rng.standard_normal((40, 12))
b = A[:, :3] @ [2.0, -1.0, 3.0] + 0.3 * rng.standard_normal(40)
W = rng.standard_normal((15, 12))


class L1(im.Penalty):
    def __init__(self, weight=1.0):
        self.weight = weight

    def value(self, x):
        return self.weight * np.abs(x).sum()

    def prox(self, v, step):
        v -= v.clip(-self.weight * step, self.weight * step)
        return v


class ElementwiseL1(L1):
    elementwise = homogeneous = coercive = True
    lower_bound = 0.0

    def jacobian(self, v, step):
        return np.abs(v) > self.weight * step

    def conjugate(self, y):
        return 0.0 if np.abs(y).max() <= self.weight else np.inf


class L2(im.Penalty):
    def value(self, x):
        return np.linalg.norm(x)

    def prox(self, v, step):
        return v * (1 - step / max(np.linalg.norm(v), step))


class Ball(im.Penalty):
    def value(self, x):
        return 0.0 if np.linalg.norm(x) <= 1 else np.inf

    def prox(self, v, step):
        return v / max(np.linalg.norm(v), 1)


class Nuclear(im.Penalty):
    def value(self, x):
        return np.linalg.svd(x, compute_uv=False).sum()

    def prox(self, v, step):
        left, values, right = np.linalg.svd(v, full_matrices=False)
        return left * np.maximum(values - step, 0) @ right


class MCP(im.Penalty):
    weak_convexity = 1 / 3

    def value(self, x):
        return im.mcp(x, 1).value

    def prox(self, v, step):
        return np.sign(v) * np.minimum(abs(v), np.maximum(abs(v) - step, 0) / (1 - step / 3))


class LogSumExp(im.Smooth):
    convex = True

    def value(self, x):
        return special.logsumexp(x)

    def gradient(self, x):
        return special.softmax(x)


class Barrier(im.Smooth):
    convex = True

    def value(self, x):
        return -np.log(x).sum() if (x > 0).all() else np.inf

    def gradient(self, x):
        return -1 / x

    def hessian(self, x):
        return x**-2


def changed(base, **attributes):
    return type(base.__name__, (base,), attributes)


@pytest.mark.parametrize(
    "atom", [L1, L1(0.3), ElementwiseL1, L2(), Ball(), Nuclear(), MCP(), LogSumExp(), Barrier()]
)
def test_correct_classes_pass(atom):
    report = im.check_atom(atom)
    assert report.ok, str(report)


def test_built_in_atoms_terms_and_maps_pass():
    assert im.check_atom(im.huber, M=2).ok
    assert im.check_atom(im.softmax_loss, y=[0, 2, 1, 1]).ok
    assert im.check_atom(im.group_norm, groups=[[0, 1], [1, 20]]).ok
    assert im.check_atom(im.quad_form, P=np.eye(5)).ok
    assert im.check_atom(im.log_det).ok
    assert im.check_atom(im.tv(im.Variable((3, 3)))).ok
    assert im.check_atom(im.linear_map(W)).ok


@pytest.mark.parametrize(
    ("atom", "clause"),
    [
        (changed(L1, prox=lambda self, v, t: v - v.clip(-1, 1)), "prox is the minimiser"),
        (changed(L1, prox=lambda self, v, t: v - v.clip(-1.01 * t, 1.01 * t)), "prox is the minimiser"),
        (changed(L1, prox=lambda self, v, t: v[:-1]), "finite results"),
        (changed(L1, value=lambda self, x: np.nan), "finite results"),
        (changed(L1, jacobian=lambda self, v, t: 1.0), "jacobian"),
        (changed(L1, conjugate=lambda self, y: 0.0), "conjugate"),
        (changed(L1, lower_bound=1.0), "lower bound"),
        (changed(L2, elementwise=True), "groups"),
        (changed(Ball, homogeneous=True), "homogeneity"),
        (
            changed(
                L1, value=lambda self, x: np.count_nonzero(x), prox=lambda self, v, t: v * (v * v > 2 * t)
            ),
            "convexity",
        ),
        (changed(LogSumExp, gradient=lambda self, x: 1.01 * special.softmax(x)), "gradient"),
        (changed(LogSumExp, hessian=lambda self, x: special.softmax(x)), "hessian"),
        (changed(LogSumExp, coercive=True), "coercivity"),
        (
            changed(LogSumExp, value=lambda self, x: np.sin(x).sum(), gradient=lambda self, x: np.cos(x)),
            "curvature sign",
        ),
        (LinearOperator(W.shape, lambda x: W @ x, lambda y: 2 * W.T @ y), "adjoint"),
    ],
)
def test_each_fault_is_found(atom, clause):
    report = im.check_atom(atom)
    assert not report.ok and clause in [finding.clause for finding in report.failures]
    assert f"FAILED  {clause}" in str(report)


def test_a_failure_shows_its_input():
    broken = changed(L1, prox=lambda self, v, t: v / 2)
    inputs = im.check_atom(broken).failures[0].inputs
    np.testing.assert_array_equal(inputs["prox"], inputs["v"] / 2)


def test_a_missing_method_is_named():
    with pytest.raises(im.ModelError, match="has no prox"):
        changed(im.Penalty, value=lambda self, x: 0.0)()(im.Variable(2))


BERHU = im.penalty_atom(lambda u, M: sympy.Piecewise((abs(u), abs(u) <= M), ((u**2 + M**2) / (2 * M), True)))
POWER = im.penalty_atom(lambda u: abs(u) ** 1.5)
PAIRS = {
    "l1": (L1(), cp.norm1),
    "elementwise l1": (ElementwiseL1(), cp.norm1),
    "l2": (L2(), cp.norm2),
    "log-sum-exp": (LogSumExp(), cp.log_sum_exp),
    "berhu": (lambda u: BERHU(u, M=0.5), lambda u: cp.norm1(u) + cp.sum_squares(cp.pos(cp.abs(u) - 0.5))),
    "power": (POWER, lambda u: cp.sum(cp.abs(u) ** 1.5)),
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("matrix", [np.eye(12), W], ids=["identity", "general"])
def test_solves_agree_with_cvxpy(name, matrix):
    ours, theirs = PAIRS[name]
    x, z = im.Variable(12), cp.Variable(12)
    result = im.minimize(im.sum_squares(A @ x - b) + 8 * ours(matrix @ x))
    expected = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - b) + 8 * theirs(matrix @ z))).solve("CLARABEL")
    assert result.status == "optimal" and result.fun == pytest.approx(expected, rel=1e-6)


def test_sets_and_domains_of_classes():
    x = im.Variable(12)
    fit = im.sum_squares(A @ x - b)
    assert im.minimize(fit + Ball()(x)).fun == pytest.approx(
        im.minimize(fit, [im.norm2(x) <= 1]).fun, rel=1e-7
    )
    assert im.minimize(fit + Barrier()(x)).fun == pytest.approx(
        im.minimize(fit + im.log_barrier(x)).fun, rel=1e-7
    )


def test_probit_regression_agrees_with_scipy():
    probit = im.smooth_atom(lambda u, y: -sympy.log(sympy.erfc(-y * u / sympy.sqrt(2)) / 2))
    x, y = im.Variable(3), np.sign(b + 4 * rng.standard_normal(40))
    expected = optimize.minimize(
        lambda z: -special.log_ndtr(y * (A[:, :3] @ z)).sum(), np.zeros(3), tol=1e-10
    )
    np.testing.assert_allclose(im.minimize(probit(A[:, :3] @ x, y=y)).x, expected.x, rtol=1e-5)


def test_parameters_reach_formulas_and_classes():
    x, p = im.Variable(12), im.Parameter(value=1.0)
    fit = im.sum_squares(A @ x - b)
    for term in L1(p), lambda u: BERHU(u, M=100 * p, weights=p):
        problem = im.Problem(fit + term(x))
        for p.value in 1.0, 20.0:
            assert problem.solve().fun == pytest.approx(
                im.minimize(fit + p.value * im.norm1(x)).fun, rel=1e-8
            )


def test_a_formula_defined_by_a_lambda_solves_in_a_spawned_process():
    x = im.Variable(12)
    problem = im.Problem(im.sum_squares(A @ x - b) + POWER(x))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(problem.solve).result().fun == pytest.approx(problem.solve().fun, rel=1e-9)
