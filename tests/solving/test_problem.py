"""Options, parameters, warm starts, blocks and results."""

import io
import time

import numpy as np
import pytest

import irpnm_model as im
from irpnm_model.compiler import prox_rules
from irpnm_model.solving import progress


def robust_lasso(regression, weight=1.0):
    A, b = regression
    x = im.Variable(8)
    return x, im.Problem(im.studentt(A @ x - b) + weight * im.norm1(x))


def test_result(regression):
    x, problem = robust_lasso(regression)
    result = problem.solve(tol=1e-9)
    assert result.status == "stationary" and result.success and result.second_order
    assert result.fun == pytest.approx(problem.objective.value) == result.history[-1].fun
    assert problem.compile().residual(result.x) == pytest.approx(result.residual, abs=1e-13)
    assert len(result.history) == result.nit + 1 == result.history["residual"].size
    np.testing.assert_array_equal(result[x], x.value)
    assert "stationary" in repr(result) and "stationary" in result._repr_html_()


def test_second_order_is_false_with_an_outlier(regression):
    A, b = regression
    assert not robust_lasso((A, b + 50 * (np.arange(40) == 0)))[1].solve().second_order


def test_maximize():
    x = im.Variable(4)
    result = im.maximize(-im.entropy(x), [im.sum(x) == 1])
    assert result.status == "optimal" and result.fun == pytest.approx(np.log(4)) == result.history[-1].fun


def test_parameters_stand_wherever_data_can(regression):
    A, b = regression
    values = [(A, b, 1.0, 0.5, np.ones(8), 2.0), (A[::-1] * 2, b + 1, 0.2, 2.0, np.arange(8.0), 0.4)]
    x = im.Variable(8)

    def build(A, b, lam, M, weights, top):
        return im.Problem(
            im.huber((M * A) @ x - b, M=M) + lam**2 * im.norm1(x, weights=weights) / M, [x <= top]
        )

    parameters = [im.Parameter(value=value) for value in values[0]]
    problem = build(*parameters)
    for current in (*values, values[0]):
        for parameter, value in zip(parameters, current, strict=True):
            parameter.value = value
        np.testing.assert_allclose(problem.solve().x, build(*current).solve().x, atol=1e-7)


def test_a_parameter_changed_in_place_is_noticed():
    x, b = im.Variable(2), im.Parameter(value=[1.0, 2.0])
    problem = im.Problem(im.sum_squares(x - b))
    problem.solve()
    b.value[0] = 5
    np.testing.assert_allclose(problem.solve().x, [5, 2])


def test_a_parameter_may_be_an_infinite_bound_only():
    top = im.Parameter(value=[1, np.inf], name="top")
    x = im.Variable(2, bounds=(None, top))
    np.testing.assert_allclose(im.minimize(im.sum_squares(x - 3)).x, [1, 3])
    with pytest.raises(im.ModelError, match=r"top.*infinite.*position 1"):
        im.minimize(im.sum_squares(x - top))


def test_a_new_weight_keeps_the_lowered_maps(regression, monkeypatch):
    lam = im.Parameter(value=1.0)
    _, problem = robust_lasso(regression, lam)
    before = problem._program.canonical()
    lam.value = 2.0
    assert problem._program.canonical().smooth[0].operator is before.smooth[0].operator
    monkeypatch.delattr(prox_rules, "Assembly")  # nothing is bound again until a value changes
    assert problem.solve().success


def test_starting_points(regression):
    x, problem = robust_lasso(regression)
    first = problem.solve()
    assert first.nit > 0 and problem.solve().nit == 0
    assert problem.solve(warm_start=False).nit == first.nit
    assert im.Problem(problem.objective).solve().nit == first.nit
    assert im.Problem(problem.objective).solve(x0={x: first.x}).nit == 0
    x.value = first.x
    assert im.Problem(problem.objective).solve().nit == 0


def test_independent_blocks_are_solved_apart(regression):
    A, b = regression
    x, y, z = im.Variable(8), im.Variable((2, 2), nonneg=True), im.Variable()
    cap = z + y[0, 0] <= 1
    problem = im.Problem(
        1e9 * im.sum_squares(A @ x - b) + im.sum_squares(y - np.eye(2)) + im.sum_squares(z - 2) + 7, [cap]
    )
    assert "2 independent blocks" in str(problem.explain())
    result = problem.solve()
    np.testing.assert_allclose(result[x], np.linalg.lstsq(A, b)[0], atol=1e-9)
    np.testing.assert_allclose([*result[y].ravel(), result[z], cap.dual_value], [0, 0, 0, 1, 1, 2], atol=1e-6)
    assert result.fun == pytest.approx(problem.objective.value, rel=1e-12) == result.history[-1].fun
    assert not hasattr(result, "x")


def test_many_blocks_are_bundled():
    variables = [im.Variable() for _ in range(200)]
    result = im.minimize(sum(im.sum_squares(v - i) for i, v in enumerate(variables)))
    np.testing.assert_allclose(result.flat, np.arange(200), atol=1e-8)


def test_max_iter_warns_and_keeps_the_best_point(regression):
    _, problem = robust_lasso(regression)
    with pytest.warns(im.ConvergenceWarning, match="max_iter") as caught:
        result = problem.solve(max_iter=1, x0=np.zeros(8))
    assert caught[0].filename == __file__
    assert (result.status, result.nit, result.success) == ("max_iter", 1, False)
    assert result.fun < result.history[0].fun


def test_an_impossible_tolerance_stalls(regression):
    with pytest.warns(im.ConvergenceWarning, match="stalled"):
        assert robust_lasso(regression)[1].solve(tol=1e-30).residual < 1e-9


def test_callback_and_log(regression, capsys):
    x, problem = robust_lasso(regression)
    seen = []
    result = problem.solve(x0=np.zeros(8), callback=seen.append, verbose=True)
    assert [state.iteration for state in seen] == list(range(1, result.nit + 1))
    np.testing.assert_array_equal(seen[-1][x], result.x)
    assert len(capsys.readouterr().out.splitlines()) > result.nit
    with pytest.warns(im.ConvergenceWarning):
        assert problem.solve(x0=np.zeros(8), callback=lambda state: True).status == "interrupted"


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, regression, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.0)
    robust_lasso(regression)[1].solve()
    assert ("Solving" in stream.getvalue()) == terminal


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("status", ["interrupted", "time_limit"])
def test_stopping_inside_an_inner_solve(status, general, rng, monkeypatch):
    A, b = rng.normal(size=(150, 300)), rng.normal(size=150)
    calls, stop_at, clock = [0], [np.inf], time.perf_counter

    def forward(v):
        calls[0] += 1
        if calls[0] == stop_at[0]:
            if status == "interrupted":
                raise KeyboardInterrupt
            monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1e6)
        return A @ v

    x = im.Variable(300)
    objective = im.sum_squares(im.linear_map(forward, lambda y: A.T @ y, 300) @ x - b)
    problem = im.Problem(objective + 5 * im.norm1(im.diff(x, 2) if general else x))
    stop_at[0] = calls[0] + 25
    with pytest.warns(im.ConvergenceWarning):
        stopped = problem.solve(time_limit=1e5)
    assert stopped.status == status and np.isfinite(stopped.x).all()
    assert calls[0] < stop_at[0] + 320
    assert problem.solve().fun == pytest.approx(im.minimize(problem.objective).fun, rel=1e-6)


def test_more_starts_find_a_better_minimum_reproducibly():
    x = im.Variable()
    objective = im.welsch(x - np.array([0.0, 4, 4.1, 3.9]))
    assert im.minimize(objective, x0=0.0).x == pytest.approx(0, abs=1e-3)
    first, second = (im.minimize(objective, x0=0.0, starts=12, seed=1) for _ in range(2))
    assert first.x == second.x == pytest.approx(4, abs=1e-3)


def test_the_start_of_a_robust_fit_shows_in_the_progress_bar(regression, monkeypatch):
    notes, (A, b), x = [], regression, im.Variable(8)
    monkeypatch.setattr(progress.Progress, "update", lambda self, amount, note: notes.append(note))
    im.minimize(im.studentt(A @ x - b) + im.norm1(x))
    assert notes[0] == "finding a start" and notes[-1].startswith("iteration")
