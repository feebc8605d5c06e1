"""The inner solvers for one structure each, against scikit-learn, Sinkhorn's iteration and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.isotonic import isotonic_regression
from sklearn.svm import SVC

import irpnm_model as im
from irpnm_backends.linalg import sparse


def solvers(result):
    return {step["inner"] for step in result.history[1:]}


def agrees(model, shape, inner):
    """Solve a model that both libraries can state, and compare values and multipliers."""
    objective, constraints = model(im, im.Variable(shape))
    result = im.minimize(objective, constraints)
    twin, twins = model(cp, cp.Variable(shape))
    (problem := cp.Problem(cp.Minimize(twin), twins)).solve(cp.CLARABEL)
    value = problem.solution.opt_val
    assert result.status == "optimal"
    assert (solvers(result) == {inner}) if inner else not solvers(result) & {"pooling", "secant"}
    assert result.fun == pytest.approx(value, rel=1e-6, abs=1e-7)
    return constraints, twins


R = np.random.default_rng(0)
y = np.linspace(-1, 2, 60) + R.normal(size=60)
order, weights = R.permutation(60), R.uniform(0.1, 3, 60)

ORDERS = {
    "falling": lambda m, x: (m.sum_squares(x + y), [m.diff(x) <= 0]),
    "bounded": lambda m, x: (m.sum_squares(x - y), [x[1:] >= x[:-1], x >= 0, x <= 1]),
    "with gaps": lambda m, x: (m.sum_squares(x - y), [3 * m.diff(x) >= 0.1 * weights[1:]]),
    "permuted": lambda m, x: (m.sum_squares(x - y), [x[order[:-1]] <= x[order[1:]]]),
    "unimodal halves": lambda m, x: (m.sum_squares(x - y), [m.diff(x[:25]) >= 0, m.diff(x[30:]) <= 0]),
    "interleaved": lambda m, x: (m.sum_squares(x - y), [x[7:] >= x[:-7]]),
    "huber": lambda m, x: (m.sum(m.huber(x - y, 0.5)) if m is cp else m.huber(x - y, 0.5), [m.diff(x) >= 0]),
}


@pytest.mark.parametrize("name", ORDERS)
def test_pooling(name):
    ours, theirs = agrees(ORDERS[name], 60, "pooling")
    if name != "bounded":
        np.testing.assert_allclose(ours[0].dual_value, theirs[0].dual_value, atol=5e-3)


@pytest.mark.parametrize(
    "extra", [lambda x: x[3] <= x[40] - 1, lambda x: x[-1] <= x[0], lambda x: x <= y + 2]
)
def test_pooling_leaves_other_orders_alone(extra):
    agrees(lambda m, x: (m.sum_squares(x - y), [m.diff(x) >= 0, extra(x)]), 60, None)


def test_weighted_pooling_of_a_likelihood_is_that_of_the_means():
    x, labels = im.Variable(60), np.append(np.append(1, y[1:-1] > 0.5), 0)
    result = im.minimize(im.logistic_loss(x, labels, weights=weights), [im.diff(x) >= 0])
    assert solvers(result) == {"pooling"}
    np.testing.assert_allclose(expit(result.x), isotonic_regression(labels, sample_weight=weights), atol=1e-7)


A = R.normal(size=(60, 900))
b = A[:, :6] @ R.normal(size=6) + 0.5 * R.normal(size=60)

NORMS = {
    "square root": lambda m, x: (m.norm(A @ x - b, 2) + 2.5 * m.norm1(x), []),
    "all zero": lambda m, x: (m.norm(A @ x - b, 2) + 50 * m.norm1(x), []),
    "ridge and bounds": lambda m, x: (m.norm(A @ x - b, 2) + 2 * m.norm1(x) + m.sum_squares(x), [x >= 0]),
    "ball": lambda m, x: (m.norm1(x), [m.norm(A @ x - b, 2) <= 4]),
    "ball of squares": lambda m, x: (m.norm1(x), [m.sum_squares(A @ x - b) <= 30]),
}


@pytest.mark.parametrize("name", NORMS)
def test_secant(name):
    agrees(NORMS[name], 900, "secant")


def test_a_vanishing_residual_goes_to_the_general_solver():
    agrees(lambda m, x: (m.norm(A @ x - b, 2) + 0.1 * m.norm1(x), []), 900, None)


@pytest.mark.parametrize("epsilon", [1.0, 0.02, 0.004])
def test_entropic_transport(epsilon, rng):
    cost, a, c = rng.random((25, 30)), rng.dirichlet(np.ones(25)), rng.dirichlet(np.ones(30))
    P = im.Variable((25, 30))
    sums = [im.sum(P, axis=1) == a, im.sum(P, axis=0) == c]
    result = im.minimize(im.sum(cost * P) + epsilon * im.entropy(P), sums)
    kernel, u = np.exp(-cost / epsilon), np.ones(25)
    for _ in range(10_000):
        v = c / (u @ kernel)
        u = a / (kernel @ v)
    assert solvers(result) == {"dual Newton"}
    np.testing.assert_allclose(result[P], u[:, None] * kernel * v, atol=1e-8)


@pytest.mark.parametrize("epsilon", [0.5, 0.01, 0.001])
def test_unbalanced_transport(epsilon, rng):
    cost, a, c = rng.random((25, 30)), rng.dirichlet(np.ones(25)), 2 * rng.dirichlet(np.ones(30))

    def model(m, P):
        entropy = im.entropy if m is im else lambda u: -cp.sum(cp.entr(u))
        rows, columns = m.sum(P, axis=1), m.sum(P, axis=0)
        linear = cost.ravel() @ P.flatten(order="C") - np.log(a) @ rows
        return linear + epsilon * entropy(P) + entropy(rows), [-2 * columns == -2 * c]

    agrees(model, (25, 30), "dual Newton")


def test_a_nuclear_ball_is_completed_by_splitting(rng):
    M, known = rng.normal(size=(24, 2)) @ rng.normal(size=(2, 20)), rng.random((24, 20)) < 0.6
    X = im.Variable(M.shape)
    penalised = im.minimize(im.sum_squares(X[known] - M[known]) + 2 * im.nuclear_norm(X)).x
    result = im.minimize(
        im.sum_squares(X[known] - M[known]), [im.nuclear_norm(X) <= np.linalg.norm(penalised, "nuc")]
    )
    assert solvers(result) == {"splitting"}
    np.testing.assert_allclose(result.x, penalised, atol=1e-6)


def test_projection_on_doubly_stochastic_matrices(rng):
    M = rng.normal(size=(20, 20))

    def model(m, P):
        return m.sum_squares(P - M), [m.sum(P, axis=0) == 1, m.sum(P, axis=1) == 1, P >= 0]

    agrees(model, (20, 20), "dual Newton")


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setattr(sparse, "WORTH_COMPILING", 0)


@pytest.mark.usefixtures("compiled")
def test_support_vector_machine_with_an_intercept(rng):
    X = sp.csr_array(rng.random((250, 300)) * (rng.random((250, 300)) < 0.1))
    labels = np.sign(X @ rng.normal(size=300) + rng.normal(size=250) - 1)
    w, intercept = im.Variable(300), im.Variable()
    result = im.minimize(im.hinge(X @ w + intercept, labels) + im.sum_squares(w) / 2)
    reference = SVC(kernel="linear", tol=1e-9).fit(X.toarray(), labels)
    assert solvers(result) == {"dual descent"}
    np.testing.assert_allclose(result[w], reference.coef_[0], atol=1e-5)
    assert result[intercept] == pytest.approx(reference.intercept_[0], abs=1e-5)


@pytest.mark.usefixtures("compiled")
def test_support_vector_regression(rng):
    X = sp.csr_array(rng.normal(size=(200, 250)) * (rng.random((200, 250)) < 0.05))
    targets = rng.normal(size=200)

    def model(m, w):
        losses = m.pos(X @ w - targets - 0.1) + m.pos(targets - X @ w - 0.1)
        return (m.sum(losses) if m is cp else losses) + 5 * m.sum_squares(w - 0.01), []

    agrees(model, 250, "dual descent")
