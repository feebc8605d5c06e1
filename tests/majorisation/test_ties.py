"""At a kink of a subtracted term, no coordinate leads lower. Difference quotients in NumPy are the judge."""

import numpy as np
import pytest

import irpnm_model as im

# Each is written so that it runs on variables and on arrays alike.
SUBTRACTED = {
    "overlapping pairs": lambda x: 0.385 * np.sum(np.hypot(x[1:], x[:-1])),
    "groups": lambda x: 0.7 * np.sum(np.linalg.norm(x.reshape(-1, 2), axis=1)),
    "3-norms": lambda x: 0.7 * np.sum(np.linalg.norm(x.reshape(-1, 4), 3, axis=1)),
    "differences": lambda x: 0.3 * np.sum(np.abs(np.diff(x))),
    "maxima": lambda x: 0.4 * np.sum(np.maximum(x[1:], x[:-1])),
}
BESIDE = {
    "nothing": (lambda x: 0, lambda x: []),
    "bounds": (lambda x: 0, lambda x: [x >= -0.01, x <= 0.5]),
    "a ball": (lambda x: 0, lambda x: [np.linalg.norm(x) <= 1]),
    "a dense row": (lambda x: 0, lambda x: [np.sum(x) <= 0.8]),
    "a coupled penalty": (lambda x: 0.02 * np.sum(np.abs(x[2:] + x[:-2])), lambda x: []),
    "a nonlinear constraint": (lambda x: 0, lambda x: [x[0] * np.cos(x[1]) <= 0.7]),
}


def responses(n, seed):
    b = np.random.default_rng(seed).uniform(-0.6, 0.6, n)
    b[0] = 2
    return b


def least_quotient(objective, constraints, x, directions, step=1e-6):
    near = [x + step * d for d in directions]
    feasible = [each for each in near if all(np.all(holds) for holds in constraints(each * (1 - 1e-10)))]
    return (min(map(objective, feasible)) - objective(x)) / step


@pytest.mark.parametrize("beside", BESIDE)
@pytest.mark.parametrize("subtracted", SUBTRACTED)
def test_no_coordinate_leads_lower(subtracted, beside):
    b, (extra, constraints), x = responses(40, 5), BESIDE[beside], im.Variable(40)

    def objective(x):
        return 0.5 * np.sum((x - b) ** 2) + np.sum(np.abs(x)) - SUBTRACTED[subtracted](x) + extra(x)

    result = im.minimize(objective(x), constraints(x))
    assert result.status == "stationary"
    assert least_quotient(objective, constraints, result.x, np.vstack([np.eye(40), -np.eye(40)])) > -1e-3


@pytest.mark.parametrize(("unit", "phase"), [(1e-6, 1), (1e6, 1), (1, 1j)])
@pytest.mark.parametrize("subtracted", ["groups", "3-norms", "differences"])
def test_in_any_units_and_with_complex_entries(subtracted, unit, phase):
    b, x = phase * responses(40, 1), im.Variable(40, complex=phase != 1)

    def objective(u):
        return 0.5 * np.sum(np.abs(u - b) ** 2) + np.sum(np.abs(u)) - SUBTRACTED[subtracted](u)

    result = im.minimize(objective(x / unit))
    assert result.status == "stationary" and result.fun == pytest.approx(objective(result.x / unit))
    directions = phase * np.vstack([np.eye(40), -np.eye(40)])
    assert least_quotient(objective, lambda u: [], result.x / unit, directions) > -1e-3


@pytest.mark.parametrize("weight", [0.7, im.Parameter(value=0.7, nonneg=True)])
def test_the_tips_of_other_lengths_hold_a_point_as_kinks_do(weight):
    b, x = 2 * responses(40, 2), im.Variable(40)

    def objective(x, weight=0.7):
        pairs, fours = (np.linalg.norm(x.reshape(-1, size), axis=1) for size in (2, 4))
        return 0.5 * np.sum((x - b) ** 2) + 1.4 * np.sum(pairs) - weight * np.sum(fours)

    result = im.minimize(objective(x, weight))
    assert result.status == "stationary" and result.fun == pytest.approx(objective(result.x))
    assert least_quotient(objective, lambda u: [], result.x, np.vstack([np.eye(40), -np.eye(40)])) > -1e-3
