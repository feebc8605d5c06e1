"""What Algorithm 1 promises on every kind of plan: descent, the inexactness test, and a usable early stop."""

import itertools

import numpy as np
import pytest
import pywt
import scipy.sparse as sp
from scipy import ndimage

import irpnm_model as im
from irpnm_backends.form import monitor


def spiky(rng, clean, noise=0.05):
    return clean + noise * rng.standard_t(1.5, np.shape(clean))


def picture(rng, side):
    return np.kron(rng.random((4, 4)), np.ones((side // 4, side // 4)))


def regression(rng, rows, columns):
    A, x = rng.normal(size=(rows, columns)), im.Variable(columns)
    return im.studentt(A @ x - spiky(rng, A[:, :5].sum(axis=1), 0.3)), x


def working_set(rng):
    loss, x = regression(rng, 150, 600)
    return im.Problem(loss + 15 * im.norm1(x))


def linear_solves(rng):
    return im.Problem(regression(rng, 60, 8)[0])


def snalm(rng):
    loss, x = regression(rng, 40, 12)
    return im.Problem(loss + im.slope(x, np.linspace(2, 1, 12)))


def orthogonal_rows(rng):
    C, x = im.dct(1024, rng.permutation(1024)[:300]), im.Variable(1024)
    b = spiky(rng, C @ (5.0 * (rng.random(1024) < 0.02)))
    return im.Problem(im.studentt(C @ x - b, nu=0.1) + im.norm1(x))


def blur_and_wavelets(rng):
    A, W, U = im.gaussian_blur((32, 32), 1.0, 5), im.wavelet((32, 32), "db2", 2), im.Variable((32, 32))
    return im.Problem(im.studentt(A @ U - spiky(rng, A @ picture(rng, 32)), nu=0.01) + im.norm1(W @ U))


def inpainting(rng):
    known, U = rng.random((68, 68)) < 0.6, im.Variable((68, 68))
    return im.Problem(im.studentt(U[known] - spiky(rng, picture(rng, 68)[known]), nu=0.01) + 2 * im.tv(U))


def trend(rng):
    x = im.Variable(2500)
    b = spiky(rng, np.abs(np.linspace(-3, 2, 2500)), 0.3)
    return im.Problem(im.studentt(x - b) + 50 * im.norm1(im.diff(x, 2)))


def cones(rng):
    loss, x = regression(rng, 40, 12)
    return im.Problem(loss + im.norm1(x), [im.norm2(rng.normal(size=(5, 12)) @ x) <= 1, im.sum(x) >= 2])


def multipliers(rng):
    loss, x = regression(rng, 40, 12)
    return im.Problem(loss + im.slope(rng.normal(size=(200, 12)) @ x, np.linspace(0.05, 0.01, 200)))


def ordered(rng):
    x = im.Variable(2000)
    return im.Problem(im.studentt(x - spiky(rng, np.linspace(0, 3, 2000), 0.3)), [im.diff(x) >= 0])


def graph(rng):
    loss, x = regression(rng, 400, 300)
    eye = sp.eye_array(300, format="csr")
    return im.Problem(loss + 3 * im.norm1((eye[rng.permutation(300)] - eye) @ x) + im.norm1(x))


PLANS = {
    working_set: "a working set",
    linear_solves: "linear solves",
    snalm: "SNALM",
    orthogonal_rows: "splitting",
    blur_and_wavelets: "splitting",
    inpainting: "splitting",
    trend: "the central path",
    graph: "the central path",
    cones: "Clarabel",
    multipliers: "method of multipliers",
    ordered: "pooling",
}


@pytest.mark.parametrize("model", PLANS, ids=lambda model: model.__name__)
def test_each_step_descends_and_passes_the_inexactness_test(model):
    problem = model(np.random.default_rng(0))
    assert PLANS[model] in str(problem.explain())
    result = problem.solve()
    assert result.status == "stationary" and result.nit >= 1
    # The start need not meet the constraints, but the first step does.
    values = np.array([entry.fun for entry in result.history[bool(problem.constraints) :]])
    assert np.all(np.diff(values) <= 1e-9 * np.abs(values[1:]))
    assert values[-1] == pytest.approx(result.fun, rel=1e-12)
    assert all(entry["inner_residual"] <= entry["inner_target"] for entry in result.history[1:])


@pytest.mark.filterwarnings("ignore::irpnm_model.ConvergenceWarning")
@pytest.mark.parametrize("model", [working_set, blur_and_wavelets, inpainting, trend])
def test_a_time_limit_at_any_moment_returns_the_best_point_so_far(model, monkeypatch):
    """The clock gains a second at each look, so the limit falls in the start and in every later stage."""
    values = []
    for looks in (1, 3, 10, 30, 100, 300, 10**6):
        clock = itertools.count()
        monkeypatch.setattr(monitor.time, "perf_counter", lambda clock=clock: float(next(clock)))
        problem = model(np.random.default_rng(0))
        result = problem.solve(time_limit=looks)
        assert result.fun == pytest.approx(problem.objective.value, rel=1e-12)
        assert result.fun <= min(entry.fun for entry in result.history) * (1 + 1e-9)
        values.append(result.fun)
    assert result.success
    assert np.all(np.diff(values) <= 1e-9 * values[-1])
    assert values[-3] - values[-1] < 0.2 * (values[0] - values[-1])


@pytest.mark.parametrize("penalty", ["bior2.2", "differences"])
def test_a_zoomed_picture_is_stationary_for_its_own_reweighted_model(penalty):
    """At a stationary point, least squares with the loss's weights has the same minimum, by CVXPY."""
    cp, rng, side = pytest.importorskip("cvxpy"), np.random.default_rng(1), 24
    units = np.eye(side**2).reshape(-1, side, side)
    A = ndimage.gaussian_filter(units, (0, 1, 1), radius=2)[:, ::2, ::2].reshape(side**2, -1).T
    b, U = spiky(rng, A @ picture(rng, side).ravel(), 0.01), im.Variable((side, side))
    if penalty == "differences":
        W = np.vstack([np.diff(units, axis=axis).reshape(side**2, -1).T for axis in (1, 2)])
        rough = im.norm1(im.diff(U, axis=0)) + im.norm1(im.diff(U, axis=1))
    else:
        levels = pywt.wavedec2(units, penalty, "periodization", 2)
        W = pywt.coeffs_to_array(levels, axes=(1, 2))[0].reshape(side**2, -1).T
        rough = im.norm1(im.wavelet((side, side), penalty, 2) @ U)
    seen = (im.gaussian_blur((side, side), 1.0, 5) @ U)[::2, ::2]
    result = im.minimize(im.studentt(seen - b.reshape(seen.shape), nu=4e-4) + 2 * rough)
    assert result.status == "stationary"
    x, z = result.x.ravel(), cp.Variable(side**2)
    misfit = sp.csr_array(A) @ z - b
    objective = cp.sum_squares(cp.multiply((4e-4 + (A @ x - b) ** 2) ** -0.5, misfit))
    objective += 2 * cp.norm1(sp.csr_array(W) @ z)
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    z.value = x
    assert objective.value == pytest.approx(least, rel=1e-6)
