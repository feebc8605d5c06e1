"""The sparse linear models: data, and each model stated for us and for the specialised solvers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import irpnm_model as im

Array = np.ndarray
GROUP = 5
DATA = ["wide-0.6", "wide-0.95", "tall", "sparse", "diabetes", "cancer"]
OTHER_DATA = ["text", "one-hot", "genotypes", "factors", "square", "digits", "small"]
MODELS = [f"{kind}/{share}" for kind in ("lasso", "logistic", "group") for share in (10, 100)] + ["path/100"]


def correlated(r: np.random.Generator, m: int, n: int, correlation: float) -> Array:
    """Normal columns, each correlated so with the one before."""
    X = np.asfortranarray(r.normal(size=(m, n)))
    for j in range(1, n):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    return X


def _response(r: np.random.Generator, X: Any, share: float) -> Array:
    """From this share of the columns, with noise."""
    signal = X @ (r.normal(size=X.shape[1]) * (r.random(X.shape[1]) < share))
    return signal + signal.std() / 3 * r.normal(size=X.shape[0])


def text(r: np.random.Generator, documents: int, words: int) -> tuple[Any, Array]:
    """The tf-idf rows of documents of about 80 words that follow Zipf's law, and a score for each."""
    from sklearn.feature_extraction.text import TfidfTransformer

    frequency = 1 / np.arange(1, words + 1)
    rows = np.repeat(np.arange(documents, dtype=np.int32), r.poisson(80, documents))
    used = r.permutation(words)[r.choice(words, rows.size, p=frequency / frequency.sum())].astype(np.int32)
    X = TfidfTransformer().fit_transform(
        sp.csr_matrix((np.ones(rows.size), (rows, used)), (documents, words))
    )
    return X, _response(r, X, 0.1)


def one_hot(r: np.random.Generator, rows: int, levels: list[int]) -> Any:
    """Categorical features whose levels are unevenly common."""
    firsts = np.cumsum([0, *levels])
    codes = np.column_stack([r.choice(k, rows, p=r.dirichlet(np.ones(k))) for k in levels]) + firsts[:-1]
    stored = np.ones(codes.size), codes.ravel(), len(levels) * np.arange(rows + 1)
    return sp.csr_matrix(stored, (rows, firsts[-1]))


def _other_design(name: str, r: np.random.Generator, scale: float) -> tuple[Any, Array | None]:
    """Shapes and kinds that the first six lack. The response is None where the data has none."""
    if name == "text":
        X, y = text(r, int(8000 * scale), int(30_000 * scale))
        return X.tocsc(), y
    if name == "one-hot":
        return one_hot(r, int(50_000 * scale), [5, 10, 25, 60, 100, 300, 500, 1000]).tocsc(), None
    if name == "digits":
        X, y = datasets.load_digits(return_X_y=True)
        X = PolynomialFeatures(2, include_bias=False).fit_transform(X / 16)
        X = X[:, X.any(axis=0)]  # skglm divides by the length of each group
        X = X[:, : X.shape[1] // GROUP * GROUP]
        return np.asfortranarray(X - X.mean(axis=0)), y - 4.5
    sizes = {"genotypes": (500, 20_000), "factors": (200, 5000), "square": (2000, 2000), "small": (200, 100)}
    m, n = (int(size * scale) for size in sizes[name])
    X = correlated(r, m, n, {"genotypes": 0.9, "factors": 0.0}.get(name, 0.3))
    if name == "genotypes":
        X = ((cuts := r.uniform(0, 1.5, n)) < X) + (cuts + 1 < X).astype(float)
        X -= X.mean(axis=0)
    if name == "factors":  # as in gene expression, with columns of unequal size
        X = (X + r.normal(size=(m, 8)) @ r.normal(0, 0.5, (8, n))) * r.lognormal(0, 0.5, n)
    return np.asfortranarray(X), None


def design(name: str, seed: int, scale: float = 1.0, density: float = 1e-3) -> tuple[Any, Array]:
    """Columns are stored together, which is what every peer prefers."""
    r = np.random.default_rng(seed)
    if name in OTHER_DATA:
        X, y = _other_design(name, r, scale)
        return X, _response(r, X, min(40 / X.shape[1], 0.2)) if y is None else y
    if name in ("diabetes", "cancer"):
        X, y = (datasets.load_diabetes if name == "diabetes" else datasets.load_breast_cancer)(
            return_X_y=True
        )
        X = PolynomialFeatures(3, include_bias=False).fit_transform(StandardScaler().fit_transform(X))
        return np.asfortranarray(StandardScaler().fit_transform(X)), (y - y.mean()) / y.std()
    sizes = {"tall": (20_000, 500), "sparse": (20_000, 50_000)}.get(name, (1000, 10_000))
    m, n = (int(size * scale) for size in sizes)
    if name == "sparse":
        X = sp.csc_matrix(
            sp.random_array(
                (m, n), density=density / scale, random_state=r, data_sampler=lambda size: r.normal(size=size)
            )
        )
    else:
        X = correlated(r, m, n, 0.6 if name == "tall" else float(name[5:]))
    return X, _response(r, X, 0.1 if name == "tall" else 0.01)


@dataclass(frozen=True)
class Workload:
    """The mean loss plus alpha times the penalty, from λmax down to λmax/`divisor`."""

    kind: str
    divisor: float
    X: Any
    response: Array

    @cached_property
    def y(self) -> Array:
        return np.where(self.response > 0, 1.0, -1.0) if self.kind == "logistic" else self.response

    def _sizes(self, w: Array) -> Array:
        return np.linalg.norm(w.reshape(-1, GROUP), axis=1) if self.kind == "group" else np.abs(w)

    @cached_property
    def alphas(self) -> Array:
        largest = self._sizes(self.X.T @ self.y).max() / len(self.y) / (2 if self.kind == "logistic" else 1)
        return largest * np.geomspace(1, 1 / self.divisor, 50)[0 if self.kind == "path" else -1 :]

    def objectives(self, solutions: Array) -> Array:
        found = []
        for alpha, w in zip(self.alphas, np.atleast_2d(solutions), strict=True):
            z = self.X @ w
            loss = np.logaddexp(0, -self.y * z) if self.kind == "logistic" else (z - self.y) ** 2 / 2
            found.append(loss.mean() + alpha * self._sizes(w).sum())
        return np.array(found)

    def ours(self) -> list[im.Result]:
        w, m = im.Variable(self.X.shape[1]), len(self.y)
        z = self.X @ w
        loss = (
            im.logistic_loss(z, self.y) / m
            if self.kind == "logistic"
            else im.sum_squares(z - self.y) / (2 * m)
        )
        penalty = im.group_norm(w, GROUP) if self.kind == "group" else im.norm1(w)
        if self.kind != "path":
            return [im.minimize(loss + self.alphas[0] * penalty)]
        alpha = im.Parameter()
        return list(im.Problem(loss + alpha * penalty).path(alpha, self.alphas))

    def peers(self) -> dict[str, Callable[[float], Array]]:
        """From a peer's tolerance to its solutions."""
        import celer
        import skglm
        from sklearn import linear_model

        X, y, alpha, alphas = self.X, self.y, self.alphas[0], self.alphas

        def fitted(kind: Any, **settings: Any) -> Callable[[float], Array]:
            return lambda tol: kind(tol=tol, fit_intercept=False, **settings).fit(X, y).coef_.ravel()

        if self.kind == "path":
            return {
                "celer": lambda tol: (
                    celer.celer_path(X, y, "lasso", alphas=alphas, tol=tol, prune=True, max_iter=100)[1].T
                ),
                "skglm": lambda tol: skglm.Lasso(tol=tol, fit_intercept=False).path(X, y, alphas)[1].T,
                "scikit-learn": lambda tol: (
                    linear_model.lasso_path(X, y, alphas=alphas, tol=tol, max_iter=10**5)[1].T
                ),
            }
        if self.kind == "lasso":
            return {
                "celer": fitted(celer.Lasso, alpha=alpha),
                "skglm": fitted(skglm.Lasso, alpha=alpha),
                "scikit-learn": fitted(
                    linear_model.Lasso,
                    alpha=alpha,
                    max_iter=10**5,
                    precompute=len(y) > 10 * X.shape[1],
                    copy_X=False,
                ),
            }
        if self.kind == "group":
            return {
                "celer": fitted(celer.GroupLasso, groups=GROUP, alpha=alpha),
                "skglm": fitted(skglm.GroupLasso, groups=GROUP, alpha=alpha),
            }
        C = 1 / (alpha * len(y))
        return {
            "skglm": fitted(skglm.SparseLogisticRegression, alpha=alpha, max_iter=100),
            "celer": fitted(celer.LogisticRegression, C=C, max_iter=100),
            "scikit-learn": fitted(
                linear_model.LogisticRegression, C=C, l1_ratio=1, solver="liblinear", max_iter=1000
            ),
        }
