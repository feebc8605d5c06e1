"""Descents that the stopping test's residual misses and the objective's values show."""

import numpy as np
import pytest

import irpnm_model as im
from irpnm_backends import conclusion
from irpnm_backends.verdict import poll

# The objective, the number of unknowns, their bounds and the start.
MODELS = {
    "an inflection on the upper bound": (lambda x: np.sum(np.sin(np.pi * x)), 6, (0, 2), 2.0),
    "a cost with no curvature beside it": (
        lambda x: np.exp((x + np.roll(x, 1)) ** 2 / (1 + (2 * x - 1) ** 2))[0] + np.sum(x),
        4,
        (0, 1),
        None,
    ),
    "a concave tip in a product": (
        lambda x: np.sum(np.hypot(x, x) * (x - x[::-1])) + np.sum(np.cosh(2 * x - [0, 1 / 3])),
        2,
        (-2, 2),
        -2.0,
    ),
    "a start on the cap of a penalty": (
        lambda x: np.sum((x - 1) * x[::-1]) + np.sum(np.minimum(np.abs(np.cumsum(x)), 0.5)),
        4,
        (0, 1),
        0.5,
    ),
    "a start on a subtracted kink": (
        lambda x: np.sum(np.cos(np.pi / 2 * x) ** 3) - 0.5 * np.sum(np.abs(x - np.mean(x))),
        2,
        (-1, 1),
        -1.0,
    ),
}


def steepest_fall(name):
    (objective, size, (low, high), x0), step = MODELS[name], 1e-6
    x = im.Variable(size)
    result = im.minimize(objective(x), [x >= low, x <= high], x0=x0)
    assert result.status == "stationary" and result.fun == pytest.approx(objective(result.x))
    near = np.clip(result.x + step * np.vstack([np.eye(size), -np.eye(size)]), low, high)
    return (objective(result.x) - min(map(objective, near))) / step


@pytest.mark.parametrize("name", MODELS)
def test_no_coordinate_falls(name):
    assert steepest_fall(name) < 1e-4


def test_the_poll_is_what_finds_it(monkeypatch):
    monkeypatch.setattr(conclusion, "lower_nearby", lambda *_: None)
    assert steepest_fall("a concave tip in a product") > 0.1


def test_a_given_tolerance_is_the_whole_test():
    x = im.Variable(2)
    objective = MODELS["a concave tip in a product"][0]
    assert im.minimize(objective(x), x0=[0.3, 0.1], tol=1e3).nit == 0


def test_a_quotient_is_not_polled(monkeypatch):
    monkeypatch.setattr(poll, "_moves", None)
    t, k = np.arange(1.0, 9), im.Variable(2)
    result = im.minimize(im.sum_squares(k[0] * t / (k[1] + t) - 2 * t / (3 + t)), x0=[1, 1])
    assert result.x == pytest.approx([2, 3])
