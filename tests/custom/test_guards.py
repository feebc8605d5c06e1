"""A solve refuses a wrong gradient, and never a right one for the rounding of its values."""

import numpy as np
import pytest

import irpnm_model as im

TARGET = np.array([1.0, -2.0, 0.5])


class Waves(im.Smooth):
    def __init__(self, finish, error=1.0):
        self.finish, self.error = finish, error

    def value(self, x):
        return self.finish(np.sum((x - TARGET) ** 2 + np.cos(40 * x) / 1000))

    def gradient(self, x):
        return self.error * (2 * (x - TARGET) - np.sin(40 * x) / 25)


ROUNDED = [lambda f, c=c: f + c for c in (1e6, 1e8, 1e10, 1e12)]
ROUNDED += [lambda f, c=c: (f + c) - c for c in (1e8, 1e12, 1e15)] + [np.float32]


@pytest.mark.filterwarnings("ignore::irpnm_model.ConvergenceWarning")
@pytest.mark.parametrize("finish", ROUNDED)
def test_rounded_values_do_not_convict_a_gradient(finish):
    assert im.minimize(Waves(finish)(im.Variable(3))).x == pytest.approx(TARGET, abs=0.2)


@pytest.mark.parametrize("level", [0, 1e6])
def test_a_wrong_gradient_is_still_found(level):
    with pytest.raises(im.ModelError, match=r"gradient of Waves.* is wrong"):
        im.minimize(Waves(lambda f: f + level, 1.02)(im.Variable(3)))


class HardThreshold(im.Penalty):
    def __init__(self, weight=1.0):
        self.weight = weight

    def value(self, x):
        return self.weight * np.count_nonzero(x)

    def prox(self, v, step):
        return v * (v * v > 2 * step * self.weight)


class Declared(HardThreshold):
    convex = False


class ThreeLargest(im.Penalty):
    def value(self, x):
        return 0.0 if np.count_nonzero(x) <= 3 else np.inf

    def prox(self, v, step):
        return v * (abs(v) >= np.sort(abs(v))[-3])


@pytest.mark.parametrize("penalty", [HardThreshold(), HardThreshold(1e-4), Declared(), ThreeLargest()])
def test_a_class_whose_prox_jumps_is_stationary_at_best(penalty):
    A, x = np.random.default_rng(0).standard_normal((20, 40)), im.Variable(40)
    result = im.minimize(im.sum_squares(A @ x - A[:, :3] @ TARGET) + penalty(x))
    assert result.status == "stationary" and result.step > 0
    np.testing.assert_allclose(result.x, np.append(TARGET, np.zeros(37)), atol=1e-8)


@pytest.mark.parametrize("weight", [1e-9, 1.0, 1e9])
def test_one_entry_is_enough_to_see_the_jump(weight):
    x = im.Variable()
    assert im.minimize(im.sum_squares(x - 3) + HardThreshold(weight)(x)).status == "stationary"


def test_check_atom_says_what_it_checked():
    assert im.check_atom(Declared()).ok and not im.check_atom(HardThreshold()).ok
    assert "passed  convexity" in str(im.check_atom(im.norm1))
    assert "passed  weak convexity (it is not convex" in str(im.check_atom(im.mcp, lam=1))
    report = str(im.check_atom(im.norm0))
    assert "passed  convexity" not in report and "neither convex nor weakly convex" in report


def test_a_class_that_is_blind_to_signs_takes_bounds_on_them():
    x = im.Variable(3)
    objective = im.sum_squares(x - 2 * TARGET) + Declared(2.0)(x)
    assert im.minimize(objective, [x >= 0]).x == pytest.approx([2, 0, 0])
    with pytest.raises(im.ModelError, match="no exact prox beside them"):
        im.minimize(objective, [x <= 1])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("target", [0.5, 30.0])
@pytest.mark.parametrize("ridge", [0, 5])
def test_a_hard_threshold_is_never_optimal(unit, target, ridge):
    class Count(im.Penalty):
        def value(self, x):
            return unit**2 * np.count_nonzero(x) + ridge * x @ x

        def prox(self, v, step):
            shrink = 1 + 2 * ridge * step
            return v / shrink * (v * v > 2 * step * unit**2 * shrink)

    x = im.Variable(1)
    try:
        assert im.minimize(im.sum_squares(x - target * unit) + Count()(x)).status == "stationary"
    except im.ModelError as error:
        assert "convex = False" in str(error)
