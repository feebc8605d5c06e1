"""Hard starts, extreme values, and models without a solution."""

import numpy as np
import pytest
import statsmodels.api as sm

import irpnm_model as im

R = np.random.default_rng(4)
X = R.normal(size=(60, 3))
NOISY = X[:, 0] + R.normal(size=60) > 0
RARE = np.column_stack([X, np.arange(60) < 4])  # a level that only four rows have
x, w, M = im.Variable(3), im.Variable(4), im.Variable((3, 3), symmetric=True)
classes = im.Variable((4, 3))

UNBOUNDED = {
    "complete separation": (im.logistic_loss(X @ x, X @ [1, 2, 3] > 0), []),
    "quasi-complete separation": (im.logistic_loss(RARE @ w, NOISY | (np.arange(60) < 4)), []),
    "separation in odd units": (
        im.logistic_loss(RARE * [1e5, 1, 1e-5, 1e3] @ w, NOISY | (np.arange(60) < 4)),
        [],
    ),
    "separation by a free intercept": (
        im.logistic_loss(X @ x + im.Variable(), np.ones(60)) + im.norm1(x),
        [],
    ),
    "separation of one class": (
        im.softmax_loss(RARE @ classes, np.where(np.arange(60) < 4, 0, R.integers(0, 3, 60))),
        [],
    ),
    "zero counts": (im.poisson(RARE @ w, R.poisson(2, 60) * (np.arange(60) >= 4)), []),
    "linear": (im.sum(x), []),
    "tiny linear": (1e-12 * x[0], []),
    "linear with a weak penalty": (im.sum(x) + 0.5 * im.norm1(x), []),
    "linear beside a flat direction": (im.sum_squares(X[:2] @ x - 1) + im.sum(x), []),
    "linear programme": (-x[0], [x[0] - x[1] <= 1, x[1] + x[2] >= 0, x[2] >= 0]),
    "cone": (im.norm2(x) - 2 * x[0], []),
    "concave": (-im.sum_squares(x - 1), []),
    "indefinite": (im.quad_form(x, np.diag([1.0, -1, 1])) + x[1], []),
    "barrier": (im.log_barrier(x), []),
    "singular covariance": (-im.log_det(M) + im.trace(X[:2].T @ X[:2] @ M), []),
}
INFEASIBLE = {
    "bounds": (im.sum_squares(x), [x >= 1, x <= 0]),
    "equalities": (im.sum_squares(x), [X[:2] @ x == 1, X[:2].sum(axis=0) @ x == 3]),
    "simplex": (im.sum_squares(x), [x >= 1, im.sum(x) == 1]),
    "ball": (im.norm1(x), [im.norm2(x) <= 1, im.sum(x) >= 3]),
    "negative radius": (im.norm1(x), [im.norm2(x) <= -1]),
    "domain": (im.log_barrier(x), [x <= 0]),
    "domain and equality": (im.entropy(x), [X[:2] ** 2 @ x == -1]),
    "also unbounded": (x[0], [x[1] + x[2] >= 1, x[1] + x[2] <= 0]),
    "one block of two": (im.sum(w) + im.norm1(x), [x >= 1, x <= 0]),
    "no variable": (im.norm1(x), [im.Parameter(value=1.0) <= 0]),
}


@pytest.mark.parametrize("tol", [None, 1e-5])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name, tol):
    if name == "tiny linear" and tol:
        tol = 1e-15
    with pytest.warns(im.ConvergenceWarning, match="penalty"):
        result = im.minimize(*UNBOUNDED[name], tol=tol)
    assert result.status == "unbounded" and not result.success


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name):
    with pytest.warns(im.ConvergenceWarning):
        assert im.minimize(*INFEASIBLE[name]).status == "infeasible"


def test_a_penalty_or_bounds_cure_separation():
    loss = UNBOUNDED["complete separation"][0]
    assert im.minimize(loss + 1e-6 * im.sum_squares(x)).status == "optimal"
    assert im.minimize(loss + 1e-3 * im.norm1(x)).status == "optimal"
    assert im.minimize(loss, [x <= 50, x >= -50]).status == "optimal"


def test_a_distant_minimum_is_not_unbounded():
    result = im.minimize(1e-12 * im.sum_squares(x) - im.sum(x))
    np.testing.assert_allclose(result.x, 5e11)


@pytest.mark.filterwarnings("error")
def test_huge_margins():
    far, labels = np.vstack([X, [[1000, 0, 0], [-1000, 0, 0]]]), np.r_[NOISY, True, False]
    expected = sm.Logit(NOISY, X).fit(disp=0, tol=1e-12).params
    for x0 in (None, [-1000.0, 1000, 0]):
        result = im.minimize(im.logistic_loss(far @ x, labels), x0=x0)
        assert result.status == "optimal"
        np.testing.assert_allclose(result.x, expected, rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_poisson_with_a_column_near_3000(rng):
    design = np.column_stack([np.ones(60), 3000 + 10 * X[:, 0], X[:, 1]])
    counts = rng.poisson(np.exp(1 + 0.5 * X[:, 0]))
    expected = sm.GLM(counts, design, sm.families.Poisson()).fit(tol=1e-12).params
    for x0 in (None, np.ones(3)):
        np.testing.assert_allclose(im.minimize(im.poisson(design @ x, counts), x0=x0).x, expected, rtol=1e-6)


@pytest.mark.parametrize("loss", [im.tukey, im.welsch, im.geman_mcclure, lambda u: im.studentt(u, nu=0.01)])
@pytest.mark.parametrize("seed", range(3))
def test_redescending_losses_find_the_robust_fit(loss, seed):
    rng, truth = np.random.default_rng(seed), np.array([300.0, -200, 100])
    b = X @ truth + 0.05 * rng.normal(size=60)
    b[:14] += 1e5 * rng.random(14)
    np.testing.assert_allclose(im.minimize(loss(X @ x - b)).x, truth, atol=0.1)


def test_the_start_is_moved_inside_the_domain():
    # The analytic centre of a thin box far from the origin is its middle.
    result = im.minimize(im.log_barrier(x - 1000) + im.log_barrier(1000.001 - x))
    np.testing.assert_allclose(result.x, 1000.0005, rtol=1e-10)


class WrongGradient(im.Smooth):
    def value(self, u):
        return np.sum(np.cosh(u))

    def gradient(self, u):
        return 1.1 * np.sinh(u)


class NotANumber(im.Penalty):
    def value(self, u):
        return np.abs(u).sum()

    def prox(self, v, step):
        return v * np.nan


class WrongProx(NotANumber):
    def prox(self, v, step):
        return v - v.clip(-2 * step, 2 * step)


@pytest.mark.parametrize(
    ("atom", "cause"),
    [(WrongGradient, "gradient"), (NotANumber, "NaN"), (WrongProx, "prox")],
)
def test_a_broken_user_atom_is_named(atom, cause):
    with pytest.raises(im.ModelError, match=cause) as raised:
        im.minimize(im.sum_squares(X @ x - 1) + atom()(x))
    assert atom.__name__ in str(raised.value)


def test_the_default_start_leaves_a_saddle():
    P = np.diag([3.0, -1, 1])
    assert im.maximize(im.quad_form(x, P), [im.norm2(x) <= 1]).fun == pytest.approx(3)
