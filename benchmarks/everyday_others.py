"""Further everyday models, of kinds that `everyday_problems` lacks, most of them with an intercept."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import kl_div, xlogy

import irpnm_model as im
from benchmarks.everyday_problems import Case, Peer, Random, fitted, regression, signs, solver
from benchmarks.linear_problems import Array, correlated, text

Stated = Callable[[Any, Any], Any]  # an objective, from the predictions and the coefficients


def _with_intercept(X: Any, model: Stated, objective: Stated, estimators: dict[str, Any]) -> Case:
    """`estimators` make a peer from a tolerance. The intercept is the last entry of a solution."""

    def ours(**options: Any) -> im.Result:
        w, b = im.Variable(X.shape[1]), im.Variable()
        return im.minimize(model(X @ w + b, w), **options)

    def peer(fit: Any) -> Peer:
        return lambda tol: np.append((found := fit(tol)).coef_, found.intercept_)

    peers = {name: peer(fit) for name, fit in estimators.items()}
    return Case(ours, lambda x: objective(X @ x[:-1] + x[-1], x[:-1]), peers)


def elastic_net(r: Random, scale: float) -> Case:
    import skglm
    from sklearn import linear_model

    X, y = regression(r, 1000 * scale, 5000 * scale)
    y, lam = y + 10, np.abs(X.T @ y).max() / y.size / 30
    return _with_intercept(
        X,
        lambda z, w: im.mean((z - y) ** 2) / 2 + lam * (im.norm1(w) + im.sum_squares(w) / 2),
        lambda z, w: np.mean((z - y) ** 2) / 2 + lam * (np.abs(w).sum() + w @ w / 2),
        {
            "skglm": lambda tol: skglm.ElasticNet(2 * lam, tol=tol).fit(X, y),
            "scikit-learn": lambda tol: linear_model.ElasticNet(2 * lam, tol=tol).fit(X, y),
        },
    )


def huber_lasso(r: Random, scale: float) -> Case:
    from scipy.special import huber
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    X, y = regression(r, 2000 * scale, 3000 * scale)
    y, lam = y + r.standard_t(1.5, y.size), 0.03

    def skglm(tol: float) -> Any:
        parts = datafits.Huber(1.0), penalties.L1(lam), solvers.AndersonCD(tol=tol)
        return GeneralizedLinearEstimator(*parts).fit(X, y)

    return _with_intercept(
        X,
        lambda z, w: im.huber(z - y) / (2 * y.size) + lam * im.norm1(w),
        lambda z, w: huber(1.0, z - y).mean() + lam * np.abs(w).sum(),
        {"skglm": skglm},
    )


def quantile(r: Random, scale: float) -> Case:
    from statsmodels.api import QuantReg

    X, y = regression(r, 20_000 * scale, 50)
    return Case(
        solver(X.shape[1], lambda w: im.pinball(y - X @ w, 0.8)),
        lambda w: np.maximum(0.8 * (y - X @ w), 0.2 * (X @ w - y)).sum(),
        {"statsmodels": lambda tol: QuantReg(y, X).fit(0.8, p_tol=tol, max_iter=5000).params},
    )


def nonnegative_least_squares(r: Random, scale: float) -> Case:
    from scipy.optimize import nnls

    X = r.random((int(2000 * scale), int(800 * scale)))
    y = X @ np.maximum(r.normal(size=X.shape[1]) - 0.5, 0) + r.normal(size=len(X))
    return Case(
        solver(X.shape[1], lambda w: (im.sum_squares(X @ w - y), [w >= 0])),
        lambda w: np.sum((X @ w - y) ** 2),
        {"SciPy": lambda _: nnls(X, y)[0]},
    )


def text_svr(r: Random, scale: float) -> Case:
    from sklearn.svm import LinearSVR

    X, y = text(r, int(10_000 * scale), int(20_000 * scale))
    return Case(
        solver(X.shape[1], lambda w: im.pos(abs(X @ w - y) - 0.1) + im.sum_squares(w) / 2),
        lambda w: np.maximum(np.abs(X @ w - y) - 0.1, 0).sum() + w @ w / 2,
        {"LinearSVR": fitted(LinearSVR, X, y, epsilon=0.1, max_iter=10**5)},
    )


def squared_hinge_svm(r: Random, scale: float) -> Case:
    from sklearn.svm import LinearSVC

    X, y = text(r, int(20_000 * scale), int(50_000 * scale))
    y = signs(y)
    return Case(
        solver(X.shape[1], lambda w: im.squared_hinge(X @ w, y) + im.sum_squares(w) / 2),
        lambda w: np.sum(np.maximum(1 - y * (X @ w), 0) ** 2) + w @ w / 2,
        {"LinearSVC": fitted(LinearSVC, X, y, max_iter=10**5)},
    )


def dense_svm(r: Random, scale: float) -> Case:
    from sklearn.svm import SVC

    X, y = regression(r, 4000 * scale, 100)
    y = signs(y)
    return _with_intercept(
        X,
        lambda z, w: im.hinge(z, y) + 5 * im.sum_squares(w),
        lambda z, w: np.maximum(1 - y * z, 0).sum() + 5 * w @ w,
        {"SVC": lambda tol: SVC(C=0.1, kernel="linear", tol=tol).fit(X, y)},
    )


def ridge_logistic(r: Random, scale: float) -> Case:
    from sklearn.linear_model import LogisticRegression

    X, y = regression(r, 50_000 * scale, 100)
    y, weights = signs(y), r.uniform(0.5, 2, y.size)
    return _with_intercept(
        X,
        lambda z, w: im.logistic_loss(z, y, weights) + im.sum_squares(w) / 2,
        lambda z, w: weights @ np.logaddexp(0, -y * z) + w @ w / 2,
        {
            name: lambda tol, name=name: LogisticRegression(tol=tol, solver=name).fit(X, y, weights)
            for name in ("lbfgs", "newton-cholesky")
        },
    )


def sparse_group_lasso(r: Random, scale: float) -> Case:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers
    from skglm.utils.data import grp_converter

    X = correlated(r, int(500 * scale), 10 * int(500 * scale), 0.5)
    y = X[:, :100] @ (r.normal(size=100) * (r.random(100) < 0.5)) + 2 * r.normal(size=len(X))
    size, lam = X.shape[1], np.abs(X.T @ y).max() / y.size / 20
    members, ends = grp_converter(10, size)

    def skglm(tol: float) -> Array:
        penalty = penalties.WeightedL1GroupL2(lam, np.ones(size // 10), np.ones(size), ends, members)
        descent = solvers.GroupBCD(tol=tol, ws_strategy="fixpoint", fit_intercept=False)
        return (
            GeneralizedLinearEstimator(datafits.QuadraticGroup(ends, members), penalty, descent)
            .fit(X, y)
            .coef_
        )

    def objective(w: Array) -> float:
        penalty = np.abs(w).sum() + np.linalg.norm(w.reshape(-1, 10), axis=1).sum()
        return float(np.mean((X @ w - y) ** 2) / 2 + lam * penalty)

    def model(w: Any) -> Any:
        return im.sum_squares(X @ w - y) / (2 * y.size) + lam * (im.norm1(w) + im.group_norm(w, 10))

    return Case(solver(size, model), objective, {"skglm": skglm})


def unbalanced_transport(r: Random, scale: float) -> Case:
    size, epsilon = int(200 * scale), 0.01
    cost = np.sum((r.random((size, 1, 2)) - r.random((size, 2))) ** 2, axis=2)
    a, b = r.dirichlet(np.full(size, 5.0), 2) * [[1.0], [1.5]]

    def scaling(tol: float) -> Array:
        kernel, u, power = np.exp(-cost / epsilon), np.ones(size), 1 / (1 + epsilon)
        for _ in range(20_000):
            v = (b / (u @ kernel)) ** power
            before, u = u, (a / (kernel @ v)) ** power
            if np.abs(before / u - 1) @ a <= tol:
                break
        return u[:, None] * kernel * v

    def objective(P: Array) -> float:
        P = P.reshape(size, size)
        margins = kl_div(P.sum(axis=1), a).sum() + kl_div(P.sum(axis=0), b).sum()
        return float(np.sum(cost * P + epsilon * (xlogy(P, P) - P)) + margins)

    def model(P: Any) -> Any:
        sums = (im.sum(P, axis=1), a), (im.sum(P, axis=0), b)
        margins = sum(im.entropy(mass) - (1 + np.log(wanted)) @ mass for mass, wanted in sums)
        return im.sum((cost - epsilon) * P) + epsilon * im.entropy(P) + margins

    return Case(solver((size, size), model), objective, {"scaling": scaling})


OTHER_CASES: dict[str, Callable[[Random, float], Case]] = {
    case.__name__: case
    for case in (
        *(elastic_net, huber_lasso, quantile, nonnegative_least_squares, text_svr, squared_hinge_svm),
        *(dense_svm, ridge_logistic, sparse_group_lasso, unbalanced_transport),
    )
}
