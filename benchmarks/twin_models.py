"""Convex models written twice, in our language and in CVXPY: random ones, and ones on public data."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.sparse as sp

import irpnm_model as im

Random = np.random.Generator


class Twin(NamedTuple):
    """One expression in both languages, and its value at a point that is known to be feasible."""

    ours: Any
    theirs: Any
    planted: Any = None

    def plus(self, shift: np.ndarray) -> Twin:
        return self.both(lambda e: e + shift)

    def times(self, weight: float) -> Twin:
        return self.both(lambda e: weight * e)

    def dot(self, cost: np.ndarray) -> Twin:
        return self.both(lambda e: cost @ e)

    def both(self, operation: Callable[[Any], Any]) -> Twin:
        return Twin(*(None if side is None else operation(side) for side in self))


@dataclass
class Model:
    notes: list[str] = field(default_factory=list)
    variables: list[Twin] = field(default_factory=list)
    terms: list[Twin] = field(default_factory=list)
    constraints: list[Twin] = field(default_factory=list)
    smooth: bool = True  # with at most one constraint, the duals are then unique

    def variable(self, planted: np.ndarray, symmetric: bool = False) -> Twin:
        pair = (kind(planted.shape, symmetric=symmetric) for kind in (im.Variable, cp.Variable))
        self.variables.append(Twin(*pair, planted))
        return self.variables[-1]


def _signs(r: Random, n: int) -> np.ndarray:
    return r.choice([-1.0, 1.0], n)


def _pseudo_huber(u: Any, delta: float) -> Any:
    return delta**2 * (cp.norm(cp.vstack([np.ones(u.size), u / delta]), axis=0) - 1)


# Entrywise atoms: from CVXPY's argument and labels, to our atom's constants and CVXPY's entries.
ENTRYWISE: dict[str, Callable[[Any, np.ndarray], tuple[tuple[Any, ...], Any]]] = {
    "sum_squares": lambda v, y: ((), cp.square(v)),
    "huber": lambda v, y: ((0.7,), cp.huber(v, 0.7)),
    "pseudo_huber": lambda v, y: ((0.5,), _pseudo_huber(v, 0.5)),
    "logcosh": lambda v, y: ((), cp.logistic(2 * v) - v - np.log(2)),
    "logistic": lambda v, y: ((), cp.logistic(v)),
    "logistic_loss": lambda v, y: ((y,), cp.logistic(-cp.multiply(y, v))),
    "squared_hinge": lambda v, y: ((y,), cp.square(cp.pos(1 - cp.multiply(y, v)))),
    "poisson": lambda v, y: ((y + 1,), cp.exp(v) - cp.multiply(y + 1, v)),
    "gamma": lambda v, y: ((y + 2,), v + cp.multiply(y + 2, cp.exp(-v))),
    "log_barrier": lambda v, y: ((), -cp.log(v)),
    "entropy": lambda v, y: ((), -cp.entr(v)),
    "norm1": lambda v, y: ((), cp.abs(v)),
    "pos": lambda v, y: ((), cp.pos(v)),
    "hinge": lambda v, y: ((y,), cp.pos(1 - cp.multiply(y, v))),
    "pinball": lambda v, y: ((0.3,), cp.maximum(0.3 * v, -0.7 * v)),
}
SMOOTH = [*list(ENTRYWISE)[:11], "quad_form"]
NONSMOOTH = [*list(ENTRYWISE)[11:], "norm2", "norm_inf", "groups", "overlapping", "tv", "slope"]
MAPS = ["identity"] * 4 + ["dense"] * 3
MAPS += [
    "diagonal",
    "selection",
    "sparse",
    "low rank",
    "diff",
    "dct",
    "wavelet",
    "blur",
    "graph",
    "free",
    "cumsum",
]
SETS = ["lower", "box", "equalities", "inequalities", "simplex", "norm1", "norm2", "norm_inf", "sum_squares"]


def atom(name: str, u: Twin, r: Random, labels: Any = None) -> Twin:
    n = u.ours.size
    if name in ENTRYWISE:
        constants, entries = ENTRYWISE[name](u.theirs, _signs(r, n) if labels is None else labels)
        weights = r.uniform(0.2, 2, n) if r.random() < 0.4 else None
        theirs = cp.sum(entries) if weights is None else weights @ entries
        return Twin(getattr(im, name)(u.ours, *constants, weights=weights), theirs)
    if name == "quad_form":
        root = r.normal(size=(r.integers(1, n + 1), n))
        return Twin(im.quad_form(u.ours, root.T @ root), cp.sum_squares(root @ u.theirs))
    if name in ("groups", "overlapping"):
        groups = np.array_split(r.permutation(n), max(n // 3, 1))
        groups += [r.choice(n, min(n, 3), replace=False) for _ in range(2 * (name == "overlapping"))]
        weights = r.uniform(0.5, 2, len(groups))
        theirs = sum(
            weight * cp.norm2(u.theirs[group]) for weight, group in zip(weights, groups, strict=True)
        )
        return Twin(im.group_norm(u.ours, [group.tolist() for group in groups], weights), theirs)
    if name == "slope":
        weights = np.sort(r.uniform(0.1, 2, n))[::-1]
        return Twin(im.slope(u.ours, weights), cp.dotsort(cp.abs(u.theirs), weights))
    name = "norm1" if name == "tv" and n == 1 else name
    return Twin(getattr(im, name)(u.ours), getattr(cp, name)(u.theirs))


def mapped(name: str, x: Twin, r: Random) -> Twin:
    n = x.ours.size
    if name == "identity":
        return x
    rows = int(r.integers(2, 2 * n + 3))
    dense = r.normal(size=(rows, n)) / n**0.5
    chosen = r.choice(n, max(n // 2, 2), replace=False)
    makers: dict[str, Callable[[], Any]] = {
        "dense": lambda: dense,
        "diagonal": lambda: sp.diags_array(r.uniform(0.3, 3, n) * _signs(r, n)),
        "selection": lambda: np.eye(n)[chosen],
        "sparse": lambda: sp.csr_array(dense * (r.random(dense.shape) < 0.3)),
        "low rank": lambda: dense[:, :2] @ r.normal(size=(2, n)),
        "diff": lambda: np.diff(np.eye(n), r.integers(1, 3), axis=0),
        "cumsum": lambda: np.tri(n) / n**0.5,
        "dct": lambda: im.dct(n, chosen),
        "wavelet": lambda: im.wavelet(n, str(r.choice(["haar", "db2", "bior2.2"])), level=1),
        "blur": lambda: im.convolution(n, r.normal(size=3), str(r.choice(["reflect", "wrap", "constant"]))),
        "graph": lambda: im.graph_difference(nx.gnm_random_graph(n, 2 * n, seed=int(r.integers(1000)))),
        "free": lambda: im.linear_map(lambda v: dense @ v, lambda y: dense.T @ y, n),
    }
    W = makers[name]()
    matrix = W @ np.eye(n)
    return Twin(W @ x.ours, matrix @ x.theirs, matrix @ x.planted)


def constraints(name: str, u: Twin, r: Random) -> list[Twin]:
    """Each holds at the planted point; an inequality, with room to spare."""
    room = r.uniform(0.05, 0.5, u.planted.size)
    pair = Twin(u.ours, u.theirs)
    if name in ("norm1", "norm2", "norm_inf", "sum_squares"):
        level = float(getattr(im, name)(u.planted).value) * r.uniform(1.05, 1.5) + 0.05
        return [Twin(getattr(im, name)(u.ours) <= level, getattr(cp, name)(u.theirs) <= level)]
    if name == "equalities":
        rows = r.normal(size=(max(u.planted.size // 3, 1), u.planted.size))
        return [pair.both(lambda e: rows @ e == rows @ u.planted)]
    found = [pair.both(lambda e: e <= u.planted + room)] if name in ("box", "inequalities") else []
    found += [pair.both(lambda e: e >= u.planted - room)] if name != "inequalities" else []
    total = [Twin(im.sum(u.ours) == u.planted.sum(), cp.sum(u.theirs) == u.planted.sum())]
    return found + (total if name == "simplex" else [])


def _matrix_part(model: Model, r: Random) -> Twin:
    """A matrix variable with a term or a set of its own, flattened."""
    kind = str(r.choice(["nuclear", "nuclear ball", "image", "rows", "softmax", "psd", "log_det"]))
    symmetric, (a, b) = kind in ("psd", "log_det"), r.integers(2, 6, 2)
    root = r.normal(size=(a, b))
    X = model.variable(root @ root.T / b + 0.3 * np.eye(a) if symmetric else root, symmetric)
    model.notes.append(kind)
    model.smooth &= kind in ("softmax", "log_det", "psd", "nuclear ball")
    if kind == "softmax":
        design, y = r.normal(size=(12, a)), r.integers(0, b, 12)
        scores = design @ X.theirs
        theirs = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(np.eye(b)[y], scores))
        model.terms.append(Twin(im.softmax_loss(design @ X.ours, y), theirs))
    elif kind == "psd":
        model.constraints.append(Twin(X.ours >> 0, X.theirs >> 0))
    elif kind == "nuclear ball":
        level = 1.1 * np.linalg.norm(root, "nuc")
        model.constraints.append(Twin(im.nuclear_norm(X.ours) <= level, cp.normNuc(X.theirs) <= level))
    else:
        terms = {
            "nuclear": lambda: Twin(im.nuclear_norm(X.ours), cp.normNuc(X.theirs)),
            "image": lambda: Twin(im.tv(X.ours), cp.tv(X.theirs)),
            "rows": lambda: Twin(im.group_norm(X.ours, axis=1), cp.sum(cp.norm(X.theirs, axis=1))),
            "log_det": lambda: Twin(-im.log_det(X.ours), -cp.log_det(X.theirs)),
        }
        model.terms.append(terms[kind]())
    return Twin(X.ours.ravel(), cp.vec(X.theirs, order="C"), X.planted.ravel())


def random_model(seed: int) -> Model:
    """Feasible by its planted point, and bounded by a coercive term on every variable."""
    r, model = np.random.default_rng(seed), Model()
    parts = [
        _matrix_part(model, r) if r.random() < 0.25 else model.variable(r.normal(size=r.integers(4, 30)))
        for _ in range(r.choice([1, 1, 2, 3]))
    ]
    nonsmooth = r.random() < 0.25

    def argument(kinds: list[str]) -> Twin:
        x, kind = parts[r.integers(len(parts))], str(r.choice(MAPS))
        u = mapped(kind, x, r)
        if len(parts) > 1 and r.random() < 0.5:
            other, kind = parts[r.integers(len(parts))], kind + "+"
            link = r.normal(size=(u.ours.size, other.ours.size)) / other.ours.size**0.5
            u = Twin(*(side + link @ more for side, more in zip(u, other, strict=True)))
        model.notes.append(f"{r.choice(kinds)}({kind})")
        return u

    for kinds in [NONSMOOTH if nonsmooth else SMOOTH] * r.integers(1, 3) + [NONSMOOTH] * r.integers(0, 3):
        u = argument(kinds)
        name = model.notes[-1].partition("(")[0]
        if name in ("log_barrier", "entropy"):
            u = u.plus(r.uniform(0.2, 2, u.planted.size) - u.planted)
        elif r.random() < 0.6:
            u = u.plus(-r.normal(size=u.planted.size))
        model.terms.append(atom(name, u, r).times(10 ** r.uniform(-1, 0.7)))
        model.smooth &= name in SMOOTH
    falls = any(note.startswith(("log_barrier", "log_det", "poisson", "gamma")) for note in model.notes)
    for x in parts:
        name = str(r.choice(["sum_squares", "norm1", "norm2"][nonsmooth and not falls :]))
        shifted = x.plus(-r.normal(size=x.planted.size) * r.integers(2))
        model.terms.append(atom(name, shifted, r).times(10 ** r.uniform(-1.5, 0)))
        model.notes.append(name)
        model.smooth &= name == "sum_squares"
        if name == "sum_squares" and r.random() < 0.5:
            model.terms.append(x.dot(r.normal(size=x.planted.size)))
    for _ in range(r.choice([0, 1, 1, 2, 3])):
        u = argument(SETS)
        model.constraints += constraints(model.notes[-1].partition("(")[0], u, r)
    return model


def _public_data() -> Iterator[tuple[str, np.ndarray, np.ndarray, bool]]:
    """Raw columns, from the sets that scikit-learn and statsmodels bundle; True marks class labels."""
    from sklearn import datasets
    from statsmodels import datasets as bundled

    yield "diabetes", *datasets.load_diabetes(return_X_y=True, scaled=False), False
    for name in ("longley", "stackloss", "statecrime", "copper", "scotland", "engel"):
        found = getattr(bundled, name).load_pandas()
        yield name, found.exog.to_numpy(float), found.endog.to_numpy(float), False
    X, y = datasets.load_breast_cancer(return_X_y=True)
    yield "breast cancer", X, 2.0 * y - 1, True
    X, y = datasets.load_wine(return_X_y=True)
    yield "wine", X, np.where(y == 1, 1.0, -1.0), True


def public_models() -> Iterator[Model]:
    r = np.random.default_rng(0)
    for name, X, y, classes in _public_data():
        losses = (
            ["logistic_loss", "squared_hinge", "hinge"]
            if classes
            else ["sum_squares", "huber", "norm1", "pinball", "norm2", "norm_inf"]
        )
        for loss, penalty, limit in itertools.product(
            losses, ["norm1", "sum_squares", "groups", "tv"], [None, "lower", "norm1"]
        ):
            if classes and penalty == "tv":
                continue  # the classes might separate along a constant vector
            model = Model([name, loss, penalty, str(limit)], smooth=False)
            w, intercept = model.variable(np.zeros(X.shape[1])), model.variable(np.zeros(()))
            fit = Twin(X @ w.ours + intercept.ours, X @ w.theirs + intercept.theirs)
            model.terms = [
                atom(loss, fit if classes else fit.plus(-y), r, y),
                atom(penalty, w, r),
            ]
            model.constraints = constraints(limit, w, r) if limit else []
            yield model
