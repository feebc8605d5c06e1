"""A verdict holds for the model as it was written, in whatever form it was solved."""

import numpy as np
import pytest
from scipy import optimize

import irpnm_model as im
from benchmarks.generated.recipes import generate
from benchmarks.generated.trial import trial

pytestmark = pytest.mark.filterwarnings("ignore::irpnm_model.ConvergenceWarning")


@pytest.mark.parametrize("weight", [1e9, 1e13])
def test_a_stiff_term_beside_a_nonlinear_fit_and_a_kink(weight):
    t, x = np.array([0.5, 1.0, 2.0]), im.Variable(3)

    def soft(x):
        return np.sum((np.sin(x * t) - 0.4) ** 2) + 0.2 * np.sum(np.abs(x[:2] - x[2] / 2 - 1))

    result = im.minimize(soft(x) + weight * im.sum_squares(im.diff(x)), x0=[3.0, -1.0, 0.5])
    level = result.x[0]
    least = optimize.minimize_scalar(lambda c: soft(np.full(3, c)), bounds=(level - 0.1, level + 0.1)).fun
    assert result.success and result.fun == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("weight", [1e12, 1e13])
def test_a_stiff_form_that_still_curves_is_not_unbounded(weight, rng):
    D, x = np.diff(np.eye(30), 2, axis=0), im.Variable(30)
    objective = im.quad_form(x, np.eye(30) + weight * D.T @ D) - 2 * (5 + rng.normal(size=30)) @ x
    assert im.minimize(objective, time_limit=2).status != "unbounded"


@pytest.mark.parametrize("loss", [im.logistic_loss, im.squared_hinge])
@pytest.mark.parametrize("size", [1e10, 1e15, 1e20])
def test_a_huge_row_that_is_easily_classified_changes_nothing(loss, size, rng):
    A, x = rng.normal(size=(40, 3)), im.Variable(3)
    y = np.sign(A @ [1, 2, 3] + rng.normal(size=40))
    result = im.minimize(loss(np.vstack([A, np.full(3, size)]) @ x, np.append(y, 1)))
    assert result.status == "optimal" and result.fun == pytest.approx(im.minimize(loss(A @ x, y)).fun)


@pytest.mark.parametrize("loss", [im.logistic_loss, im.squared_hinge, im.hinge])
def test_a_fill_value_that_acts_as_a_wall_is_no_success(loss, rng):
    A, x = np.vstack([rng.normal(size=(40, 3)), [-1e20, -1e20, 5e19]]), im.Variable(3)
    result = im.minimize(
        loss(A @ x, np.append(np.sign(A[:-1] @ [1, 2, 3]), 1)) + im.sum_squares(x), time_limit=2
    )
    assert not result.success


def test_multipliers_from_a_heavier_weight_prove_nothing(rng):
    B, Z, weight = rng.normal(size=(4, 2)), im.Variable((4, 2)), im.Parameter(nonneg=True)
    problem = im.Problem(weight * abs(Z).sum(axis=0).max() + im.norm((Z - B).ravel(), 3))
    heavy, light = problem.path(weight, [9.0, 0.1], time_limit=20)
    assert heavy.fun == pytest.approx(np.linalg.norm(B.ravel(), 3))
    assert light.status == "optimal" and light.fun == pytest.approx(0.1 * np.abs(B).sum(axis=0).max())


def test_a_sum_of_entries_in_very_different_units():
    units, costs, tops = np.array([1e-4, 0.1, 1e-6, 1e6]), [-0.5, -0.9, 1.0, -1.3], [0.99, 0.82, 0.59, 0.72]
    z = im.Variable(4) / units
    result = im.minimize(costs @ z, [z.sum() == 2.21, z >= 0.06, z <= tops])
    assert result.status == "optimal"
    np.testing.assert_allclose(z.value, [0.61, 0.82, 0.06, 0.72], atol=1e-7)


def test_the_dual_of_a_norm_with_masked_rows():
    x = im.Variable(3)
    bound = im.norm_inf([2.0, 0.0, 1.0] * x - [0.0, 0.5, 0.0]) <= 1
    im.minimize(im.sum_squares(x - [3.0, 9.0, 0.2]), [bound])
    assert bound.dual_value == pytest.approx(2 * (3 - 0.5) / 2)


def test_a_formula_that_falls_to_a_pole_is_no_success():
    x = im.Variable(bounds=(0, 0.2))
    assert not im.minimize(3.7 / (np.exp(x / 0.01) - 2.76), x0=0.0011).success


def test_a_count_does_not_count_rounding(rng):
    b, x = rng.normal(size=40).round(2), im.Variable(40)
    result = im.minimize(im.norm0(x / 1e-5 - b) + np.sum((x / 1e-5 - b - 0.1) ** 2))
    assert result.fun == pytest.approx(40 * 0.1**2)


def test_a_norm_that_vanishes_in_uneven_units(rng):
    units, b, x = 10.0 ** np.arange(6), rng.normal(size=6), im.Variable(6)
    assert im.minimize(im.norm_inf(x / units - b)).status == "optimal"
    np.testing.assert_allclose(x.value / units, b, atol=1e-9)


def test_the_norm_of_a_map_may_end_on_its_tip():
    x = im.Variable(2)
    result = im.minimize(5 * im.norm2(np.tanh(x) + x[::-1] / 3 - [0.5, 0.2]) + im.sum_squares(x - 1))
    root = optimize.fsolve(lambda x: np.tanh(x) + x[::-1] / 3 - [0.5, 0.2], [0.0, 0.0])
    assert result.success
    np.testing.assert_allclose(result.x, root, atol=1e-7)


def test_a_start_is_found_inside_the_logarithm_of_a_quotient():
    u = (x := im.Variable(5)) - [9.0, -2.0, 30.0, 4.0, 0.0]
    result = im.minimize(-np.sum(np.log(u / (1 + u**2))), x0={x: np.zeros(5)})
    assert result.success and result.fun == pytest.approx(5 * np.log(2))


def test_a_scalar_constraint_in_pieces():
    x = im.Variable()
    result = im.minimize((x + 3) ** 2, [np.where(x <= 0, 0.25, 1.0) * x**2 <= 1])
    assert result.success and result.x == pytest.approx(-2)


def test_the_size_of_a_length_is_that_length(rng):
    Y, X = rng.normal(size=(2, 30)), im.Variable((2, 30))
    problem = im.Problem(im.sum_squares(X - Y) + im.norm1(np.hypot(X[0], X[1])))
    lengths = np.hypot(*Y)
    np.testing.assert_allclose(problem.solve().x, Y * np.maximum(1 - 0.5 / lengths, 0), atol=1e-7)
    assert "τ" not in str(problem.explain())


def test_a_formula_whose_constants_are_far_apart():
    width, x = np.array([1e-4, 1.0, 1e4]), im.Variable(3)
    wells = np.abs(x) / (width + np.abs(x)) + 1.0 * (x**2 / width**2 - 1) ** 2
    result = im.minimize(np.sum(wells), x0=0.9 * width)
    best = optimize.minimize_scalar(lambda u: u / (1 + u) + (u**2 - 1) ** 2, bounds=(0.5, 2))
    assert result.success
    np.testing.assert_allclose(result.x / width, best.x, rtol=1e-4)


@pytest.mark.parametrize(
    "seed",
    [
        *(1674, 101520),  # a steep function magnifies the errors of hidden variables
        *(201389, 101471),  # a conflict is least, though the objective has a domain
        200490,  # the solution is on the tip of a cone
        1643,  # `explain` of an atom inside a scalar formula
        *(2806, 5171),  # the terms of a map cancel
        *(16979, 18294),  # each entry has units of its own, under a count and under a formula
        17886,  # the dual of a set that shares its entries with a penalty
        18684,  # a nonlinear model ends on the edge of a root's domain
        *(18572, 19579),  # `matrix_frac` is finite only where its matrix is definite
    ],
)
def test_a_generated_model_that_needs_care(seed):
    outcome = trial(generate(seed))
    assert outcome.grade == "right", outcome.detail
