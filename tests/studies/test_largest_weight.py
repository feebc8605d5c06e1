"""λmax against closed forms, on models whose weights, columns or level are extreme."""

import numpy as np
import pytest

import irpnm_model as im
from irpnm_model.studies.largest_weight import largest_weight


def lambda_max(objective, lam, constraints=()):
    return largest_weight(im.Problem(objective, constraints)._program, lam)[0]


@pytest.mark.parametrize(("other", "expected"), [(1e14, 3), (1e30, 3), (1e-14, 3e14), (0, 3)])
def test_an_extreme_weight(other, expected):
    x, lam = im.Variable(2), im.Parameter()
    path = im.Problem(im.sum_squares(x - 3) / 2 + lam * im.norm1(x, weights=[1, other])).path(lam)
    assert path.values[0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("scale", [1e-15, 1e15])
@pytest.mark.parametrize("kind", ["l1", "mcp", "groups", "elastic net", "positive", "norm2"])
def test_an_extreme_column(kind, scale, regression):
    (A, b), x, lam = regression, im.Variable(8), im.Parameter()
    A = A * np.append(np.ones(7), scale)
    loss, penalty, slopes = im.sum_squares(A @ x - b) / 2, lam * im.norm1(x), np.abs(A.T @ b)
    if kind == "groups":
        penalty, slopes = lam * im.group_norm(x, 2), np.linalg.norm(slopes.reshape(4, 2), axis=1)
    elif kind == "norm2":
        loss, slopes = im.norm2(A @ x - b), slopes / np.linalg.norm(b)
    elif kind == "positive":
        slopes = A.T @ b
    elif kind != "l1":
        penalty = im.mcp(x, lam) if kind == "mcp" else penalty + lam * im.sum_squares(x)
    found = lambda_max(loss + penalty, lam, [x >= 0] * (kind == "positive"))
    assert found == pytest.approx(slopes.max(), rel=3e-3 if kind == "norm2" else 1e-7)


@pytest.mark.parametrize("loss", [im.sum_squares, im.tukey, im.welsch, im.studentt, im.norm1])
def test_the_level_of_the_response_goes_into_the_intercept(loss, regression):
    (A, b), x, c, lam = regression, im.Variable(8), im.Variable(), im.Parameter()
    low, high = (lambda_max(loss(A @ x + c - b / 4 - level) + lam * im.norm1(x), lam) for level in (0, 1e4))
    assert high == pytest.approx(low, rel=3e-3 if loss is im.norm1 else 1e-6)


@pytest.mark.parametrize("norm", [im.norm1, lambda u: im.group_norm(u, 1)])
def test_a_like_term_with_a_fixed_weight_need_not_vanish(norm):
    x, lam = im.Variable(4), im.Parameter()
    objective = im.sum_squares(x - [1, 2, 30, 40]) / 2 + lam * norm(x[:2]) + norm(x[2:])
    assert lambda_max(objective, lam) == pytest.approx(2)


def test_a_kink_away_from_zero():
    x, lam, b = im.Variable(3), im.Parameter(), np.array([1.0, 5, -2])
    loss = im.sum_squares(x - b) / 2
    assert lambda_max(loss + lam * im.norm1(x - 0.1), lam) == pytest.approx(4.9)
    assert lambda_max(loss + lam * im.hinge(x, [1, 1, 1]), lam) == pytest.approx(3)
    assert lambda_max(loss + lam * im.tv(x), lam) == pytest.approx(np.abs(np.cumsum(b - b.mean())).max())


def test_a_formula_without_a_kink_has_none():
    x, lam = im.Variable(2), im.Parameter()
    with pytest.raises(im.ModelError, match="no penalty with a kink"):
        lambda_max(im.sum_squares(x - 1) + lam * im.penalty_atom(lambda u: abs(u) ** 1.5)(x), lam)


def test_a_count_vanishes_where_the_best_entry_stops_paying():
    x, lam = im.Variable(3), im.Parameter()
    path = im.Problem(im.sum_squares(x - [4, -1, 0.1]) / 2 + lam * im.norm0(x)).path(lam)
    assert path.values[0] == pytest.approx(8) and [np.count_nonzero(path[k].x) for k in (0, 1, -1)] == [
        0,
        1,
        3,
    ]


@pytest.mark.parametrize("penalty", [im.norm0, lambda u: im.lq(u, 0.5), lambda u: im.capped_l1(u, 0.1)])
def test_a_refitted_intercept_counts_for_penalties_that_jump(penalty, regression):
    (A, b), x, c, lam = regression, im.Variable(8), im.Variable(), im.Parameter()
    problem = im.Problem(im.sum_squares((A + 3) @ x + c - b) + lam * penalty(x))
    top, state = largest_weight(problem._program, lam)
    at, below = problem.path(lam, [top, 0.99 * top], x0=state.x)
    assert not at[x].any() and below[x].any()
