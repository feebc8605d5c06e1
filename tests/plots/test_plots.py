"""What the plots draw, read back from their axes."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import irpnm_model as im
from irpnm_model.plots.convergence import observed_order


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("residuals", "order"), [(0.5 ** np.arange(20), 1), (0.5 ** (2.0 ** np.arange(8)), 2)]
)
def test_observed_order(residuals, order):
    assert observed_order(residuals) == pytest.approx(order)
    assert observed_order(residuals[:2]) is None


def test_a_result_plots_its_residuals(regression):
    A, b = regression
    result = im.minimize(im.logcosh(A @ im.Variable(8) - b))
    line = result.plot().lines[0]
    np.testing.assert_array_equal(line.get_ydata(), result.history["residual"])
    assert "observed order" in line.get_label()


def test_a_solve_that_starts_at_the_solution_plots():
    assert "0 iterations" in im.minimize(im.sum_squares(im.Variable(2))).plot().get_title()


def test_the_four_curves_of_a_penalty():
    (u, value), (middle, slope), (_, prox), (_, conjugate) = (
        ax.lines[0].get_data() for ax in im.plot_atom(im.norm1)
    )
    np.testing.assert_allclose([value, prox], [abs(u), u - u.clip(-1, 1)], atol=1e-12)
    np.testing.assert_allclose(slope, np.sign(middle))
    np.testing.assert_array_equal(conjugate, np.where(abs(u) <= 1, 0, np.nan))


def test_a_smooth_atom_has_a_prox_and_a_conjugate_too():
    *_, (v, prox), (y, conjugate) = (ax.lines[0].get_data() for ax in im.plot_atom(im.huber, M=1, step=0.5))
    np.testing.assert_allclose(prox, v - (v / 2).clip(-1, 1), atol=3e-3)
    np.testing.assert_allclose(conjugate, np.where(abs(y) <= 2, y**2 / 4, np.nan), atol=1e-5)


def test_the_graph_shows_a_shared_variable_once():
    x = im.Variable(3, name="$x_$")
    ax = im.plot_graph(im.Problem(im.sum_squares(x - 1) + im.norm1(x) + im.tv(x), [x >= 0]))
    ax.figure.canvas.draw()
    expected = ["+", "sum_squares", "norm1", "tv", "-", "1", ">=", "0", "$x_$"]
    assert sorted(text.get_text() for text in ax.texts) == sorted(expected)


def test_a_large_graph_is_cut_short():
    x = im.Variable(2000)
    assert len(im.plot_graph(sum(im.norm1(x[i]) for i in range(2000))).texts) <= 60


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"irpnm-model\[plot\]"):
        im.plot_atom(im.norm1)
