"""Whole solves with penalties that are not weakly convex, against enumeration and planted answers."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import special

import irpnm_model as im
from benchmarks.headline_problems import photograph


def planted(seed, rows=40, columns=80, count=6):
    rng = np.random.default_rng(seed)
    A, truth = rng.standard_normal((rows, columns)), np.zeros(columns)
    truth[rng.choice(columns, count, replace=False)] = rng.choice([-1, 1], count) * rng.uniform(1, 2, count)
    return A, truth, rng


def misfits(A, b, size):
    supports = map(list, itertools.combinations(range(A.shape[1]), size))
    return [np.sum((A[:, s] @ np.linalg.lstsq(A[:, s], b)[0] - b) ** 2) for s in supports]


@pytest.mark.parametrize("seed", range(5))
def test_small_correlated_problems_reach_the_best_subset(seed):
    A, truth, rng = planted(seed, 20, 9, 3)
    A = (A + 1.5 * A[:, :1]) * 10.0 ** rng.integers(-3, 4, 9)
    b, x = A @ (truth / A.std(axis=0)) + rng.standard_normal(20), im.Variable(9)
    best = [b @ b, *(min(misfits(A, b, size)) for size in range(1, 6))]
    fit = im.sum_squares(A @ x - b)
    assert im.minimize(fit, [im.norm0(x) <= 3]).fun == pytest.approx(best[3])
    assert im.minimize(fit + 5 * im.norm0(x)).fun == pytest.approx(min(best + 5 * np.arange(6)))


LOSSES = {
    "squares": (lambda z, b: im.sum_squares(z - b), lambda z, b: 2 * (z - b), 2),
    "huber": (lambda z, b: im.huber(z - b), lambda z, b: 2 * (z - b).clip(-1, 1), 2),
    "studentt": (lambda z, b: im.studentt(z - b), lambda z, b: 2 * (z - b) / (1 + (z - b) ** 2), 2),
    "logistic": (lambda z, b: im.logistic_loss(z, b > 0), lambda z, b: special.expit(z) - (b > 0), 0.25),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", [im.norm0, lambda x: im.lq(x, 0.5), lambda x: im.capped_l1(x, 0.4)])
def test_success_is_a_fixed_point_at_a_step_that_is_not_tiny(loss, penalty):
    (A, truth, rng), (atom, slope, curvature), x = planted(1, 120), LOSSES[loss], im.Variable(80)
    b = A @ truth + rng.standard_t(2, 120)
    result = im.minimize(atom(A @ x, b) + 4 * penalty(x))
    assert result.status == "stationary" and result.x.any() and f"{result.step:.6g}" in result.message
    assert result.step >= 1 / (curvature * np.linalg.norm(A, 2) ** 2)
    v = result.x - result.step * A.T @ slope(A @ result.x, b)
    np.testing.assert_allclose(penalty(x).function().prox(v, 4 * result.step), result.x, atol=1e-8)


def test_a_given_start_is_descended_from():
    (A, truth, rng), x = planted(2), im.Variable(80)
    objective, start = im.sum_squares(A @ x - A @ truth) + im.lq(x, 0.5), rng.standard_normal(80)
    result = im.minimize(objective, x0=start)
    assert result.history[0].fun == pytest.approx(
        np.sum((A @ (start - truth)) ** 2) + np.sum(abs(start) ** 0.5)
    )
    assert result.success and np.all(np.diff(result.history["fun"]) <= 1e-12)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.linalg.aslinearoperator])
def test_recovery_with_an_intercept_and_signs(kind):
    A, truth, _ = planted(3, 100, 300, 10)
    x, c, truth = im.Variable(300), im.Variable(), abs(truth)
    z = (im.linear_map(kind(A)) @ x) + c - (A @ truth + 3)
    result = im.minimize(im.sum_squares(z), [im.norm0(x) <= 10, x >= 0])
    assert result.status == "stationary"
    np.testing.assert_allclose(result[x], truth, atol=1e-8)


def test_bounds_have_their_multipliers():
    x, b = im.Variable(4), np.array([4.0, 0.1, -3.0, 1.5])
    upper, lower = x <= 2, x >= 0
    im.minimize(im.sum_squares(x - b) + im.lq(x, 0.5), [upper, lower])
    assert x.value[:3] == pytest.approx([2, 0, 0])
    assert upper.dual_value == pytest.approx([4 - 0.5 / 2**0.5, 0, 0, 0])
    assert lower.dual_value == pytest.approx([0, 0, 6, 0])


@pytest.mark.filterwarnings("ignore::irpnm_model.ConvergenceWarning")
def test_bounds_that_force_too_many_nonzeros_are_infeasible():
    x = im.Variable(3)
    assert im.minimize(im.sum_squares(x), [x[:2] >= 1, im.norm0(x) <= 1]).status == "infeasible"


def test_an_orthogonal_map_counts_coefficients_not_their_rounding():
    A, truth, _ = planted(4, 50, 128)
    W, x = im.dct(128), im.Variable(128)
    signal = W.T @ truth
    result = im.minimize(im.sum_squares(A @ x - A @ signal) + 0.5 * im.norm0(W @ x))
    assert result.status == "stationary" and result.fun == pytest.approx(0.5 * 6)
    np.testing.assert_allclose(result.x, signal, atol=1e-8)


def test_jumps_are_found_through_a_blur_and_along_an_axis():
    steps, x, X = np.repeat([0.0, 2.0, -1.0, 1.0], 12), im.Variable(48), im.Variable((48, 2))
    blur = im.gaussian_blur(48, 1.5, 7)
    result = im.minimize(im.sum_squares(blur @ x - blur @ steps) + 0.05 * im.norm0(im.diff(x)))
    np.testing.assert_allclose(result.x, steps, atol=1e-7)
    both = np.column_stack([steps, np.roll(steps, 5)])
    noisy = both + 0.05 * np.random.default_rng(0).standard_normal(both.shape)
    result = im.minimize(im.huber(X - noisy), [im.norm0(im.diff(X, axis=0)) <= 7])
    np.testing.assert_array_equal(np.diff(result.x, axis=0) != 0, np.diff(both, axis=0) != 0)


@pytest.mark.parametrize("bounded", [True, False])
def test_a_matrix_is_completed_without_a_full_svd(bounded, monkeypatch):
    rng, X = np.random.default_rng(0), im.Variable((120, 100))
    truth = rng.standard_normal((120, 3)) * [10, 3, 1] @ rng.standard_normal((3, 100))
    seen, svd = rng.random(truth.shape) < 0.3, np.linalg.svd
    monkeypatch.setattr(
        np.linalg, "svd", lambda M, **options: svd(M, **options) if min(M.shape) < 50 else None
    )
    fit = im.sum_squares(X[seen] - truth[seen])
    result = im.minimize(fit, [im.rank(X) <= 3]) if bounded else im.minimize(fit + 100 * im.rank(X))
    assert result.status == "stationary"
    np.testing.assert_allclose(result.x, truth, atol=1e-7)


def test_paths_over_a_weight_and_over_a_budget():
    (A, truth, rng), x, level = planted(5), im.Variable(80), im.Parameter(nonneg=True)
    fit = im.sum_squares(A @ x - A @ truth - 0.1 * rng.standard_normal(40))
    path = im.Problem(fit + level * im.norm0(x)).path(level)
    assert all(point.success for point in path) and not path[0].x.any()
    assert any(np.array_equal(point.x != 0, truth != 0) for point in path)
    problem = pickle.loads(pickle.dumps(im.Problem(fit, [im.norm0(x) <= level])))
    path = problem.path(problem.parameters[0], [0, 2, 6, 4])
    assert [np.count_nonzero(point.x) for point in path] == [0, 2, 6, 4]


def test_the_estimators_take_them():
    from irpnm_model.estimators import SparseRegressor

    A, truth, _ = planted(6)
    for penalty, constants in ("l0", None), ("lq", {"q": 0.5}), ("capped_l1", {"c": 0.2}):
        model = SparseRegressor(penalty=penalty, alpha=0.05, penalty_params=constants).fit(A, A @ truth + 1)
        assert np.array_equal(model.coef_ != 0, truth != 0)


def test_check_says_what_is_guaranteed_instead():
    x = im.Variable(3)
    problem = im.Problem(im.sum_squares(x - 1) + im.norm0(x))
    report = problem.check()
    assert report.clauses[1].status == "violated" and "fixed point" in report.theorem
    assert "not weakly convex" in str(problem.explain())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: (0, [im.norm0(x, weights=[1, 2, 3, 4]) <= 3]), "knapsack"),
        (lambda x: (0, [im.lq(x, 0.5) <= 1]), "convex"),
        (lambda x: (0, [im.norm0(x) >= 1]), "convex"),
        (lambda x: (im.lq(x, 1.0), []), r"q must be in \(0, 1\)"),
        (lambda x: (im.rank(x), []), "needs a matrix"),
    ],
)
def test_refusals_give_a_way_out(model, message):
    x = im.Variable(4)
    with pytest.raises(im.ModelError, match=message):
        term, constraints = model(x)
        im.minimize(im.sum_squares(x - 1) + term, constraints)


@pytest.mark.parametrize("low", [0.0, -0.3, -np.inf])
def test_a_sparse_portfolio_matches_every_support(low):
    target, x = np.random.default_rng(0).standard_normal(5), im.Variable(5)
    allowed = [im.sum(x) == 1, *([x >= low, x <= 0.7] if np.isfinite(low) else [])]
    fit = im.sum_squares(x - target)
    each = [
        im.minimize(fit, [*allowed, x[list(out)] == 0]).fun for out in itertools.combinations(range(5), 2)
    ]
    assert im.minimize(fit, [*allowed, im.norm0(x) <= 3]).fun == pytest.approx(min(each))


def test_a_low_rank_may_be_semidefinite():
    X = im.Variable((3, 3), PSD=True)
    result = im.minimize(im.sum_squares(X - np.diag([2.0, -5.0, 1.0])), [im.rank(X) <= 1])
    np.testing.assert_allclose(result.x, np.diag([2.0, 0, 0]), atol=1e-12)


@pytest.mark.filterwarnings("ignore::irpnm_model.ConvergenceWarning")
def test_a_linear_objective_does_not_pass_at_an_arbitrary_step():
    x = im.Variable(3)
    objective = np.array([-2, 1, 3.0]) @ x + 1500 * im.norm0(x)
    assert im.minimize(objective, [x >= -1e3, x <= 1e3]).x == pytest.approx([1e3, 0, -1e3])
    assert im.minimize(objective).status == "unbounded"


def test_finite_difference_counts_the_jumps_that_diff_does():
    b, x = np.random.default_rng(0).standard_normal(30).cumsum(), im.Variable(30)
    plain, mapped = (
        im.minimize(im.sum_squares(x - b) + 2 * im.norm0(jumps))
        for jumps in (im.diff(x), im.finite_difference(30) @ x)
    )
    np.testing.assert_allclose(mapped.x, plain.x)


@pytest.mark.parametrize("ball", [im.norm2, im.sum_squares])
def test_a_sparse_principal_component_matches_every_support(ball):
    A, x = np.random.default_rng(0).standard_normal((30, 8)), im.Variable(8)
    A[:, [1, 4, 6]] += A[:, [1]]
    best = max(np.linalg.norm(A[:, list(s)], 2) ** 2 for s in itertools.combinations(range(8), 3))
    result = im.maximize(im.sum_squares(A @ x), [im.norm0(x) <= 3, ball(x) <= 1])
    assert result.status == "stationary" and result.fun == pytest.approx(best)


def test_missing_samples_do_not_hold_jumps_back():
    rng, x = np.random.default_rng(0), im.Variable(200)
    b, seen = np.repeat(rng.standard_normal(10), 20) + 0.3 * rng.standard_normal(200), rng.random(200) < 0.5
    z = im.Variable(int(seen.sum()))
    gaps = im.minimize(im.sum_squares(x[seen] - b[seen]) + im.norm0(im.diff(x)))
    closed = im.minimize(im.sum_squares(z - b[seen]) + im.norm0(im.diff(z)))
    assert gaps.success and gaps.fun == pytest.approx(closed.fun)


@pytest.mark.parametrize("name", ["sym2", "sym3", "sym5", "sym20"])
@pytest.mark.parametrize("shape", [256, (32, 32)])
def test_hard_thresholding_under_a_wavelet_with_rounded_filters(name, shape):
    y = np.random.default_rng(0).standard_normal(shape)
    x, W = im.Variable(shape), im.wavelet(shape, name, 3)
    result = im.minimize(im.sum_squares(x - y) + im.norm0(W @ x))
    assert result.success
    assert result.fun == pytest.approx(np.minimum((W @ y) ** 2, 1).sum(), rel=1e-8)


def test_newton_steps_leave_the_saddles_of_an_inpainting_path():
    r, X = np.random.default_rng(5), im.Variable((64, 64))
    photo = photograph("camera", 64) + 0.05 * r.normal(size=X.shape)
    seen, lam = r.random(X.shape) < 0.6, im.Parameter(nonneg=True, value=0.05)
    coefficients = im.wavelet(X.shape, "haar", 3) @ X
    problem = im.Problem(im.sum_squares(X[seen] - photo[seen]) + lam * im.lq(coefficients, 0.5))
    results = problem.path(lam, [0.05, 0.02, 0.01])
    assert all(result.success for result in results) and sum(result.nit for result in results) < 300
