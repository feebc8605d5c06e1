"""Everyday statistical models: data, and each model stated for us and for its specialised solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, xlogy

import irpnm_model as im
from benchmarks.linear_problems import Array, correlated, one_hot, text

Random = np.random.Generator
Peer = Callable[[float], Array]  # from a tolerance to a solution


@dataclass(frozen=True)
class Case:
    """`ours` builds and solves the model. `objective` judges either side's solution, or path of them."""

    ours: Callable[..., im.Result | list[im.Result]]
    objective: Callable[[Array], Any]
    peers: dict[str, Peer]
    convex: bool = True


def fitted(kind: Any, X: Any, y: Array, **settings: Any) -> Peer:
    return lambda tol: kind(tol=tol, fit_intercept=False, **settings).fit(X, y).coef_.T


def solver(shape: Any, model: Callable[[Any], Any], **kinds: Any) -> Callable[..., im.Result]:
    """`model` gives the objective of a variable, or the objective and the constraints."""

    def solve(**options: Any) -> im.Result:
        stated = model(im.Variable(shape, **kinds))
        return im.minimize(*(stated if isinstance(stated, tuple) else (stated,)), **options)

    return solve


def regression(r: Random, m: float, n: float, nonzeros: int = 30) -> tuple[Array, Array]:
    X = correlated(r, int(m), int(n), 0.5)
    signal = X[:, r.choice(int(n), nonzeros, replace=False)] @ r.normal(size=nonzeros)
    return X, signal + signal.std() / 3 * r.normal(size=int(m))


def signs(y: Array) -> Array:
    return np.where(y > np.median(y), 1.0, -1.0)


def _mcp(w: Array, lam: float, gamma: float) -> float:
    size = np.minimum(np.abs(w), gamma * lam)
    return float(np.sum(lam * size - size**2 / (2 * gamma)))


def text_logistic(r: Random, scale: float) -> Case:
    from sklearn.linear_model import LogisticRegression

    X, y = text(r, int(20_000 * scale), int(50_000 * scale))
    y = signs(y)
    lam = np.abs(X.T @ y).max() / 2 / 50
    return Case(
        solver(X.shape[1], lambda w: im.logistic_loss(X @ w, y) + lam * im.norm1(w)),
        lambda w: np.logaddexp(0, -y * (X @ w)).sum() + lam * np.abs(w).sum(),
        {"liblinear": fitted(LogisticRegression, X, y, C=1 / lam, l1_ratio=1, solver="liblinear")},
    )


def text_svm(r: Random, scale: float) -> Case:
    from sklearn.svm import LinearSVC

    X, y = text(r, int(10_000 * scale), int(20_000 * scale))
    y = signs(y)
    return Case(
        solver(X.shape[1], lambda w: im.hinge(X @ w, y) + im.sum_squares(w) / 2),
        lambda w: np.maximum(1 - y * (X @ w), 0).sum() + w @ w / 2,
        {"LinearSVC": fitted(LinearSVC, X, y, loss="hinge", max_iter=10**5)},
    )


def square_root_lasso(r: Random, scale: float) -> Case:
    from skglm.experimental import SqrtLasso

    X, y = regression(r, 500 * scale, 4000 * scale)
    lam = np.abs(X.T @ y).max() / np.linalg.norm(y) / 3
    return Case(
        solver(X.shape[1], lambda w: im.norm2(X @ w - y) + lam * im.norm1(w)),
        lambda w: np.linalg.norm(X @ w - y) + lam * np.abs(w).sum(),
        {"skglm": fitted(SqrtLasso, X, y, alpha=lam)},
    )


def graphical_lasso(r: Random, scale: float) -> Case:
    from sklearn import covariance, datasets

    order, lam = int(200 * scale), 0.1
    precision = datasets.make_sparse_spd_matrix(order, alpha=0.98, random_state=int(r.integers(2**31)))
    samples = r.multivariate_normal(np.zeros(order), np.linalg.inv(precision), 3 * order)
    S, off = np.corrcoef(samples.T), 1 - np.eye(order)

    def objective(P: Array) -> float:
        P = P.reshape(order, order)
        return float(np.sum(S * P + lam * off * np.abs(P)) - np.linalg.slogdet(P)[1])

    return Case(
        solver(
            (order, order),
            lambda P: im.sum(S * P) - im.log_det(P) + lam * im.norm1(P, weights=off),
            symmetric=True,
        ),
        objective,
        {"scikit-learn": lambda tol: covariance.graphical_lasso(S, lam, tol=100 * tol, enet_tol=tol)[1]},
    )


def isotonic(r: Random, scale: float) -> Case:
    from sklearn.isotonic import IsotonicRegression

    t = np.linspace(0, 1, int(50_000 * scale))
    y = np.log1p(20 * t) + 0.5 * r.normal(size=t.size)
    return Case(
        solver(t.size, lambda x: (im.sum_squares(x - y), [im.diff(x) >= 0])),
        lambda x: np.sum((np.maximum.accumulate(x) - y) ** 2),
        {"scikit-learn": lambda _: IsotonicRegression().fit_transform(t, y)},
    )


def one_hot_poisson(r: Random, scale: float) -> Case:
    from glum import GeneralizedLinearRegressor
    from sklearn.linear_model import PoissonRegressor

    X = one_hot(r, int(200_000 * scale), [2, 4, 8, 12, 20, 40, 50, 100])
    y, alpha = r.poisson(np.exp(X @ r.normal(0, 0.3, X.shape[1]) - 1)).astype(float), 1e-4

    def glum(tol: float) -> Array:
        settings = {"family": "poisson", "l1_ratio": 0, "fit_intercept": False, "gradient_tol": tol}
        return GeneralizedLinearRegressor(alpha=alpha, **settings).fit(X, y).coef_

    return Case(
        solver(X.shape[1], lambda w: im.poisson(X @ w, y) / y.size + alpha / 2 * im.sum_squares(w)),
        lambda w: np.mean(np.exp(X @ w) - y * (X @ w)) + alpha / 2 * w @ w,
        {
            "scikit-learn": fitted(PoissonRegressor, X, y, alpha=alpha, solver="newton-cholesky"),
            "glum": glum,
        },
    )


def multi_task_lasso(r: Random, scale: float) -> Case:
    from skglm import MultiTaskLasso

    m, n, tasks = int(300 * scale), int(5000 * scale), 40
    X = correlated(r, m, n, 0.5)
    Y = X[:, r.choice(n, 30, replace=False)] @ r.normal(size=(30, tasks)) + 2 * r.normal(size=(m, tasks))
    lam = np.linalg.norm(X.T @ Y, axis=1).max() / 10
    return Case(
        solver((n, tasks), lambda W: im.sum_squares(X @ W - Y) / 2 + lam * im.group_norm(W, axis=1)),
        lambda W: (
            np.sum((X @ W.reshape(n, -1) - Y) ** 2) / 2 + lam * np.linalg.norm(W.reshape(n, -1), axis=1).sum()
        ),
        {"skglm": fitted(MultiTaskLasso, X, Y, alpha=lam / m)},
    )


def _completion(M: Array, known: Array, lam: float, radius: float = np.inf) -> Case:
    """With the nuclear norm times `lam`, or within a nuclear ball."""

    def soft_impute(tol: float) -> Array:
        X = ahead = np.zeros(M.shape)
        for count in range(2000):
            U, values, V = np.linalg.svd(np.where(known, M, ahead), full_matrices=False)
            cut = max(lam, np.max((np.cumsum(values) - radius) / np.arange(1, values.size + 1)))
            rank = np.count_nonzero(values > cut)
            before, X = X, (U[:, :rank] * (values[:rank] - cut)) @ V[:rank]
            if np.linalg.norm(X - ahead) <= tol * np.linalg.norm(X):
                break
            ahead = X + count / (count + 3) * (X - before)
        return X

    def objective(X: Array) -> float:
        X = X.reshape(M.shape)
        size = np.linalg.norm(X, "nuc")
        return np.inf if size > radius * (1 + 1e-9) else np.sum((X - M)[known] ** 2) / 2 + lam * size

    def model(X: Any) -> Any:
        loss = im.sum_squares(X[known] - M[known]) / 2
        return loss + lam * im.nuclear_norm(X) if lam else (loss, [im.nuclear_norm(X) <= radius])

    return Case(solver(M.shape, model), objective, {"soft-impute": soft_impute})


def matrix_completion(r: Random, scale: float) -> Case:
    m, n = int(300 * scale), int(200 * scale)
    M = r.normal(size=(m, 5)) @ r.normal(size=(5, n)) + 0.3 * r.normal(size=(m, n))
    return _completion(M, r.random(M.shape) < 0.3, 6.0 * scale**0.5)


def _photograph(scale: float) -> Array:
    from skimage import data

    return data.camera()[:: round(1 / scale), :: round(1 / scale)] / 255


def photograph_completion(r: Random, scale: float) -> Case:
    M = _photograph(scale)
    return _completion(M, r.random(M.shape) < 0.5, scale)


def photograph_in_a_ball(r: Random, scale: float) -> Case:
    M = _photograph(scale)
    return _completion(M, r.random(M.shape) < 0.5, 0.0, 0.6 * np.linalg.norm(M, "nuc"))


def softmax(r: Random, scale: float) -> Case:
    from sklearn.linear_model import LogisticRegression

    m, n, classes = int(3000 * scale), int(500 * scale), 20
    X = correlated(r, m, n, 0.5)
    y = (X @ r.normal(0, 2 / n**0.5, (n, classes)) + r.gumbel(size=(m, classes))).argmax(axis=1)

    def objective(W: Array) -> float:
        Z = X @ W.reshape(n, classes)
        return float(np.sum(logsumexp(Z, axis=1) - Z[np.arange(m), y]) + 5 * np.sum(W**2))

    return Case(
        solver((n, classes), lambda W: im.softmax_loss(X @ W, y) + 5 * im.sum_squares(W)),
        objective,
        {"scikit-learn": fitted(LogisticRegression, X, y, C=0.1, max_iter=5000)},
    )


def mcp_logistic(r: Random, scale: float) -> Case:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    X, y = regression(r, 1000 * scale, 5000 * scale)
    y, gamma = signs(y), 30.0
    lam = np.abs(X.T @ y).max() / (2 * y.size) / 5

    def skglm(tol: float) -> Array:
        parts = datafits.Logistic(), penalties.MCPenalty(lam, gamma)
        solver = solvers.AndersonCD(tol=tol, fit_intercept=False)
        return GeneralizedLinearEstimator(*parts, solver).fit(X, y).coef_

    return Case(
        solver(X.shape[1], lambda w: im.logistic_loss(X @ w, y) / y.size + im.mcp(w, lam, gamma)),
        lambda w: np.logaddexp(0, -y * (X @ w)).mean() + _mcp(w, lam, gamma),
        {"skglm": skglm},
        convex=False,
    )


def mcp_path(r: Random, scale: float) -> Case:
    from skglm import MCPRegression

    X, y = regression(r, 1000 * scale, 5000 * scale)
    lams = np.abs(X.T @ y).max() / y.size * np.geomspace(1, 0.04, 30)

    def ours(**options: Any) -> list[im.Result]:
        w, lam = im.Variable(X.shape[1]), im.Parameter()
        problem = im.Problem(im.sum_squares(X @ w - y) / (2 * y.size) + im.mcp(w, lam, 3.0))
        return list(problem.path(lam, lams, **options))

    def objective(path: Array) -> Array:
        pairs = zip(path.reshape(lams.size, -1), lams, strict=True)
        return np.array([np.mean((X @ w - y) ** 2) / 2 + _mcp(w, lam, 3.0) for w, lam in pairs])

    peers = {"skglm": lambda tol: MCPRegression(tol=tol, fit_intercept=False).path(X, y, lams)[1].T}
    return Case(ours, objective, peers, convex=False)


def cox_lasso(r: Random, scale: float) -> Case:
    from skglm import CoxEstimator

    X, risk = regression(r, 1000 * scale, 2000 * scale)
    time, event = r.exponential(np.exp(-risk / risk.std())), r.random(risk.size) < 0.7
    order, lam = np.argsort(-time), 0.05 * risk.size

    def objective(w: Array) -> float:
        eta = (X @ w)[order]
        return float((np.logaddexp.accumulate(eta) - eta)[event[order]].sum() + lam * np.abs(w).sum())

    def skglm(tol: float) -> Array:
        model = CoxEstimator(lam / risk.size, l1_ratio=1.0, method="breslow", tol=tol)
        return model.fit(X, np.column_stack([time, event])).coef_

    ours = solver(X.shape[1], lambda w: im.cox_loss(X @ w, time, event) + lam * im.norm1(w))
    return Case(ours, objective, {"skglm": skglm})


def slope(r: Random, scale: float) -> Case:
    from scipy.special import ndtri
    from sortedl1 import Slope

    X, y = regression(r, 1000 * scale, 10_000 * scale)
    weights = ndtri(1 - 0.05 * np.arange(1, X.shape[1] + 1) / X.shape[1])
    weights *= np.max(np.cumsum(np.sort(np.abs(X.T @ y))[::-1]) / np.cumsum(weights)) / 20
    return Case(
        solver(X.shape[1], lambda w: im.sum_squares(X @ w - y) / 2 + im.slope(w, weights)),
        lambda w: np.sum((X @ w - y) ** 2) / 2 + np.sort(np.abs(w))[::-1] @ weights,
        {"sortedl1": fitted(Slope, X, y, lam=weights / y.size)},
    )


def entropic_transport(r: Random, scale: float) -> Case:
    size, epsilon = int(200 * scale), 0.01
    cost = np.sum((r.random((size, 1, 2)) - r.random((size, 2))) ** 2, axis=2)
    a, b = r.dirichlet(np.full(size, 5.0), 2)

    def sinkhorn(tol: float) -> Array:
        kernel, u = np.exp(-cost / epsilon), np.ones(size)
        for _ in range(20_000):
            v = b / (u @ kernel)
            before, u = u, a / (kernel @ v)
            if np.abs(before / u - 1) @ a <= tol:
                break
        return u[:, None] * kernel * v

    def objective(P: Array) -> float:
        """The sums that are missed are charged at the dearest rate."""
        P = P.reshape(size, size)
        missed = np.abs(P.sum(axis=1) - a).sum() + np.abs(P.sum(axis=0) - b).sum()
        return float(np.sum(cost * P + epsilon * xlogy(P, P)) + cost.max() * missed)

    def model(P: Any) -> tuple[Any, list[Any]]:
        return im.sum(cost * P) + epsilon * im.entropy(P), [im.sum(P, axis=1) == a, im.sum(P, axis=0) == b]

    return Case(solver((size, size), model), objective, {"Sinkhorn": sinkhorn})


CASES: dict[str, Callable[[Random, float], Case]] = {
    case.__name__: case
    for case in (
        *(text_logistic, text_svm, square_root_lasso, graphical_lasso, isotonic, one_hot_poisson),
        *(multi_task_lasso, matrix_completion, photograph_completion, photograph_in_a_ball, softmax),
        *(mcp_logistic, mcp_path, cox_lasso, slope, entropic_transport),
    )
}
