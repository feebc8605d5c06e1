"""Nonconvex penalties under any map, against enumeration, planted answers and difference quotients."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la

import irpnm_model as im
from benchmarks.penalties import CASES
from irpnm_backends.methods.majorisation import method, steps

rng = np.random.default_rng(0)
A, TRUTH = rng.standard_normal((20, 10)), np.repeat([2.0, 0.0, -1.0, 0.0], [3, 3, 2, 2])
B = A @ TRUTH + 0.1 * rng.standard_normal(20)


def misfit(A, b, zeros):
    """Of least squares, with these rows of a map held at zero."""
    free = A @ la.null_space(zeros) if len(zeros) else A
    return np.sum((b - free @ np.linalg.lstsq(free, b)[0]) ** 2)


def enumerated(A, b, W, counts, weight=0.0):
    supports = (list(kept) for count in counts for kept in itertools.combinations(range(len(W)), count))
    return min(misfit(A, b, np.delete(W, kept, 0)) + weight * len(kept) for kept in supports)


TERMS = {
    "lq": lambda x: im.lq(np.diff(x), 0.5),
    "capped": lambda x: im.capped_l1(np.diff(x), 0.5),
    "count of kinks": lambda x: im.norm0(np.diff(x, 2)),
    "two counts": lambda x: im.norm0(x) + im.norm0(np.diff(x)),
    "beside a nonsmooth loss": lambda x: im.norm1(A @ x - B) + im.lq(x, 0.7),
    "overlapping groups": lambda x: im.lq(
        im.group_norms(x, [range(4), range(3, 6), range(6, 10), [8, 9]]), 0.5
    ),
    "a cusp in a bowl": lambda x: np.sum(np.sqrt(abs(np.diff(x))) + np.diff(x) ** 2),
    "truncated squares": lambda x: np.minimum(np.diff(x) ** 2, 0.1).sum(),
    "a step": lambda x: im.penalty_atom(lambda u: np.where(u <= 0, 0, 1))(np.diff(x)),
    "two cusps": lambda x: im.penalty_atom(lambda u: np.sqrt(abs(u * u - 1)))(np.diff(x)),
    "l1 - l2": lambda x: 3 * (im.norm1(x) - im.norm2(x)),
    "l1 - l2, heavy": lambda x: 1e3 * (im.norm1(x) - im.norm2(x)),
    "l1 / l2": lambda x: 3 * im.norm1(x) / im.norm2(x),
    "a ratio of two maps": lambda x: im.norm1(np.diff(x)) / im.norm2(x),
    "trimmed lasso": lambda x: 30 * (im.norm1(x) - im.sum_largest(abs(x), 4)),
    "a maximum taken away": lambda x: -im.max(A @ x),
    "beside a nonlinear map": lambda x: im.sum_squares(np.exp(x / 3) - 1) + im.lq(np.diff(x), 0.5),
}


@pytest.mark.parametrize("name", TERMS)
def test_no_point_nearby_is_lower(name):
    def objective(x):
        return im.sum_squares(A @ x - B) + TERMS[name](x)

    x = im.Variable(10)
    stated = objective(x)
    result = im.minimize(stated)
    assert result.status == "stationary" and stated.value == pytest.approx(result.fun, rel=1e-7)
    # Moves of whole runs of entries keep most zeros, so they also try the directions in which it is smooth.
    for first, last in itertools.combinations(range(11), 2):
        for sign in 1, -1:
            x.value = result.x + sign * 1e-5 * ((np.arange(10) >= first) & (np.arange(10) < last))
            assert stated.value >= result.fun - 1e-7


def test_a_tie_in_the_subtracted_term_is_no_stationary_point():
    x = im.Variable(5)
    assert np.abs(im.minimize(im.sum_squares(x) - im.norm1(x)).x) == pytest.approx(0.5)


@pytest.mark.parametrize("penalty", [im.norm0, lambda x: im.lq(x, 0.5), lambda x: im.norm1(x) / im.norm2(x)])
def test_recovery_from_equalities(penalty):
    x = im.Variable(10)
    result = im.minimize(penalty(x), [A[:8] @ x == A[:8] @ TRUTH])
    assert result.success and result.x == pytest.approx(TRUTH, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_potts_model_finds_the_regions_in_any_units(unit):
    regions = np.kron([[0.0, 1.0], [2.0, 0.5]], np.ones((6, 6)))
    image, X = unit * (regions + 0.05 * rng.standard_normal((12, 12))), im.Variable((12, 12))
    result = im.minimize(
        im.sum_squares(X - image) + 0.05 * unit**2 * im.norm0(im.finite_difference((12, 12)) @ X)
    )
    means = np.kron(image.reshape(2, 6, 2, 6).mean((1, 3)), np.ones((6, 6)))
    assert result.success and result.x == pytest.approx(means) and np.unique(result.x).size == 4


@pytest.mark.parametrize("seed", range(3))
def test_counts_under_a_dense_map_against_enumeration(seed):
    random = np.random.default_rng(seed)
    W, b, x = random.standard_normal((9, 10)), 2 * random.standard_normal(20), im.Variable(10)
    result = im.minimize(im.sum_squares(A @ x - b), [im.norm0(W @ x) <= 3])
    assert np.count_nonzero(np.abs(W @ result.x) > 1e-13) == 3
    assert result.success and result.fun <= 1.03 * enumerated(A, b, W, [3])
    result = im.minimize(im.sum_squares(A @ x - b) + 2 * im.norm0(W @ x))
    assert result.success and result.fun <= 1.03 * enumerated(A, b, W, range(10), 2)


def test_a_portfolio_with_a_return_target_and_its_duals():
    random = np.random.default_rng(1)
    F, returns = 0.1 * random.standard_normal((7, 3)) + 0.05, random.uniform(0.02, 0.15, 7)
    S, x, twin, held = F @ F.T + 0.01 * np.eye(7), im.Variable(7), cp.Variable(7), cp.Parameter(7)
    ours = [im.sum(x) == 1, returns @ x >= 0.11]
    result = im.minimize(im.quad_form(x, S), [*ours, x >= 0, im.norm0(x) <= 2])
    theirs = [cp.sum(twin) == 1, returns @ twin >= 0.11]
    convex, risks = cp.Problem(cp.Minimize(cp.quad_form(twin, S)), [*theirs, twin >= 0, twin <= held]), []
    for support in [*itertools.combinations(range(7), 2), np.flatnonzero(result.x)]:
        held.value = 2.0 * np.isin(range(7), support)
        risks.append(convex.solve("CLARABEL"))
    assert result.success and np.count_nonzero(result.x) == 2
    assert result.fun == pytest.approx(min(risks), rel=1e-5)
    assert [c.dual_value for c in ours] == pytest.approx([c.dual_value for c in theirs], abs=1e-5)


def test_a_budget_with_room_takes_what_gains():
    x = im.Variable(10)
    result = im.minimize(im.sum_squares(A @ x - B), [im.norm0(np.diff(x, 2)) <= 8], x0=np.zeros(10))
    assert result.success and result.fun == pytest.approx(misfit(A, B, []))


def test_a_hankel_matrix_of_low_rank():
    t = np.arange(19)
    clean, x = np.cos(0.5 * t) * 0.95**t, im.Variable(19)
    y, hankel = clean + 0.03 * rng.standard_normal(19), np.add.outer(range(10), range(10))
    result = im.minimize(im.sum_squares(x - y), [im.rank(x[hankel]) <= 2])
    assert result.success and np.linalg.matrix_rank(result.x[hankel]) == 2
    assert result.fun <= np.sum((clean - y) ** 2)


def test_a_correlation_matrix_of_low_rank():
    C, X = np.corrcoef(A[:, :5].T), im.Variable((5, 5), symmetric=True)
    result = im.minimize(im.sum_squares(X - C), [im.rank(X) <= 2, X >> 0, np.diag(X) == 1])
    assert result.success and np.linalg.matrix_rank(result.x) == 2 and np.diag(result.x) == pytest.approx(1)


def test_constraints_that_conflict_are_proved_to_and_a_hopeless_budget_is_not():
    x = im.Variable(4)
    with pytest.warns(im.ConvergenceWarning):
        conflict = im.minimize(im.lq(np.diff(x), 0.5), [x >= 0, A[0, :4] ** 2 @ x <= -1])
        hopeless = im.minimize(im.sum_squares(x), [im.norm0(x) <= 1, A[:2, :4] @ x == [1, 5]])
    assert (conflict.status, hopeless.status) == ("infeasible", "stalled") and "norm0" in hopeless.message


def test_it_works_with_parameters_starts_pickles_and_reports():
    x, weight = im.Variable(10), im.Parameter(value=1e3)
    problem = im.Problem(im.sum_squares(A @ x - B) + weight * im.lq(np.diff(x), 0.5), [x >= -0.5])
    assert np.ptp(problem.solve().x) == 0
    weight.value = 0.5
    result = problem.solve()
    assert np.count_nonzero(np.diff(result.x)) >= 3
    assert pickle.loads(pickle.dumps(problem)).solve(starts=3).fun <= result.fun + 1e-8
    assert "majorant" in str(problem.explain()) and "majorant" in problem.check().theorem
    with pytest.raises(im.ModelError, match="default backend"):
        problem.solve(backend="fista")


@pytest.mark.parametrize("penalty", [im.norm0, lambda x: im.lq(np.diff(x), 0.5)])
def test_beside_a_nonconvex_constraint(penalty):
    x = im.Variable(10)
    result = im.minimize(im.sum_squares(A @ x - B) + penalty(x), [im.sum_squares(x) == 16])
    assert result.success and result.x @ result.x == pytest.approx(16)
    assert penalty(result.x).value <= 1.1 * penalty(TRUTH).value


def test_a_ratio_takes_a_parameter_for_its_weight():
    x, weight = im.Variable(10), im.Parameter(nonneg=True, value=3.0)
    funs = [im.minimize(im.sum_squares(A @ x - B) + w * im.norm1(x) / im.norm2(x)).fun for w in (weight, 3)]
    assert funs[0] == pytest.approx(funs[1])


def test_an_unbounded_difference_stops_soon():
    x = im.Variable(10)
    with pytest.warns(im.ConvergenceWarning, match="no minimiser"):
        assert im.minimize(im.logistic_loss(A @ x, rng.normal(0, 9, 20) < B) - 50 * im.norm1(x)).nit < 5


@pytest.mark.parametrize("seed", range(3))
def test_best_subsets_are_no_worse_than_forward_selection(seed):
    case, x = CASES["best_subset"](np.random.default_rng(seed)), im.Variable(600)
    assert (
        im.minimize(case.objective(x), case.constraints(x)).fun <= case.objective(case.loop()).value + 1e-12
    )


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


def test_rough_steps_spare_the_solves_and_a_budget_that_hardly_binds_is_soon_left(monkeypatch):
    case, x = CASES["hankel"](np.random.default_rng(0)), im.Variable(79)
    solves = counted(monkeypatch, steps.Stepper, "step")
    result = im.minimize(case.objective(x), case.constraints(x))
    assert result.success and not solves
    assert sum(entry["move"] == "continuation" for entry in result.history) <= 14


def test_extrapolation_shortens_a_slow_descent(monkeypatch):
    def steps_taken():
        x = im.Variable(10)
        return im.minimize(im.sum_squares(A @ x - B) + 60 * im.norm1(x) / im.norm2(x) - 40 * im.norm2(x)).nit

    extrapolated = steps_taken()
    monkeypatch.setattr(method.Anderson, "extrapolated", lambda self, parts: parts)
    assert extrapolated < 0.8 * steps_taken()


@pytest.mark.parametrize("kind", ["symmetric", "PSD"])
def test_a_count_of_one_triangle_of_a_symmetric_matrix(kind):
    S, P = np.cov(A.T[:8]), im.Variable((8, 8), **{kind: True})
    result = im.minimize(-im.log_det(P) + im.trace(S @ P), [im.norm0(P[np.triu_indices(8, 1)]) <= 4])
    assert result.success and np.count_nonzero(result.x) == 8 + 2 * 4
    np.testing.assert_allclose(np.linalg.inv(result.x)[result.x != 0], S[result.x != 0], atol=1e-7)


def test_a_rank_beside_a_count_of_rows(monkeypatch):
    r, X = np.random.default_rng(1), im.Variable((30, 5))
    A = r.normal(size=(80, 30))
    Y = A[:, :3] @ r.normal(size=(3, 5)) + 0.1 * r.normal(size=(80, 5))
    solves = counted(monkeypatch, steps.Stepper, "step")
    result = im.minimize(im.sum_squares(A @ X - Y), [im.rank(X) <= 2, im.norm0(im.norm(X, 2, axis=1)) <= 3])
    fitted = A[:, :3] @ np.linalg.lstsq(A[:, :3], Y)[0]  # reduced-rank regression on the planted rows
    least = np.sum((Y - fitted) ** 2) + la.svdvals(fitted)[2] ** 2
    assert result.success and result.fun == pytest.approx(least) and len(solves) < 15


@pytest.mark.parametrize("first", [1, 3], ids=["both are full", "one has room"])
def test_two_budgets_on_the_same_entries(first):
    x, b = im.Variable(10), A[:, [1, 7, 8]] @ [2.0, -1.0, 1.5] + 0.1 * B / np.std(B)
    constraints = [im.norm0(x[:5]) <= first, im.norm0(x) <= 3, im.sum(x) == 2.5]
    result, w = im.minimize(im.sum_squares(A @ x - b), constraints), cp.Variable(3)
    least = cp.Problem(cp.Minimize(cp.sum_squares(A[:, [1, 7, 8]] @ w - b)), [cp.sum(w) == 2.5]).solve()
    assert result.success and result.fun == pytest.approx(least)


def test_an_exact_fit_of_low_rank_under_bounds():
    r, X = np.random.default_rng(2), im.Variable((12, 10))
    M, seen = r.random((12, 2)) @ r.random((2, 10)), r.random(X.shape) < 0.8
    result = im.minimize(im.sum_squares(X[seen] - M[seen]), [im.rank(X) <= 2, X >= 0])
    assert result.success
    np.testing.assert_allclose(result.x, M, atol=1e-9)


def test_a_price_on_rank_falls_to_what_it_needs(monkeypatch):
    r, X = np.random.default_rng(0), im.Variable((30, 24))
    M = r.normal(size=(30, 2)) @ r.normal(size=(2, 24))
    spoiled, stages = M + 5 * (r.random(M.shape) < 0.05), counted(monkeypatch, steps.Stepper, "stage")

    def work():
        stages.clear()
        np.testing.assert_allclose(im.minimize(im.norm1(X - spoiled), [im.rank(X) <= 2]).x, M, atol=1e-7)
        return len(stages)

    eased = work()
    monkeypatch.setattr(method, "_eased", lambda stepper, state: state)
    assert work() > 1.1 * eased


def test_a_path_of_budgets_from_none(monkeypatch):
    x, k = im.Variable(10), im.Parameter(value=0.0)
    problem = im.Problem(im.norm1(A @ x - B), [im.norm0(im.diff(x, 2)) <= k])
    widths, step = [], steps.Stepper.step
    monkeypatch.setattr(
        steps.Stepper,
        "step",
        lambda self, state, *a, **k: widths.append(state.softenings[0].width) or step(self, state, *a, **k),
    )
    results = problem.path(k, [0, 2, 4])
    assert all(result.success for result in results) and min(widths) > 1e-12
    assert results[0].fun > results[1].fun > results[2].fun


def test_one_budget_for_the_edges_along_both_axes():
    blocks, X = np.kron([[0.0, 1.0], [2.0, 0.5]], np.ones((4, 4))), im.Variable((8, 8))
    photo = blocks + 0.05 * np.random.default_rng(0).normal(size=X.shape)
    edges = im.norm0(im.diff(X, axis=0)) + im.norm0(im.diff(X, axis=1))
    result = im.minimize(im.sum_squares(X - photo), [edges <= 16])
    means = photo.reshape(2, 4, 2, 4).mean(axis=(1, 3))
    assert result.success
    np.testing.assert_allclose(result.x, np.kron(means, np.ones((4, 4))), atol=1e-8)


@pytest.mark.parametrize("lengths", [lambda a, b: np.hypot(a, b), lambda a, b: np.sqrt(a**2 + b**2)])
def test_anisotropic_less_isotropic_variation_in_any_spelling(lengths):
    X, lam = im.Variable((12, 12)), im.Parameter(value=0.1, nonneg=True)
    photo = np.triu(np.ones(X.shape)) + 0.1 * np.random.default_rng(0).normal(size=X.shape)
    a, b = X[1:, :-1] - X[:-1, :-1], X[:-1, 1:] - X[:-1, :-1]
    pairs = im.group_norm(im.hstack([a.ravel(), b.ravel()]), np.tile(np.arange(a.size), 2))
    first, second = (
        im.minimize(im.sum_squares(X - photo) + lam * (im.norm1(a) + im.norm1(b) - 0.5 * isotropic))
        for isotropic in (np.sum(lengths(a, b)), pairs)
    )
    assert first.success and second.success and first.fun == pytest.approx(second.fun, rel=1e-3)
