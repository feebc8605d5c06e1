import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster

import irpnm_model as im

R = np.random.default_rng(0)
A = R.normal(size=(2000, 40)) * (R.random((2000, 40)) < 0.3)
b = A[:, :5] @ [3, -2, 1, 2, -1] + 1 + R.standard_t(2, 2000)
LOSSES = {"studentt": lambda z: im.studentt(b - z), "logistic": lambda z: im.logistic_loss(z, b > 0)}


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as connected:
        yield connected


def fit(data, loss, **options):
    x, intercept = im.Variable(40), im.Variable()
    result = im.minimize(LOSSES[loss](data @ x + intercept) + 20 * im.norm1(x), **options)
    assert result.success
    return result.flat


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_matches_the_in_memory_answer(client, loss, restart):
    blocks, restarted = da.from_array(A, chunks=(500, 25)), []
    if loss == "logistic":
        blocks = blocks.rechunk({1: -1}).map_blocks(sp.csr_array)

    def lose_a_worker(state):
        if restart and state.iteration == 2:
            restarted.append(client.restart_workers([next(iter(client.nthreads()))]))

    np.testing.assert_allclose(fit(blocks, loss, callback=lose_a_worker), fit(A, loss), atol=1e-6)
    assert len(restarted) == restart


def test_paths_and_starts_on_the_cluster(client):
    x, lam = im.Variable(40), im.Parameter(value=5.0)
    problem = im.Problem(im.huber(A @ x - b) + lam * im.norm1(x))
    expected = [result.x for result in problem.path(lam, [50, 20, 5])]
    for executor in (client, client.get_executor()):
        np.testing.assert_allclose(
            [r.x for r in problem.path(lam, [50, 20, 5], executor)], expected, atol=1e-7
        )
    robust = im.welsch(A @ x - b)
    assert im.minimize(robust, starts=3, executor=client).fun == pytest.approx(
        im.minimize(robust, starts=3).fun
    )


def test_bad_entries_are_located(client):
    broken = A.copy()
    broken[1234, 7] = np.nan
    with pytest.raises(im.ModelError, match=r"\(1234, 7\)"):
        da.from_array(broken, chunks=(500, -1)) @ im.Variable(40)
