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
