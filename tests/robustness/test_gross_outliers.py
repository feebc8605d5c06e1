"""One absurd row of the data, which a robust loss gives up, must not set the scale of the stopping test."""

import numpy as np
import pytest

import irpnm_model as im


def regression():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 3))
    return A, A @ [1, 2, 3] + 0.1 * rng.normal(size=40)


@pytest.mark.parametrize("loss", [im.studentt, im.welsch, im.huber, im.logcosh])
@pytest.mark.parametrize("fill", [1e15, 1e20, 9.97e36])
def test_a_fill_value_counts_as_any_large_outlier(loss, fill):
    (A, b), x = regression(), im.Variable(3)
    results = [im.minimize(loss(A @ x - np.r_[first, b[1:]]), [x.sum() <= 5.9]) for first in (1e7, fill)]
    assert all(result.success for result in results)
    np.testing.assert_allclose(results[1].x, results[0].x, atol=1e-6)


@pytest.mark.parametrize("length", [1e8, 1e12])
def test_a_long_row_that_is_given_up_leaves_the_gradient_zero(length):
    (A, b), x = regression(), im.Variable(3)
    A[0] *= length
    result = im.minimize(im.studentt(A @ x - b), x0=[0.5, 1, 1])
    u = A @ result.x - b
    assert result.success
    np.testing.assert_allclose(A.T @ (2 * u / (1 + u * u)), 0, atol=1e-6)


@pytest.mark.parametrize("rate", [2, 5])
def test_a_robust_curve_leaves_a_start_at_which_every_point_is_an_outlier(rate):
    t, p = np.linspace(0, 10, 30), im.Variable(2)
    result = im.minimize(im.studentt(p[0] * im.exp(p[1] * t) - 2 * np.exp(0.2 * t)), x0=[1, rate])
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0.2], atol=1e-6)


@pytest.mark.parametrize("loss", [im.norm1, lambda u: im.pinball(u, 0.3)])
@pytest.mark.parametrize("fill", [1e12, 1e20, -9.97e36])
@pytest.mark.parametrize("rows", [40, 3000])
def test_a_fill_value_does_not_swamp_a_piecewise_linear_loss(loss, fill, rows, rng):
    A, x = rng.normal(size=(rows, 4)), im.Variable(4)
    b = A[2:] @ [1, 2, 3, 4] + 0.1 * rng.normal(size=rows - 2)
    near, far = (
        im.minimize(loss(A @ x - np.r_[datum, datum, b]) + 0.1 * im.norm1(x))
        for datum in (1e3 * np.sign(fill), fill)
    )
    assert far.status == "optimal"
    np.testing.assert_allclose(far.x, near.x, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("fill", [1e12, 9.97e36])
def test_a_fill_value_in_a_signal_that_is_denoised_with_norm1(order, fill, rng):
    signal, x = np.cumsum(rng.normal(size=300)), im.Variable(300)

    def objective(datum):
        return im.norm1(x - np.where(np.arange(300) == 5, datum, signal)) + 2 * im.norm1(im.diff(x, order))

    least = im.minimize(objective(1e3)).fun
    assert im.minimize(objective(fill)).status == "optimal"
    assert objective(1e3).value == pytest.approx(least, rel=1e-8)
