"""Proxes that jump against exhaustive searches, and partial SVDs against full ones."""

import itertools

import numpy as np
import pytest

import irpnm_model as im

GRID = np.arange(-6000, 6001)[:, None] / 1000


def penalty(term, *constraints):
    """The whole nonsmooth part of a model, as the solver gets it."""
    return im.Problem(term, list(constraints))._program.canonical().g


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(
    ("atom", "constants"),
    [
        (im.norm0, {}),
        *((im.lq, {"q": q}) for q in (0.05, 0.5, 0.95)),
        (im.capped_l1, {"c": 0.7}),
        (im.mcp, {"lam": 1.0, "gamma": 1.5}),
        (im.scad, {"lam": 0.6, "a": 2.5}),
        (im.log_sum, {"eps": 0.2}),
    ],
)
def test_an_entrywise_prox_is_the_global_minimiser(atom, constants, bounded):
    rng = np.random.default_rng(0)
    v, step = rng.uniform(-5, 5, 80), 10 ** rng.uniform(-1.5, 1, 80)
    low, high = np.sort(rng.uniform(-4, 4, (2, 80)), axis=0) if bounded else (-np.inf, np.inf)
    function = atom(im.Variable(80), **constants).function()
    x = (function.within(low, high) if bounded else function).prox(v, step)
    grid = GRID.clip(low, high)
    least = (step * function.entry_values(grid) + (grid - v) ** 2 / 2).min(axis=0)
    assert np.all((low <= x) & (x <= high))
    assert np.all(step * function.entry_values(x) + (x - v) ** 2 / 2 <= least + 1e-12)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("budget", [None, 2])
def test_counts_beside_l1_and_bounds_match_every_support(seed, budget):
    rng = np.random.default_rng(seed)
    v, step, low, high = 2 * rng.standard_normal(6), rng.uniform(0.3, 2, 6), -rng.random(6), np.full(6, 2.0)
    low[0] = 0.2
    x = im.Variable(6)
    count = [0.4 * im.norm0(x)] if budget is None else [0, im.norm0(x) <= budget]
    g = penalty(0.3 * im.norm1(x) + count[0], x >= low, x <= high, *count[1:])
    shrunk = (np.sign(v) * np.maximum(abs(v) - 0.3 * step, 0)).clip(low, high)
    points = [shrunk * mask for mask in itertools.product([0, 1], repeat=6)]
    costs = [g.value(z) + np.sum((z - v) ** 2 / step) / 2 for z in [g.prox(v, step), *points]]
    assert costs[0] == pytest.approx(min(costs[1:]))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("budget", [None, 0, 2])
def test_dynamic_programming_matches_every_partition(seed, budget):
    rng = np.random.default_rng(seed)
    v, step, x = 2 * rng.standard_normal(7), rng.uniform(0.3, 2, 7), im.Variable(7)
    low, high = (-rng.random(7), 1.5) if seed % 2 else (np.full(7, -np.inf), np.inf)
    count = im.norm0(im.diff(x), weights=rng.random(6) if budget is None else [1, 1, 0, 1, 1, 1])
    g = (
        penalty(count, x >= low, x <= high)
        if budget is None
        else penalty(im.sum(x), count <= budget, x >= low, x <= high)
    )
    points = []
    for cuts in itertools.product([0, 1], repeat=6):
        parts = np.split(np.arange(7), np.flatnonzero(cuts) + 1)
        levels = [np.clip(np.average(v[p], weights=1 / step[p]), low[p].max(), high) for p in parts]
        points.append(np.repeat(levels, [p.size for p in parts]))
    costs = [g.value(z) + np.sum((z - v) ** 2 / step) / 2 for z in [g.prox(v, step), *points]]
    assert costs[0] == pytest.approx(min(costs[1:]))


def test_pruning_keeps_the_best_partition():
    rng = np.random.default_rng(0)
    v, x = np.repeat(rng.standard_normal(12), 50) + 0.3 * rng.standard_normal(600), im.Variable(600)
    least = np.zeros(601)
    for end in range(1, 601):
        tail = v[:end][::-1]
        misfits = np.cumsum(tail**2) - np.cumsum(tail) ** 2 / np.arange(1, end + 1)
        least[end] = np.min(least[:end][::-1] + misfits / 2 + 0.3)
    found = penalty(im.norm0(im.diff(x))).prox(v, 0.3)
    jumps = np.count_nonzero(np.diff(found))
    assert np.sum((found - v) ** 2) / 2 + 0.3 * (jumps + 1) == pytest.approx(least[-1])
    np.testing.assert_allclose(penalty(im.sum(x), im.norm0(im.diff(x)) <= jumps).prox(v, 1.0), found)


@pytest.mark.parametrize("shape", [(260, 200), (70, 150)])
@pytest.mark.parametrize("noise", [0.0, 1e-6, 0.05, 1.0])
def test_partial_svds_give_the_prox_of_a_full_one(shape, noise):
    rng, X = np.random.default_rng(0), im.Variable(shape)
    nuclear, rank = im.nuclear_norm(X).function(), im.rank(X).function()
    ball, few = nuclear.ball(200.0), rank.ball(3)
    V = rng.standard_normal((shape[0], 4)) @ rng.standard_normal((4, shape[1]))
    for change in 1.0, 1e-3, 1.0:
        V = V + change * (noise * rng.standard_normal(shape) + np.outer(*map(rng.standard_normal, shape)))
        left, values, right = np.linalg.svd(V, full_matrices=False)
        level = np.max((np.cumsum(values) - 200) / np.arange(1, values.size + 1))
        for function, step, expected in (
            (nuclear, 20.0, np.maximum(values - 20, 0)),
            (ball, 1.0, np.maximum(values - level, 0)),
            (rank, 200.0, values * (values > 20)),
            (few, 1.0, values * (np.arange(values.size) < 3)),
        ):
            x = function.prox(V.ravel(), step)
            np.testing.assert_allclose(x, (left * expected @ right).ravel(), atol=1e-10)
            assert rank.value(x) == np.count_nonzero(expected)
            assert nuclear.value(x) == pytest.approx(expected.sum(), rel=1e-12)


def test_the_tangent_jacobian_is_right_to_first_order():
    rng = np.random.default_rng(0)
    V = rng.standard_normal((70, 3)) @ rng.standard_normal((3, 60)) + 0.1 * rng.standard_normal((70, 60))
    few, v, d = im.rank(im.Variable(V.shape)).function().ball(3), V.ravel(), rng.standard_normal(V.size)
    differences = (few.prox(v + 1e-5 * d, 1.0) - few.prox(v - 1e-5 * d, 1.0)) / 2e-5
    assert np.linalg.norm(few.jacobian(v, 1.0).apply(d) - differences) < 1e-3 * np.linalg.norm(differences)


def test_the_plot_draws_the_jumps_of_a_prox():
    pytest.importorskip("matplotlib").use("Agg")
    prox = im.plot_atom(im.norm0, step=2.0)[2]
    assert np.isnan(prox.lines[0].get_ydata()).sum() == 2
    assert [line[0, 0] for line in prox.collections[0].get_segments()] == pytest.approx([-2, 2], abs=0.01)
