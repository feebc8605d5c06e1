"""Random convex models that nest functions by the rules of composition, in our language and in CVXPY."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import irpnm_model as im
from benchmarks.twin_models import Model, Random, Twin

RISING, FALLING, EVEN, NEITHER = 1, -1, 2, 0


class Function(NamedTuple):
    """`curvature` is 1 or −1. A function that is `positive` needs an argument above zero."""

    ours: Callable[[Any], Any]
    theirs: Callable[[Any], Any]
    curvature: int
    trend: int
    positive: bool = False


def _pairs(u: Any) -> Any:
    return cp.vstack([u[:-1], u[1:]])


ENTRYWISE = {
    "abs": Function(np.abs, cp.abs, 1, EVEN),
    "square": Function(np.square, cp.square, 1, EVEN),
    "fourth": Function(lambda u: u**4, lambda u: u**4, 1, EVEN),
    "cusp": Function(lambda u: abs(u) ** 1.5, lambda u: cp.abs(u) ** 1.5, 1, EVEN),
    "hypot": Function(
        lambda u: np.hypot(u, 1), lambda u: cp.norm(cp.vstack([u, 0 * u + 1]), axis=0), 1, EVEN
    ),
    "exp": Function(np.exp, cp.exp, 1, RISING),
    "softplus": Function(lambda u: np.logaddexp(0, u), cp.logistic, 1, RISING),
    "pos": Function(lambda u: np.maximum(u, 0), cp.pos, 1, RISING),
    "cubed pos": Function(lambda u: np.maximum(u, 0) ** 3, lambda u: cp.pos(u) ** 3, 1, RISING),
    "inverse root": Function(lambda u: u**-0.5, lambda u: u**-0.5, 1, FALLING, True),
    "inverse": Function(lambda u: 1 / np.sqrt(u), lambda u: cp.inv_pos(cp.sqrt(u)), 1, FALLING, True),
    "xlogx": Function(lambda u: u * np.log(u), lambda u: -cp.entr(u), 1, NEITHER, True),
    "log": Function(np.log, cp.log, -1, RISING, True),
    "log1p": Function(np.log1p, cp.log1p, -1, RISING, True),
    "sqrt": Function(np.sqrt, cp.sqrt, -1, RISING, True),
    "root": Function(lambda u: u**0.25, lambda u: u**0.25, -1, RISING, True),
    "cap": Function(lambda u: np.minimum(u, 0.5), lambda u: cp.minimum(u, 0.5), -1, RISING),
}
# These join each entry with the next.
NEIGHBOURLY = {
    "maximum": Function(lambda u: np.maximum(u[:-1], u[1:]), lambda u: cp.maximum(u[:-1], u[1:]), 1, RISING),
    "minimum": Function(lambda u: np.minimum(u[:-1], u[1:]), lambda u: cp.minimum(u[:-1], u[1:]), -1, RISING),
    "logaddexp": Function(
        lambda u: np.logaddexp(u[:-1], u[1:]), lambda u: cp.log_sum_exp(_pairs(u), 0), 1, RISING
    ),
    "norms": Function(
        lambda u: np.linalg.norm(np.stack([u[:-1], u[1:]]), axis=0),
        lambda u: cp.norm(_pairs(u), axis=0),
        1,
        EVEN,
    ),
}
REDUCING = {
    "max": Function(np.max, cp.max, 1, RISING),
    "min": Function(np.min, cp.min, -1, RISING),
    "logsumexp": Function(im.logsumexp, cp.log_sum_exp, 1, RISING),
    "norm1": Function(im.norm1, cp.norm1, 1, EVEN),
    "norm2": Function(np.linalg.norm, cp.norm2, 1, EVEN),
    "norm3": Function(lambda u: im.norm(u, 3), lambda u: cp.pnorm(u, 3), 1, EVEN),
    "norm_inf": Function(im.norm_inf, cp.norm_inf, 1, EVEN),
    "sum_squares": Function(im.sum_squares, cp.sum_squares, 1, EVEN),
    "huber": Function(im.huber, lambda u: cp.sum(cp.huber(u)), 1, EVEN),
    "logistic": Function(im.logistic, lambda u: cp.sum(cp.logistic(u)), 1, RISING),
    "log_barrier": Function(im.log_barrier, lambda u: -cp.sum(cp.log(u)), 1, FALLING, True),
    "tv": Function(im.tv, cp.tv, 1, NEITHER),
    "sum": Function(np.sum, cp.sum, 0, RISING),
    "mean": Function(np.mean, cp.mean, 0, RISING),
}
_NONNEGATIVE = ["abs", "square", "exp", "pos", "softplus"]


class _Writer:
    def __init__(self, model: Model, r: Random) -> None:
        self.model, self.r = model, r

    def affine(self, size: int) -> Twin:
        r, x = self.r, self.model.variables[self.r.integers(len(self.model.variables))]
        if size <= x.ours.size and r.random() < 0.4:
            chosen = r.permutation(x.ours.size)[:size]
            u = x.both(lambda e: e[chosen])
        else:
            u = x.dot(r.normal(size=(size, x.ours.size)) / x.ours.size**0.5)
        return u.plus(r.normal(size=size) / 2) if r.random() < 0.6 else u

    def applied(
        self, table: dict[str, Function], names: list[str], sense: int, size: int, depth: int
    ) -> Twin:
        """A function of an argument of this size, with the curvature `sense`."""
        r, name = self.r, str(self.r.choice(names))
        f = table[name]
        self.model.notes.append(name)
        if f.trend == NEITHER or depth == 0 or (f.curvature and r.random() < 0.3):
            u = self.affine(size)
        elif f.trend == EVEN:
            u = self.applied(ENTRYWISE, _NONNEGATIVE, 1, size, depth - 1)
        else:
            u = self.vector((f.curvature or sense) * f.trend, size, depth - 1)
        u = u.times(min(1.0, 2 / (np.abs(u.theirs.value).max() + 1e-9)))
        if f.positive:
            u = u.plus(r.uniform(0.5, 2, size) - u.theirs.value)
        found = Twin(f.ours(u.ours), f.theirs(u.theirs))
        return found if f.curvature in (0, sense) else found.times(-1.0)

    def vector(self, sense: int, size: int, depth: int) -> Twin:
        table, extra = (NEIGHBOURLY, 1) if self.r.random() < 0.25 else (ENTRYWISE, 0)
        u = self.applied(table, list(table), sense, size + extra, depth)
        kind = self.r.choice(["plain", "plain", "plain", "affine", "sum", "mixed"])
        if kind == "mixed":
            return u.dot(self.r.random((size, size)) / size)
        if kind == "plain":
            return u
        other = self.affine(size) if kind == "affine" else self.vector(sense, size, 0)
        return Twin(u.ours + other.ours, u.theirs + other.theirs)

    def scalar(self, sense: int, depth: int) -> Twin:
        size = int(self.r.integers(2, 8))
        if self.r.random() < 0.3:
            return self.vector(sense, size, depth - 1).dot(self.r.uniform(0.2, 2, size))
        u = self.applied(REDUCING, list(REDUCING), sense, size, depth)
        if sense > 0 and self.r.random() < 0.2:
            self.model.notes.append("squared pos")
            return Twin(np.maximum(u.ours, 0) ** 2, cp.pos(u.theirs) ** 2).times(0.2)
        return u

    def constraint(self) -> Twin:
        """It holds at the planted point, with room to spare."""
        r, size = self.r, int(self.r.choice([0, self.r.integers(1, 6)]))

        def side(sense: int) -> Twin:
            return self.vector(sense, size, r.integers(2)) if size else self.scalar(sense, r.integers(1, 3))

        left, kind = side(1), r.choice(["data", "affine", "concave"])
        right = side(-1) if kind == "concave" else self.affine(size or 1).times(float(kind == "affine"))
        if kind != "concave" and not size:
            right = right.both(lambda e: e[0])
        room = left.theirs.value - right.theirs.value + r.uniform(0.05, 0.5, size or None)
        right = Twin(room, room) if kind == "data" else right.plus(room)
        self.model.notes.append(f"<= {kind};")
        if r.random() < 0.3:
            return Twin(right.ours >= left.ours, right.theirs >= left.theirs)
        return Twin(left.ours <= right.ours, left.theirs <= right.theirs)


def nested_model(seed: int) -> Model:
    """Feasible by its planted point, and bounded by a sum of squares or by a box."""
    r, model = np.random.default_rng(seed), Model(["nested"], smooth=False)
    for _ in range(r.choice([1, 1, 2])):
        x = model.variable(r.normal(size=r.integers(2, 12)))
        x.theirs.value = x.planted
    writer = _Writer(model, r)
    model.terms += [writer.scalar(1, r.integers(1, 4)).times(r.uniform(0.3, 2)) for _ in range(r.integers(3))]
    model.smooth = not model.terms
    model.constraints += [writer.constraint() for _ in range(r.integers(not model.terms, 3))]
    for x in model.variables:
        pair = Twin(x.ours, x.theirs)
        if r.random() < 0.7:
            u, weight = pair.plus(-2 * r.normal(size=x.ours.size)), 10 ** r.uniform(-1, 0.5)
            model.terms.append(Twin(np.sum(u.ours**2), cp.sum_squares(u.theirs)).times(weight))
        else:
            model.terms.append(pair.dot(r.normal(size=x.ours.size)))
            model.constraints.append(Twin(np.abs(x.ours - x.planted) <= 1, cp.abs(x.theirs - x.planted) <= 1))
    return model
