"""Refusals, `check` and `explain`."""

import numpy as np
import pytest

import irpnm_model as im

x, t = im.Variable(3, name="x"), im.Variable(name="t")
A = np.array([[1.0, 2, 0], [0, 1, 1], [1, 0, 3], [1, 1, 1]])


def statuses(*model):
    return [clause.status for clause in im.Problem(*model).check().clauses]


@pytest.mark.parametrize(
    ("objective", "constraints", "named", "way_out"),
    [
        (im.sum_squares(x) - im.norm1(x), [], "norm1(x)", "sign"),
        (im.studentt(im.norm1(x) - 1), [], "norm1(x)", "smooth_atom"),
        (im.norm1(x) * im.norm2(x), [], "norm1(x)", "separate terms"),
        (im.sum_squares(t * x - 1), [], "t*x", "Parameter"),
        (x @ x, [], "x @ x", "quad_form"),
        (im.sum(1 / x), [], "1/x", "quotient"),
        (im.sum_squares(x), [im.norm1(x) >= 1], "norm1(x) >= 1", "from above"),
        (im.sum_squares(x), [im.norm2(x) == 1], "norm2(x) == 1", "from above"),
        (t, [im.norm1(x) <= t], "norm1(x) <= t", "objective"),
        (im.sum_squares(x), [im.huber(x) <= 1], "huber(x", "objective"),
    ],
)
def test_outside_the_class(objective, constraints, named, way_out):
    problem = im.Problem(objective, constraints)
    with pytest.raises(im.AssumptionError) as raised:
        problem.solve()
    assert named in str(raised.value) and way_out in str(raised.value)
    report = problem.check()
    assert not report.ok and "violated" in str(report) and not problem.is_convex()


def test_a_parameter_that_turns_negative_is_refused():
    lam = im.Parameter(value=1.0)
    problem = im.Problem(im.sum_squares(x) + lam * im.norm1(x))
    assert problem.solve().success
    lam.value = -1.0
    with pytest.raises(im.AssumptionError, match="negative weight"):
        problem.solve()


def test_the_headline_model_is_proved():
    report = im.Problem(im.studentt(A @ x - 1) + im.norm1(x)).check()
    assert report.ok and report.level_sets.status == "proved" and "Theorem 4.3" in report.theorem
    assert [clause.status for clause in report.clauses] == ["proved"] * 3


def test_each_clause_can_be_in_doubt_or_violated():
    assert statuses(im.huber(x)) == ["not proved", "proved", "proved"]
    assert "generalised Hessian" in str(im.Problem(im.huber(x)).check())
    assert statuses(im.entropy(x))[0] == "not proved"
    assert statuses(im.entropy(x), [x >= 0.1])[0] == "proved"
    assert statuses(im.sum_squares(x) + im.mcp(x, 1.0)) == ["proved"] * 3
    assert statuses(im.sum(x) + 0.5 * im.norm1(x))[2] == "violated"
    assert statuses(-im.sum_squares(x))[2] == "violated"
    assert statuses(im.sum(x) + im.sum_squares(A @ x))[2] == "proved"
    assert statuses(-im.sum_squares(x), [x >= 0, x <= 1])[2] == "proved"
    assert statuses(im.quad_form(x, -np.eye(3)), [x >= 0, im.sum(x) == 1])[2] == "proved"
    assert statuses(im.norm1(x), [x >= 1, x <= 0])[1] == "violated"


def test_level_sets():
    assert im.Problem(im.logistic(x)).check().level_sets.status == "violated"
    assert im.Problem(im.tukey(x)).check().level_sets.status == "not proved"
    assert im.Problem(im.studentt(A @ x)).check().level_sets.status == "proved"
    assert im.Problem(im.studentt(A[:2] @ x)).check().level_sets.status != "proved"


def test_check_does_not_raise_without_parameter_values():
    report = im.Problem(im.Parameter(name="lam") * im.norm1(x)).check()
    assert not report.ok and "lam has no value" in str(report)


def test_convexity():
    assert im.Problem(im.huber(x) + im.norm1(A @ x), [x >= 0]).is_convex()
    assert im.Problem(-im.entropy(x), maximize=True).is_convex()
    assert not im.Problem(im.studentt(x)).is_convex()
    assert not im.Problem(im.sum_squares(x) + im.scad(x, 1.0)).is_convex()


def test_explain_shows_form_rules_routines_and_plan():
    image = im.Variable((16, 16), name="image")
    objective = im.studentt(im.gaussian_blur((16, 16), 1.0, 3) @ image - 1) + im.norm1(
        im.wavelet((16, 16)) @ image
    )
    text = str(im.Problem(objective).explain())
    for expected in (
        "Canonical form",
        "orthogonal map",
        "2u/(ν + u²)",
        "AⱼᵀDⱼAⱼ",
        "prox",
        "conjugate",
        "Plan",
    ):
        assert expected in text
    assert "neither diagonal nor tight" in " ".join(
        str(im.Problem(im.sum_squares(x) + im.norm1(A @ x)).explain()).split()
    )
