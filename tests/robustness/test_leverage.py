"""Several starts find the planted fit behind outliers of high leverage, which capture the default start."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import irpnm_model as im


def spoiled(rows, columns, share):
    """A cluster of wrong rows far out along the first feature, and the coefficients of the others."""
    rng, bad = np.random.default_rng(1), int(share * rows)
    A, planted = rng.normal(size=(rows, columns)), np.append([3, -2, 4], np.zeros(columns - 3))
    b = A @ planted + 5 + rng.normal(size=rows) / 2
    A[:bad, 0] += 10
    b[:bad] = rng.normal(size=bad) - 100
    return A, b, planted


@pytest.mark.parametrize("loss", [im.tukey, im.welsch, im.studentt, im.geman_mcclure])
@pytest.mark.parametrize(("columns", "share"), [(3, 0.3), (20, 0.2)])
def test_at_the_usual_constants(columns, share, loss):
    A, b, planted = spoiled(200, columns, share)
    x, c = im.Variable(columns), im.Variable()
    result = im.minimize(loss(A @ x + c - b), starts=3)
    assert result.success and np.abs(result[x] - planted).max() < 0.3


def test_more_features_than_rows():
    A, b, planted = spoiled(80, 100, 0.1)
    x, c = im.Variable(100), im.Variable()
    result = im.minimize(im.tukey(A @ x + c - b) + 8 * im.norm1(x), starts=3)
    assert np.abs(result[x] - planted).max() < 0.4


def test_with_weights_a_constraint_sparse_rows_and_an_executor():
    A, b, planted = spoiled(120, 3, 0.2)
    x, c, used = im.Variable(3), im.Variable(), np.arange(120) % 4 > 0
    fit = im.tukey(sp.csr_array(A) @ x + c - np.where(used, b, 1e6), weights=used)
    with ThreadPoolExecutor(2) as pool:
        here, there = (im.minimize(fit, [im.sum(x) == 5], starts=3, executor=e) for e in (None, pool))
    np.testing.assert_allclose(here.flat, there.flat, atol=1e-9)
    assert np.abs(here[x] - planted).max() < 0.3
