"""A slope without curvature, as where a bound meets an inflection, excuses no other gradient."""

import numpy as np
import pytest

import irpnm_model as im

# Each falls on [0, 1], and is straight at 1 up to rounding or nearly so.
FALLING = {
    "cosine": lambda u: np.cos(np.pi / 2 * u),
    "tanh": lambda u: -np.tanh(u - 1 + 1e-13),
    "softplus": lambda u: -np.log(1 + np.exp(30 * u)) / 30,
}
MODELS = {
    "as a factor": lambda g, u, v, b: np.sum(g(u) * (2 + np.cos(v - b))) + np.sum((v - 0.3) ** 2),
    "of a product": lambda g, u, v, b: np.sum(g(u * u[[1, 2, 0]])) + np.sum(np.cosh(3 * (v - u / 2 + b))),
}


def projected_gradient(objective, x, high):
    slopes = np.array([objective(x + 1e-6 * e) - objective(x - 1e-6 * e) for e in np.eye(x.size)]) / 2e-6
    return np.abs(x - np.clip(x - slopes, 0, high)).max()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("falling", FALLING)
def test_an_inflection_on_a_bound(falling, model):
    b, x = np.array([-0.39, 0.01, 0.06]), im.Variable(6)

    def objective(x):
        return MODELS[model](FALLING[falling], x[:3], x[3:], b)

    result = im.minimize(objective(x), [x >= 0, x <= 1], x0=np.full(6, 0.9))
    assert result.status == "stationary" and projected_gradient(objective, result.x, 1) < 1e-6


def test_a_norm_is_straight_along_an_axis():
    x = im.Variable((3, 2))
    result = im.minimize(im.sum_squares(x + 0.2) - np.sum(np.linalg.norm(x, axis=1)), [x >= 0])
    np.testing.assert_allclose(np.sort(result.x), [[0, 0.3]] * 3, atol=1e-7)
