"""Certificates, checked from the data with NumPy alone; and no verdict where there is no proof."""

import clarabel
import numpy as np
import pytest
import scipy.optimize

import irpnm_model as im
from benchmarks import planted

pytestmark = pytest.mark.filterwarnings("ignore::irpnm_model.ConvergenceWarning")


def proved(status, objective, constraints=()):
    result = im.minimize(objective, list(constraints), time_limit=20)
    assert result.status == status, result.message
    return result


def least_eigenvalue(matrix):
    return np.linalg.eigvalsh(matrix + matrix.T)[0] / np.abs(matrix).max()


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_small_contradiction_beside_a_large_bound(nonneg):
    A, b = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, -1]]), np.array([0, -0.01, -1e7])
    x = im.Variable(3, nonneg=nonneg)
    certificate = proved("infeasible", im.sum(x), [rows := A @ x <= b]).certificate
    y = certificate[rows]
    assert y.min() >= 0 and b @ y < 0 and certificate[x].max() <= 0 and certificate.conflict == [rows]
    np.testing.assert_allclose(A.T @ y + certificate[x], 0, atol=1e-12 * y.max())


def test_a_small_contradiction_in_a_large_model(rng):
    x = im.Variable(4200)
    rows = im.hstack([x[0] - x[1], x[1] - x[0], -x[2] - x[3]]) <= [0, -0.01, -1e7]
    result = proved("infeasible", im.sum_squares(x - 1), [rows, im.norm2(x[4:] + x[3:-1]) <= 10])
    np.testing.assert_allclose(result.certificate[rows] / result.certificate[rows][0], [1, 1, 0], atol=1e-9)


def test_a_pole():
    x = im.Variable()
    result = proved("unbounded", -im.log_barrier(x - 2) + im.sum_squares(x - 0.7))
    assert result.x > 2 and result.x + result.certificate[x] == pytest.approx(2, abs=1e-14)


# The later seeds once gave false verdicts: far points that seemed feasible, and a contradiction of rounding.
@pytest.mark.parametrize("seeds", [range(50), range(50, 100), [154, 231, 874]])
def test_planted_answers(seeds):
    judgements = [planted.trial(seed)[1] for seed in seeds]
    assert "false" not in judgements and judgements.count("unfinished") <= len(seeds) // 50


@pytest.mark.parametrize("seed", [7604, 8657])
def test_a_point_that_has_run_off_along_a_flat_direction_is_not_optimal(seed):
    assert planted.trial(seed)[1] != "false"


def signed_rows(known):
    """G and h with Gx ≤ h."""
    rows = np.vstack([known.A, np.eye(known.q.size)])
    G, h = np.vstack([rows, -rows]), np.concatenate([known.high, known.most, -known.low, -known.least])
    return G[np.isfinite(h)], h[np.isfinite(h)]


@pytest.mark.parametrize("seed", [seed for seed in range(1000, 1024) if seed % 3])
def test_certificates_of_badly_scaled_programmes(seed):
    known = planted.generate(seed)
    known = planted.rescaled(known, *planted.units(seed, known))
    (G, h), x = signed_rows(known), im.Variable(known.q.size)
    result = proved(known.status, im.quad_form(x, known.P) / 2 + known.q @ x, [rows := G @ x <= h])
    if known.status == "infeasible":
        y = result.certificate[rows]
        assert y.min() >= 0 and h @ y < 0 and np.all(np.abs(y @ G) <= 1e-12 * (y @ np.abs(G)))
        return
    d = result.certificate[x]
    assert np.all(G @ result.x - h <= 1e-8 * (np.abs(G) @ np.abs(result.x) + np.abs(h)) + 1e-12)
    assert known.q @ d < 0 and np.all(G @ d <= 1e-12 * (np.abs(G) @ np.abs(d)))
    assert np.all(np.abs(known.P @ d) <= 1e-12 * (np.abs(known.P) @ np.abs(d)))


@pytest.mark.parametrize("seed", range(3))
def test_an_unstable_system_has_no_lyapunov_function(seed):
    A = np.random.default_rng(seed).normal(size=(5, 5)) + 0.3 * np.eye(5)
    assert np.linalg.eigvals(A).real.max() > 0
    P = im.Variable((5, 5), symmetric=True)
    constraints = [P >> np.eye(5), -(A.T @ P + P @ A) >> 0]
    certificate = proved("infeasible", im.trace(P), constraints).certificate
    S, Z = (certificate[constraint] for constraint in constraints)
    assert min(least_eigenvalue(S), least_eigenvalue(Z)) > -1e-12 and np.trace(S) > 0
    np.testing.assert_allclose(A @ Z + Z @ A.T, S, atol=1e-9 * np.abs(S).max())


def test_correlations_that_no_matrix_has():
    X = im.Variable((5, 5), symmetric=True)
    constraints = [X >> 0, im.diag(X) == 1, X[0, 1] == 0.9, X[1, 2] == 0.9, X[0, 2] <= 0.1]
    Z = proved("infeasible", im.trace(X), constraints).certificate[constraints[0]]
    wanted = np.eye(5)
    wanted[[0, 1, 0], [1, 2, 2]] = 2 * np.array([0.9, 0.9, 0.1])
    assert least_eigenvalue(Z) > -1e-12 and np.sum(Z * wanted) < 0 and not Z[:3, 3:].any()


def test_an_unbounded_semidefinite_programme(rng):
    C, X = rng.normal(size=(5, 5)), im.Variable((5, 5), symmetric=True)
    result = proved("unbounded", im.trace(C @ X), [X >> 0, X[0, 0] == 1])
    D = result.certificate[X]
    assert least_eigenvalue(result.x) > -1e-8 and result.x[0, 0] == pytest.approx(1)
    assert least_eigenvalue(D) > -1e-12 and D[0, 0] == 0 and np.trace(C @ D) < 0


def test_an_infeasible_geometric_programme(rng):
    A, b, x = rng.normal(size=(3, 5, 3)), rng.normal(size=(3, 5)), im.Variable(3)
    constraints = [im.logsumexp(A[i] @ x + b[i]) <= 0 for i in range(3)]
    certificate = proved("infeasible", im.sum(x), constraints).certificate
    y = np.array([certificate[constraint] for constraint in constraints])
    least = scipy.optimize.minimize(lambda v: y @ scipy.special.logsumexp(A @ v + b, axis=1), np.zeros(3))
    assert y.min() >= 0 and least.fun > 0


def test_a_nested_constraint_is_named_in_the_conflict():
    x = im.Variable(2)
    nested, far, idle = im.exp(x[0]) + im.norm2(x) <= 2, x[1] >= 3, x[0] <= 5
    certificate = proved("infeasible", im.sum(x), [nested, far, idle]).certificate
    assert 0 < certificate[far] <= certificate[nested] * (1 + 1e-9)


x, t = im.Variable(), im.Variable()
WITHOUT_PROOF = {
    "a huge exponential": (t, [im.exp(x) <= t, x >= 30], "infeasible"),
    "a huge square": (t, [im.square(x) <= t, x >= 1e7], "infeasible"),
    "a rising logarithm": (-x, [im.exp(x) <= t], "optimal"),
    "a rising root": (-x, [im.square(x) <= t], "optimal"),
}


@pytest.mark.parametrize("name", WITHOUT_PROOF)
def test_no_verdict_without_a_proof(name):
    *model, false = WITHOUT_PROOF[name]
    assert im.minimize(*model, time_limit=0.4).status != false


def test_every_library_is_told_the_time_that_is_left(monkeypatch, rng):
    limits, linprog, solver = {"HiGHS": [], "Clarabel": []}, scipy.optimize.linprog, clarabel.DefaultSolver

    def by_highs(*arguments, options, **others):
        limits["HiGHS"].append(options["time_limit"])
        return linprog(*arguments, options=options, **others)

    def by_clarabel(*arguments):
        limits["Clarabel"].append(arguments[-1].time_limit)
        return solver(*arguments)

    monkeypatch.setattr(scipy.optimize, "linprog", by_highs)
    monkeypatch.setattr(clarabel, "DefaultSolver", by_clarabel)
    A, w = rng.normal(size=(100, 40)), im.Variable(40)
    A[:, 0] = np.arange(100) < 4
    im.minimize(im.logistic_loss(A[:, :4] @ w[:4], (rng.random(100) < 0.5) | (A[:, 0] > 0)), time_limit=15)
    im.minimize(im.sum(w), [A @ w <= 1], time_limit=15)
    im.minimize(im.sum(w), [im.norm2(A @ w) <= 1], time_limit=15)
    assert all(0 < max(seconds) < 15 for seconds in limits.values())
