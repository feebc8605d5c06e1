"""Models on which a solver is tempted to give a false verdict, or none."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import irpnm_model as im
from irpnm_model import estimators


def solved(objective, constraints=(), **options):
    result = im.minimize(objective, list(constraints), time_limit=20, **options)
    assert result.success, result.message
    return result


def by_cvxpy(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


def test_a_feasible_point_far_from_the_origin():
    x = im.Variable(3)
    A = np.array([[1e4, 100, -100], [1, 0, -1e4], [-1, 1e4, 0], [-1, -10, -1]])
    result = solved(np.array([1, 100, 1]) @ x, [x >= 0, A @ x <= [0, -1000, -1, -1]])
    np.testing.assert_allclose(result.x, [1, 0, 100], atol=1e-7)


DATES = 1.6e9 + np.arange(40)
LOSSES = [im.sum_squares, im.norm1, im.norm2, im.norm_inf, im.huber, im.logcosh, im.studentt]


@pytest.mark.parametrize("loss", LOSSES)
def test_a_line_through_dates(loss):
    a, c = im.Variable(), im.Variable()
    result = solved(loss(a * DATES + c - (1 + 2 * np.arange(40))))
    assert result[a] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_cubic_in_years(loss):
    years = np.arange(1990.0, 2030.0)
    y = np.polyval([0.01, -0.2, 1, 3], years - 2010) + 0.1 * np.random.default_rng(0).normal(size=40)
    x = im.Variable(4)
    centred = solved(loss(np.vander((years - 2010) / 20, 4) @ x - y))
    assert solved(loss(np.vander(years, 4) @ x - y)).fun == pytest.approx(centred.fun, rel=1e-5)


def test_an_estimator_on_dates():
    fit = estimators.SparseRegressor(alpha=1e-9, loss="huber").fit(DATES[:, None], 1 + 2 * np.arange(40))
    assert fit.coef_[0] == pytest.approx(2, rel=1e-6)


def test_dates_among_other_columns_do_not_make_a_solve_crawl(rng):
    days, others = np.arange(500) * 0.08, rng.normal(size=(500, 20))
    y, w, c = 0.1 * days + others[:, 0] + 0.3 * rng.normal(size=500), im.Variable(21), im.Variable()
    near, far = (solved(im.huber(np.c_[days + start, others] @ w + c - y), [w >= 0]) for start in (0, 1.6e9))
    assert far.fun == pytest.approx(near.fun, rel=1e-6) and far.nit < 60


def test_an_entropy_with_an_entry_held_at_zero():
    x = im.Variable(4)
    assert solved(im.entropy(x), [im.sum(x) == 1, x[3] == 0]).fun == pytest.approx(-np.log(3), abs=1e-8)


def test_the_lowest_chain():
    P = im.Variable((51, 2))
    links = [im.norm2(P[i + 1] - P[i]) <= 0.06 for i in range(50)]
    result = solved(im.sum(P[:, 1]), [P[0] == [0, 0], P[50] == [2, 0], *links])
    assert result.fun == pytest.approx(-30.26431, abs=1e-5)


def test_a_singular_covariance_in_single_precision():
    returns = np.random.default_rng(0).normal(size=(10, 30)).astype(np.float32)
    S, mean = np.cov(returns.T, dtype=np.float32), returns.mean(axis=0)
    x, v = im.Variable(30), cp.Variable(30)
    result = solved(-mean @ x, [im.quad_form(x, S) <= 0.1, im.sum(x) == 1, x >= 0])
    risk = cp.sum_squares((returns - mean) @ v) / 9
    assert result.fun == pytest.approx(by_cvxpy(-mean @ v, [risk <= 0.1, cp.sum(v) == 1, v >= 0]), rel=1e-5)


@pytest.mark.parametrize("bound", [1, 200, 1e6])
def test_wider_bounds_on_a_linear_programme(bound):
    rng = np.random.default_rng(0)
    A, b, c = rng.normal(size=(150, 100)), rng.uniform(size=150), rng.normal(size=100)
    x = im.Variable(100, bounds=[-bound, bound])
    assert solved(c @ x, [A @ x <= b]).fun == pytest.approx(linprog(c, A, b, bounds=(-bound, bound)).fun)


@pytest.mark.parametrize("size", [100, 500])
def test_a_heavy_trend_filter_of_third_order(size):
    t = np.linspace(-1, 1, size)
    y = np.sin(3 * t) + 0.1 * np.random.default_rng(0).normal(size=size)
    parabola, x = np.polyval(np.polyfit(t, y, 2), t), im.Variable(size)
    result = solved(im.sum_squares(x - y) + 1e6 * im.norm1(im.diff(x, 3)))
    # The parabola is the solution exactly if the multipliers that it needs are within the weight.
    if np.abs(2 * (y - parabola).cumsum().cumsum().cumsum()).max() <= 1e6:
        np.testing.assert_allclose(result.x, parabola, atol=1e-6)
    assert result.fun <= np.sum((y - parabola) ** 2) * (1 + 1e-5)


def test_a_matrix_inequality_in_many_unknowns():
    F = np.random.default_rng(0).normal(size=(41, 25, 25))
    F += F.transpose(0, 2, 1)

    def model(library):
        x, t = library.Variable(40), library.Variable()
        return t, [t * np.eye(25) - F[40] - sum(x[i] * F[i] for i in range(40)) >> 0]

    assert solved(*model(im)).fun == pytest.approx(by_cvxpy(*model(cp)), rel=1e-6)


@pytest.mark.parametrize("blur", [1.0, 0.02])
def test_entropic_transport_with_an_empty_bin(blur):
    rng = np.random.default_rng(0)
    cost, (a, b) = rng.uniform(size=(12, 12)), rng.dirichlet(np.ones(12), 2)
    a[0], a[1] = 0.0, a[0] + a[1]
    kernel, v = np.exp(-cost / blur), np.ones(12)
    for _ in range(5000):  # Sinkhorn's scaling
        u = a / (kernel @ v)
        v = b / (kernel.T @ u)
    X = im.Variable((12, 12))
    objective = im.sum(im.multiply(cost, X)) + blur * im.entropy(X)
    result = solved(objective, [im.sum(X, axis=1) == a, im.sum(X, axis=0) == b])
    np.testing.assert_allclose(result.x, u[:, None] * kernel * v, atol=1e-7)


def test_a_chemical_equilibrium():
    """Problem 112 of Hock and Schittkowski."""
    c = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    A = np.array(
        [[1, 2, 2, 0, 0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 2, 1, 1, 0, 0, 0], [0, 0, 1, 0, 0, 0, 1, 1, 2, 1]]
    )
    x, v = im.Variable(10), cp.Variable(10)
    result = solved(c @ x + im.entropy(x) - im.entropy(im.sum(x)), [A @ x == [2, 1, 1]])
    expected = by_cvxpy(c @ v + cp.sum(cp.rel_entr(v, cp.sum(v))), [A @ v == [2, 1, 1]])
    assert result.fun == pytest.approx(expected, rel=1e-7)


def small_norms(library, count):
    centres = np.random.default_rng(0).normal(size=(count, 2))
    P = library.Variable((count, 2))
    links = [library.norm2(P[i + 1] - P[i]) <= 0.5 for i in range(count - 1)]
    return library.sum_squares(P - centres), links


def small_matrices(library, count):
    F = np.random.default_rng(0).normal(size=(count, 2, 2))
    x = library.Variable(count + 1)
    pairs = enumerate(F + F.transpose(0, 2, 1))
    return library.sum_squares(x - 1), [
        np.eye(2) + x[i] * f + x[i + 1] * np.diag([1, -1]) >> 0 for i, f in pairs
    ]


def small_variables(library, count):
    costs = np.random.default_rng(0).normal(size=(count, 2, 2))
    blocks = [library.Variable((2, 2), symmetric=True) for _ in costs]
    objective = sum(library.trace(C @ X) for C, X in zip(costs, blocks, strict=True))
    return objective, [sum(map(library.trace, blocks)) == 1, *(X >> 0 for X in blocks)]


@pytest.mark.parametrize("model", [small_norms, small_matrices, small_variables])
def test_many_small_constraints_are_batched(model):
    problem = im.Problem(*model(im, 30))
    assert problem.solve().fun == pytest.approx(by_cvxpy(*model(cp, 30)), rel=1e-6)
    assert "h3:" not in str(problem.explain()) and str(problem.explain()).count("  g: ") <= 1


def test_entries_of_a_matrix_that_are_held_at_zero():
    """Lovász's number of the pentagon."""
    X, corners = im.Variable((5, 5), symmetric=True), np.arange(5)
    result = solved(-im.sum(X), [X >> 0, im.trace(X) == 1, X[corners, (corners + 1) % 5] == 0])
    assert result.fun == pytest.approx(-np.sqrt(5), rel=1e-8)


@pytest.mark.parametrize("least", [-10, 10, 20])
def test_the_entries_of_a_curved_set_may_differ_in_size(least):
    x, t = im.Variable(), im.Variable()
    assert solved(t, [im.exp(x) <= t, x >= least]).fun == pytest.approx(np.exp(least), rel=1e-6)


def test_a_simplex_in_uneven_units(rng):
    F, units = rng.normal(size=(40, 30)), 10 ** rng.uniform(-2, 2, 30)
    x, v = im.Variable(30, nonneg=True), cp.Variable(30, nonneg=True)
    result = solved(im.sum_squares(F * units @ x), [units @ x == 1])
    assert result.fun == pytest.approx(by_cvxpy(cp.sum_squares(F @ v), [cp.sum(v) == 1]), rel=1e-6)
