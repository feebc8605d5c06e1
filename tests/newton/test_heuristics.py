"""Each heuristic saves counted work on a model of the kind that it is for."""

from collections import Counter

import numpy as np
import pytest
from scipy import ndimage
from skimage.data import camera

import irpnm_model as im
from benchmarks import curve_fits, knobs, nonconvex_constraints, overhead, penalties, sizes
from benchmarks.generated.recipes import generate
from benchmarks.headline_problems import named_pair
from benchmarks.heuristics import SWITCHES
from irpnm_atoms.maps.explicit import Matrix
from irpnm_backends.form.monitor import Monitor
from irpnm_backends.inner import central_path
from irpnm_backends.inner.active_set import ActiveSet
from irpnm_backends.inner.conic import attempts
from irpnm_backends.inner.conic.solver import ConicSolver
from irpnm_backends.inner.primal_dual.blocks import DualBlock
from irpnm_backends.linalg import condensing, sparse, systems

pytestmark = pytest.mark.filterwarnings("ignore::irpnm_model.ConvergenceWarning")


class Enough(Exception):
    """The solve without the heuristic has done that much more work, and need not be finished."""


class Work(Counter):
    """`iterations` and `steps` are inner and outer ones, `unknowns` those of all systems that are factorised,
    and `entries` those of stored matrices that products read."""

    kind, limit = None, np.inf

    def count(self, patch, owner, name, kind, amount):
        original = getattr(owner, name)

        def counted(*given, **more):
            self[kind] += amount(*given)
            if self[self.kind] > self.limit:
                raise Enough
            return original(*given, **more)

        patch.setattr(owner, name, counted)


@pytest.fixture
def work(monkeypatch):
    work = Work()
    work.count(monkeypatch, Monitor, "tick", "iterations", lambda *_: 1)
    work.count(monkeypatch, Monitor, "record", "steps", lambda *_: 1)
    work.count(monkeypatch, systems, "_factorise", "unknowns", lambda pieces, *_: pieces.size)
    work.count(monkeypatch, ConicSolver, "solve", "unknowns", lambda _, model, __: 10 * model.point.x.size)
    work.count(monkeypatch, ActiveSet, "solve", "unknowns", lambda _, model, __: model.point.x.size)
    work.count(monkeypatch, ConicSolver, "solve", "conic solves", lambda *_: 1)
    work.count(monkeypatch, attempts, "by_clarabel", "calls of Clarabel", lambda *_: 1)
    work.count(monkeypatch, DualBlock, "advance", "dual steps", lambda *_: 1)
    for product in "apply", "adjoint":
        work.count(monkeypatch, Matrix, product, "entries", lambda matrix, _: matrix.entries)
    monkeypatch.setattr(sparse, "WORTH_COMPILING", 1e4)
    monkeypatch.setattr(condensing, "_WORTHWHILE", 0)
    return work


def regression(rng, rows, columns):
    A = rng.normal(size=(rows, columns))
    return A, A[:, :5].sum(axis=1) + 0.3 * rng.normal(size=rows), im.Variable(columns)


def scene(rng, side):
    return ndimage.gaussian_filter(np.kron(rng.random((8, 8)), np.ones((side // 8, side // 8))), 1.0)


def lasso(rng):
    A, b, x = regression(rng, 100, 1000)
    return lambda: im.minimize(im.sum_squares(A @ x - b) + 20 * im.norm1(x))


def completion(rng):
    M, X, seen = (
        rng.normal(size=(30, 3)) @ rng.normal(size=(3, 30)),
        im.Variable((30, 30)),
        rng.random((30, 30)) < 0.4,
    )
    return lambda: im.minimize(im.sum_squares(X[seen] - M[seen]) + im.nuclear_norm(X))


def photograph(rng):
    Y, U = camera()[::4, ::4] / 255 + 0.1 * rng.normal(size=(128, 128)), im.Variable((128, 128))
    return lambda: im.minimize(im.sum_squares(U - Y) + 0.2 * im.tv(U))


def headline(pair):
    return lambda rng: lambda: named_pair(pair, 64, "camera", 0)[0]().solve()


def denoising(rng):
    Y, U = scene(rng, 64) + 0.05 * rng.normal(size=(64, 64)), im.Variable((64, 64))
    return lambda: im.minimize(im.sum_squares(U - Y) + 0.1 * im.tv(U))


def inpainting(rng):
    Y, U, seen = scene(rng, 64), im.Variable((64, 64)), rng.random((64, 64)) < 0.3
    return lambda: im.minimize(im.tv(U), [U[seen] == Y[seen]])


def volume(rng):
    A, U = im.gaussian_blur((16, 16, 16), 1.5, 7), im.Variable((16, 16, 16))
    b = A @ np.kron(rng.random((4, 4, 4)), np.ones((4, 4, 4))) + 0.01 * rng.normal(size=U.shape)
    return lambda: im.minimize(im.sum_squares(A @ U - b) + 0.01 * im.tv(U))


def isotonic(rng):
    y, x = np.linspace(0, 1, 500) + rng.normal(size=500), im.Variable(500)
    return lambda: im.minimize(im.sum_squares(x - y), [im.diff(x) >= 0])


def svm(rng):
    A, b, w = regression(rng, 250, 250)
    return lambda: im.minimize(im.hinge(A @ w, np.sign(b)) + im.sum_squares(w))


def transport(rng):
    P, costs = im.Variable((30, 30)), np.subtract.outer(rng.random(30), rng.random(30)) ** 2
    sums = [im.sum(P, axis=0) == 1 / 30, im.sum(P, axis=1) == 1 / 30]
    return lambda: im.minimize(im.sum(costs * P) + 0.01 * im.sum(P * im.log(P)), sums)


def square_root_lasso(rng):
    A, b, x = regression(rng, 100, 300)
    return lambda: im.minimize(im.norm2(A @ x - b) + 3 * im.norm1(x))


def quantile(rng):
    A, b, x = regression(rng, 600, 30)
    return lambda: im.minimize(im.norm1(A @ x - b))


def huber(rng):
    A, b, x = regression(rng, 200, 30)
    return lambda: im.minimize(im.huber(A @ x - 100 * b, 0.1))


def robust_fit(rng):
    A, b, x = regression(rng, 60, 30)
    return lambda: im.minimize(im.studentt(A @ x - b, 0.01), x0=np.zeros(30))


def mcp(rng):
    A, b, x = regression(rng, 100, 400)
    return lambda: im.minimize(im.sum_squares(A @ x - b) / 200 + im.mcp(x, 0.1, 3))


def tall_path(rng):
    (A, b, x), weight = regression(rng, 2000, 20), im.Parameter(nonneg=True)
    return lambda: im.Problem(im.sum_squares(A @ x - b) + weight * im.norm1(x)).path(weight)[-1]


def smoother(rng):
    y, x = rng.normal(size=2000), im.Variable(2000)
    return lambda: im.minimize(im.sum_squares(x - y) + 1e4 * im.sum_squares(im.diff(x, 2)))


def swept(name, size):
    return lambda rng: sizes.MODELS[name](rng, size)


def many_factors(rng):
    F, gain, w = rng.normal(size=(100, 500)), rng.random(500), im.Variable(500)
    objective = 1e-6 * (im.sum_squares(F @ w) + im.sum_squares(w)) - gain @ w
    return lambda: im.minimize(objective, [im.sum(w) == 1, im.norm1(w) <= 30])


def misjudged(rng):
    solve = many_factors(rng)

    def without_the_estimate():
        with SWITCHES["facets by cost"].off():
            return solve()

    return without_the_estimate


def constrained_mcp(rng):
    (A, b, x), rows = regression(rng, 100, 200), rng.normal(size=(3, 200))
    b += rng.standard_t(2, 100)
    return lambda: im.minimize(im.sum_squares(A @ x - b) / 200 + im.mcp(x, 0.2, 3), [rows @ x == 1])


def small_programme(rng):
    return lambda: overhead.quadratic_programme(rng).build()[0].solve()


def sparse_codes(rng):
    D, Y, Z = rng.normal(size=(16, 40)), rng.normal(size=(16, 60)), im.Variable((40, 60))
    return lambda: im.minimize(im.sum_squares(D @ Z - Y) + 0.5 * im.norm1(Z))


def largest_eigenvalue(rng):
    matrices, x = rng.normal(size=(4, 40, 40)), im.Variable(3)
    matrices += matrices.transpose(0, 2, 1)
    return lambda: im.minimize(im.lambda_max(matrices[3] + sum(x[k] * matrices[k] for k in range(3))))


def knob(pair, name, side):
    return lambda rng: lambda: knobs.model(pair, name, side).solve()


def many_fits(rng):
    t, b = np.linspace(0, 4, 20)[None], im.Variable((30, 2))
    Y = rng.uniform(1, 5, (30, 1)) * np.exp(-rng.uniform(0.3, 3, (30, 1)) * t) + 0.02 * rng.normal(
        size=(30, 20)
    )
    return lambda: im.minimize(im.sum_squares(b[:, :1] * np.exp(-b[:, 1:] * t) - Y), x0=np.ones((30, 2)))


def fit(seed):
    return lambda rng: lambda: curve_fits.ours(curve_fits.generated(seed))


def generated(seed):
    def solve():
        exec(generate(seed).script(), {"show": (results := []).append})
        return results[-1]

    return lambda rng: solve


def ratio_of_norms(rng):
    A, x = rng.standard_normal((20, 10)), im.Variable(10)
    b = A @ np.repeat([2.0, 0.0, -1.0, 0.0], [3, 3, 2, 2]) + 0.1 * rng.standard_normal(20)
    return lambda: im.minimize(im.sum_squares(A @ x - b) + 60 * im.norm1(x) / im.norm2(x) - 40 * im.norm2(x))


def factorisation(rng):
    Y = rng.random((40, 3)) @ rng.random((3, 30)) + 0.01 * rng.random((40, 30))
    U, V = im.Variable((40, 3), nonneg=True), im.Variable((3, 30), nonneg=True)
    return lambda: im.minimize(im.sum_squares(U @ V - Y))


def constrained(make, *sizes):
    return lambda rng: getattr(nonconvex_constraints, make)(*sizes).ours


def penalised(name):
    def model(rng):
        case = penalties.CASES[name](rng)
        return lambda: im.minimize(case.objective(x := im.Variable(case.shape)), case.constraints(x))

    return model


CASES = {
    "working set": (lasso, "entries"),
    "Douglas-Rachford": (completion, "iterations"),
    "primal-dual": (denoising, "unknowns"),
    "pooling": (isotonic, "unknowns"),
    "dual descent": (svm, "unknowns"),
    "dual Newton": (transport, "unknowns"),
    "Sinkhorn": (transport, "unknowns"),
    "secant": (square_root_lasso, "unknowns"),
    "central path": (quantile, "unknowns"),
    "dual estimate": (huber, "steps"),
    "polish": (robust_fit, "steps"),
    "reweighted primal-dual": (headline("mask/tv"), "iterations"),
    "greedy pursuit": (mcp, "steps"),
    "swings": (photograph, "iterations"),
    "limits on the penalties": (inpainting, "iterations"),
    "restarts from the average": (headline("mask/bior4.4"), "iterations"),
    "loose unknowns": (volume, "iterations"),
    "bands at once": (smoother, "iterations"),
    "exchanged prox": (swept("nearest_correlation", 2), "unknowns"),
    "gathered forms": (swept("kernel_svm", 2), "iterations"),
    "dense forms by cost": (swept("portfolio_with_limits", 2.5), "conic solves"),
    "few rows": (swept("portfolio_with_a_target", 2.5), "unknowns"),
    "pinned entries": (swept("interpolation", 1), "iterations"),
    "the path for stiff bands": (swept("obstacle", 2), "iterations"),
    "facets by cost": (many_factors, "unknowns"),
    "handing over": (misjudged, "unknowns"),
    "backing off": (constrained_mcp, "iterations"),
    "condensing": (tall_path, "entries"),
    "active set": (small_programme, "unknowns"),
    "batches": (sparse_codes, "iterations"),
    "Schur complement": (largest_eigenvalue, "calls of Clarabel"),
    "flat blocks": (knob("zoom/db4", "mcp", 64), "dual steps"),
    "batched fits": (many_fits, "steps"),
    "valleys": (fit(137), "iterations"),
    "bent steps": (fit(137), "iterations"),
    "a weak direction": (generated(8426), "iterations"),
    "alternation": (factorisation, "steps"),
    "the path in SQP": (constrained("circles", 20), "iterations"),
    "guessed active sets": (generated(648), "iterations"),
    "second-order corrections": (constrained("sparse_modes", 40, 3), "steps"),
    "reweighting": (penalised("lq_steps"), "unknowns"),
    "extrapolated majorants": (ratio_of_norms, "iterations"),
}


def saddle(rng):
    return lambda: im.minimize(((x := im.Variable(2))[0] - 1) ** 2, [x @ x == 4], x0=[5, 0])


def vanishing(rng):
    return lambda: im.minimize(
        ((x := im.Variable(2))[1] - 1) ** 2, [x[0] ** 2 == 0, x[0] ** 3 == 0], x0=[1, 0]
    )


def dead_start(rng):
    return lambda: im.minimize((x := im.Variable(2, nonneg=True)).sum(), [x[0] * x[1] >= 4], x0=[0, 0])


def peak(rng):
    t, b = np.linspace(0, 10, 50), im.Variable(3)
    y = 2 * np.exp(-(((t - 6) / 0.5) ** 2) / 2) + 0.02 * rng.normal(size=50)
    return lambda: im.minimize(im.sum_squares(b[0] * np.exp(-(((t - b[1]) / b[2]) ** 2) / 2) - y))


def budget(seed, count=22):
    rng, x = np.random.default_rng(seed), im.Variable(400)
    A = rng.normal(size=(100, 400)) / 10
    b = A[:, :count] @ rng.choice([-1, 1], count) + 0.01 * rng.normal(size=100)
    return lambda _: lambda: im.minimize(im.sum_squares(A @ x - b), [im.norm0(x) <= count])


# These decide which point is found, or whether one is.
DECISIVE = {
    "graduated non-convexity": headline("zoom/db4"),
    "fading columns": fit(167),
    "racing draws": peak,
    "tilting": saddle,
    "exact zeros": vanishing,
    "restarts": dead_start,
    "exchanges of zeros": penalised("portfolio"),
    "convex majorants": knob("sensing/db4", "norm0", 64),
    "exchanges of entries": penalised("best_subset"),
    "forward selection": penalised("best_subset"),
    "the relaxation's path": budget(3),
}


@pytest.mark.parametrize("name", [name for name in SWITCHES if name not in DECISIVE])
def test_a_heuristic_saves_a_tenth_of_the_work(name, work):
    model, kind = CASES[name]
    solve = model(np.random.default_rng(0))
    assert solve().success
    work.kind, work.limit = kind, 1.1 * work[kind]
    work.clear()
    with SWITCHES[name].off(), pytest.raises(Enough):
        solve()


@pytest.mark.parametrize("name", DECISIVE)
def test_a_heuristic_finds_a_lower_minimum(name, rng):
    found = (solve := DECISIVE[name](rng))()
    with SWITCHES[name].off():
        plain = solve()
    assert found.success and (not plain.success or found.fun < 0.99 * plain.fun)


def test_a_high_order_trend_needs_the_augmented_system(rng, monkeypatch):
    x, t = im.Variable(2000), np.linspace(0, 1, 2000)
    objective = im.sum_squares(x - np.sin(8 * t) - 0.1 * rng.normal(size=2000)) + 1e8 * im.norm1(
        im.diff(x, 4)
    )
    made, make = [], central_path._AugmentedSystemPath.__init__
    monkeypatch.setattr(
        central_path._AugmentedSystemPath, "__init__", lambda *given: made.append(make(*given))
    )
    result = im.minimize(objective)
    assert result.status == "optimal" and made and result.history[-1]["inner"] == "central path"
