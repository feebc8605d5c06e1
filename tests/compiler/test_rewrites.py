"""Each rewrite is an identity, and a reading keeps the domain of what was written."""

import numpy as np
import pytest
import scipy.special as sc

import irpnm_model as im
from irpnm_model.compiler.reading import context
from irpnm_model.compiler.reading.expansion import summed
from irpnm_model.compiler.reading.rewrites import REWRITES

rng = np.random.default_rng(0)
P, c, hot = rng.normal(size=(4, 4)), rng.uniform(1, 2, 4), np.eye(2)


def matrix(x):
    return x.reshape(2, 2)


# Between them they reach every row of the table.
EXAMPLES = [
    lambda x: np.sum(x * (P @ x)) + x @ P @ x + np.trace(matrix(x).T @ P[:2, :2] @ matrix(x)),
    lambda x: im.norm1(x**2) + np.max(x[:1]) - np.min(x) + np.max(np.abs(x - c)),
    lambda x: im.norm(matrix(x), 1, axis=0).sum() + im.norm(x[None], 2, axis=1, keepdims=True).max(),
    lambda x: im.norm(matrix(x), 2, axis=0).max() + np.max(im.norm(x[None, :, None] - 1, 3, axis=1)),
    lambda x: np.sum(np.maximum(2 * np.abs(P @ x) - c, 0) ** 2) + np.max(3 * np.cosh(x)),
    lambda x: im.norm1(np.hypot(x[:2], x[2:])),
    lambda x: np.log(c @ np.exp(x) + 2) + im.norm(x, 3) ** 3 + np.sqrt(c @ x**2 + 1),
    lambda x: np.sum(np.hypot(x[:2], x[2:]) + np.maximum(x[:2], x[2:]) + np.logaddexp(x[:2] ** 2, x[2:])),
    lambda x: np.sum(sc.rel_entr(c * hot.ravel(), x) + sc.kl_div(x, c)) + im.quad_over_lin(x, 3),
    lambda x: np.sum(
        2 * x[:2] * (3 - np.exp(1 - x[2:] / x[:2] / 5)) + x[:2] * np.log2(1 + 3 * x[2:] / (2 * x[:2]))
    ),
    lambda x: np.sum(-x[:2] * np.log(2 * x[:2] / x[2:]) + (np.log(x[0]) - np.log(3 * x[1]) + 1) * x[1]),
    lambda x: 2 * x[0] ** 0.3 * (3 * x[1]) ** 0.7 + np.sqrt(x[0] * x[1]) + (x[0] * x[1] * x[2] ** 2) ** 0.2,
    lambda x: 2 / (3 * x[0] * x[1] ** 2) + x[0] ** 3 / np.sqrt(x[1] * x[2]) + (x @ x + 1) / (2 * x[3]),
    lambda x: c @ sc.huber(0.7, x**2) + np.max(np.where(abs(x - c) <= 1, (x - c) ** 2, 2 * abs(x - c) - 1)),
    lambda x: np.sum((2 * x - c) * (1 - x)) + np.max(np.sqrt(x**4 + 2)),
    lambda x: np.sum(np.exp(x) - c * x),
    lambda x: np.sum(c * np.exp(-x) + x),
    lambda x: np.sum(np.logaddexp(0, x) - hot.ravel() * x),
    lambda x: np.sum(im.logsumexp(matrix(x), axis=1)) - np.sum(hot * matrix(x)),
]


def test_every_row_is_an_identity(monkeypatch):
    used = set()

    def checked(row):
        def replacement(match):
            found = row.replacement(match)
            if found is None:
                return None
            used.add(row.identity)
            if row.scope == "node":
                old, new = match.node, found
                assert old.shape == new.shape
            elif row.scope == "term":
                old, new = summed([type(found)(match.weight, match.node)]), found.total()
            else:
                f = {
                    "logistic_loss": im.logistic,
                    "softmax_loss": lambda z, w: np.sum(w * im.logsumexp(z, 1)),
                }
                f = f.get(found.name, lambda z, w: np.sum(w * np.exp(z)))
                old = sum(f(sign * match.z, w) for sign, w in match.parts) + np.sum(match.slopes * match.z)
                new = found
            np.testing.assert_allclose(new.value, old.value, rtol=1e-12, err_msg=row.identity)
            return found

        return row._replace(replacement=replacement)

    monkeypatch.setattr(context, "REWRITES", [checked(row) for row in REWRITES])
    for written in EXAMPLES:
        im.Problem(written(im.Variable(4, bounds=(0, 9), value=rng.uniform(0.2, 2, 4)))).is_convex()
    assert used == {row.identity for row in REWRITES}


@pytest.mark.parametrize(
    ("written", "edge"),
    [
        (lambda x: np.sqrt(x) ** 2, 0),
        (lambda x: np.sqrt(x) * np.sqrt(x) + np.abs(x), 0),
        (lambda x: np.exp(np.log(2 * x - 1)), 0.5),
        (lambda x: ((x + 1) ** 0.25) ** 8, -1),
        (lambda x: x**2.5 / np.sqrt(x), 0),
        (lambda x: np.exp(np.log1p(x)), -1),
        (lambda x: np.sum(np.array([0.0, -1.0]) * np.log(np.stack([x, x + 9]))), 0),
        (lambda x: (lambda root: root - root)(np.sqrt(x - 2)), 2),
        (lambda x: 0 * np.sqrt(1 - (x - 1) ** 2), 0),
    ],
)
def test_a_domain_is_kept(written, edge):
    x = im.Variable()
    objective = written(x) + (x + 3) ** 2
    result = im.minimize(objective)
    assert result.success and result.x == pytest.approx(edge, abs=1e-7)
    assert result.fun == pytest.approx(objective.value)


def test_entries_that_are_not_picked_have_no_domain():
    x = im.Variable(2)
    for logs in np.log(x)[0], np.where([True, False], np.log(x), 0).sum(), sc.xlogy([1, 0], x).sum():
        np.testing.assert_allclose(im.minimize(im.sum_squares(x + 1) - 4 * logs).x, [1, -1], atol=1e-7)


def test_a_small_term_is_not_taken_for_rounding():
    x = im.Variable(bounds=(0, None))
    result = im.minimize(np.abs(x) + 1e-12 * x**3 + (x - 1e6) ** 2 / 2)
    assert result.x == pytest.approx((np.sqrt(1 + 12e-12 * (1e6 - 1)) - 1) / 6e-12, abs=0.01)
    x = im.Variable(value=1e6)
    for tiny in 1e-12 * x**3, 1e-12 * np.maximum(x - 1, 0) ** 2:
        read = im.Problem(np.abs(x) + tiny)._program.model.objective
        value = np.dot(read.weights(lambda factor: np.array(factor.value)), [s.value for s in read.summands])
        assert value == pytest.approx(1e6 + tiny.value, rel=1e-12)
