"""A loss or penalty that is written out becomes its atom, and keeps its value."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.special as sc

import irpnm_model as im

rng = np.random.default_rng(0)
A, b, w = rng.normal(size=(12, 5)), rng.normal(size=12), rng.uniform(0.5, 2, 12)
y, counts = rng.choice([-1.0, 1.0], 12), rng.poisson(2, 12).astype(float)
t, hot, P = (y + 1) / 2, np.eye(3)[[0, 2, 1, 1]], A.T @ A
mask = 1.0 * (y > 0)


def tukey(r, c=1.5):
    return np.where(np.abs(r) <= c, c**2 / 6 * (1 - (1 - (r / c) ** 2) ** 3), c**2 / 6)


def scad(r, lam=0.5, a=3.7):
    middle = (2 * a * lam * abs(r) - r**2 - lam**2) / (2 * (a - 1))
    return np.where(abs(r) <= lam, lam * abs(r), np.where(abs(r) <= a * lam, middle, lam**2 * (a + 1) / 2))


def rows(r):
    return r.reshape(4, 3)


SPELLINGS = {
    "StudentT": [
        lambda r: np.log1p(r**2 / 3).sum(),
        lambda r: np.sum(2.5 * np.log(1 + (r / 0.7) ** 2)),
        lambda r: w @ np.log(3 + r * r),
        lambda r: np.mean(np.log((np.square(r) + w) / w) - 2),
        lambda r: np.sum(np.log1p(np.abs(mask * r) ** 2)),
        lambda r: -np.sum(np.log((1 + r**2 / 4) ** -2.5)),
        lambda r: -np.log(1 / (2 + r**2)).sum(),
        lambda r: sum(np.log1p(r[i] ** 2) for i in range(12)),
    ],
    "SumSquares": [
        lambda r: r @ r / 2,
        lambda r: np.linalg.norm(r) ** 2,
        lambda r: (w * r).dot(r),
        lambda r: np.sum(rows(r) ** 2, axis=0) @ w[:3],
        lambda r: np.var(r),
        lambda r: np.sum(np.linalg.norm(rows(r), axis=1) ** 2),
        lambda r: np.where(y > 0, r**2, 0).sum(),
    ],
    "QuadForm": [lambda r: r[:5] @ P @ r[:5], lambda r: r[:5].T @ A.T @ (A @ r[:5]) / 2],
    "Norm1": [
        lambda r: np.abs(w * r).sum(),
        lambda r: np.sum(np.maximum(r, -r)),
        lambda r: np.sqrt(r**2).sum(),
        lambda r: np.linalg.norm(rows(r), 1, axis=1).sum(),
        lambda r: np.sum(np.where(r >= 0, r, -r)),
    ],
    "Norm2": [lambda r: np.sqrt(np.sum(r**2)), lambda r: (r @ r) ** 0.5, lambda r: np.sqrt(np.mean(r * r))],
    "NormInf": [lambda r: np.max(np.abs(r)), lambda r: np.abs(w * r).max()],
    "Largest": [lambda r: np.max(r), lambda r: -r.min()],
    "GroupNorm": [
        lambda r: w[:4] @ np.linalg.norm(rows(r), axis=1),
        lambda r: np.sqrt((rows(r) ** 2).sum(axis=0)).sum(),
        lambda r: np.sum(np.sqrt(r[:6] ** 2 + 2 * r[6:] ** 2)),
        lambda r: np.hypot(r[:6], r[6:]).sum(),
    ],
    "Huber": [
        lambda r: np.where(np.abs(r) <= 0.8, r**2 / 2, 0.8 * (np.abs(r) - 0.4)).sum(),
        lambda r: w @ sc.huber(0.8, r),
        lambda r: np.sum(r**2 - np.maximum(np.abs(r) - 1, 0) ** 2),
        lambda r: np.sum(np.clip(r, -1, 1) * (2 * r - np.clip(r, -1, 1))),
    ],
    "PseudoHuber": [
        lambda r: np.sum(np.sqrt(r**2 + 0.01)),
        lambda r: np.hypot(r, 2).sum(),
        lambda r: sc.pseudo_huber(0.5, r).sum(),
    ],
    "LogCosh": [lambda r: np.log(np.cosh(2 * r)).sum()],
    "Tukey": [lambda r: tukey(r).sum(), lambda r: np.sum(1 - np.maximum(1 - r**2 / 4, 0) ** 3)],
    "Welsch": [lambda r: np.sum(1 - np.exp(-(r**2) / 2)), lambda r: -np.expm1(-((r / 3) ** 2)).sum()],
    "GemanMcClure": [lambda r: np.sum(r**2 / (2 + r**2)), lambda r: np.sum(1 - 1 / (1 + r * r))],
    "Logistic": [lambda r: np.log(2 + np.exp(r)).sum()],
    "LogisticLoss": [
        lambda r: np.logaddexp(0, -y * r).sum(),
        lambda r: np.mean(np.log1p(np.exp(-y * r))),
        lambda r: np.logaddexp(r, 0).sum() - t @ r,
        lambda r: -np.sum(t * np.log(sc.expit(r)) + (1 - t) * np.log(1 - sc.expit(r))),
        lambda r: -np.sum(np.log(1 / (1 + np.exp(-y * r)))),
    ],
    "Poisson": [lambda r: np.sum(np.exp(r) - counts * r), lambda r: np.exp(r).sum() - counts @ r],
    "Gamma": [lambda r: np.sum(r + w * np.exp(-r))],
    "SoftmaxLoss": [lambda r: np.sum(np.log(np.exp(rows(r)).sum(axis=1))) - np.sum(hot * rows(r))],
    "LogSumExp": [lambda r: np.log(w @ np.exp(r)), lambda r: np.logaddexp.reduce(rows(r), axis=0).sum()],
    "Entropy": [lambda r: np.sum((r + 20) * np.log(r + 20)), lambda r: -sc.entr(r + 20).sum()],
    "LogBarrier": [lambda r: -w @ np.log1p(r / 20)],
    "Hinge": [lambda r: np.maximum(0, 1 - y * r).sum()],
    "SquaredHinge": [lambda r: np.sum(np.maximum(1 - r * y, 0) ** 2)],
    "Pos": [lambda r: -np.minimum(r, 1).sum(), lambda r: np.maximum(r[:6], r[6:]).sum()],
    "Pinball": [lambda r: np.maximum(0.3 * r, -0.7 * r).sum()],
    "LogSum": [lambda r: np.log(np.abs(r) + 0.1).sum()],
    "MCP": [lambda r: np.where(np.abs(r) <= 1.5, 0.5 * np.abs(r) - r**2 / 6, 0.375).sum()],
    "SCAD": [lambda r: scad(r).sum()],
    "Lq": [lambda r: np.sqrt(np.abs(r)).sum(), lambda r: np.sum(np.abs(2 * r) ** 0.7)],
    "CappedL1": [lambda r: np.minimum(2 * np.abs(r), w).sum()],
    "AbsolutePower": [lambda r: np.sum(np.abs(r) ** 1.5), lambda r: np.sum((r**2) ** 2)],
}


def value_of(canonical, point):
    linear = 0.0 if canonical.linear is None else canonical.linear @ point
    return (
        sum(term.function.value(term.argument(point)) for term in canonical.terms)
        + linear
        + canonical.constant
    )


@pytest.mark.parametrize(
    ("kind", "number"), [(k, n) for k, forms in SPELLINGS.items() for n in range(len(forms))]
)
def test_spelling(kind, number):
    written, x, point = SPELLINGS[kind][number], im.Variable(12), 1.5 * rng.normal(size=12)
    canonical = im.Problem(written(x - b))._program.canonical()
    functions = [getattr(term.function, "inner", term.function) for term in canonical.terms]
    assert [type(function).__name__ for function in functions] == [kind]
    assert value_of(canonical, point) == pytest.approx(written(point - b), rel=1e-12)


def test_repeated_expressions_and_parameters():
    x, nu, lam = im.Variable(5), im.Parameter(value=2.0), im.Parameter(value=0.5)
    written = im.Problem(np.sum(np.log1p((A @ x - b) * (A @ x - b) / nu)) + np.sum(lam * np.abs(x)))
    atoms = im.Problem(im.studentt(A @ x - b, nu) + lam * im.norm1(x))
    assert str(written.explain()).split("Plan")[-1] == str(atoms.explain()).split("Plan")[-1]
    for nu.value in (2.0, 0.3):
        assert written.solve().fun == pytest.approx(atoms.solve().fun, rel=1e-10)
    np.testing.assert_allclose(written.path(lam).values, atoms.path(lam).values, rtol=1e-6)


def test_weights_of_both_signs():
    x, point = im.Variable(12), rng.normal(size=12)
    canonical = im.Problem(b @ np.log1p(x**2) + (b * x) @ x)._program.canonical()
    assert not canonical.convex
    assert value_of(canonical, point) == pytest.approx(b @ (np.log1p(point**2) + point**2))


FORMULAS = {
    "fair": (lambda r: np.abs(r) - np.log1p(np.abs(r)), "optimal"),
    "exp of square": (lambda r: np.exp(r**2 / 4), "optimal"),
    "dead zone": (lambda r: np.maximum(np.abs(r) - 0.5, 0), "optimal"),
    "arctan": (lambda r: np.arctan(r**2), "stationary"),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_other_functions_become_formula_atoms(name):
    (entries, status), x = FORMULAS[name], im.Variable(12)
    problem = im.Problem(w @ entries(x) + im.sum_squares(x - 3 * b))
    assert "formula atom" in str(problem.explain())
    result, grid = problem.solve(), np.linspace(-8, 8, 16001)[:, None]
    assert result.status == status
    assert result.fun == pytest.approx((w * entries(grid) + (grid - 3 * b) ** 2).min(axis=0).sum(), abs=2e-3)


def test_built_in_spellings_need_no_sympy():
    code = "import sys, numpy as np, irpnm_model as im; x = im.Variable(3); "
    code += "im.minimize(np.log1p((x - 1)**2).sum() + np.abs(x).sum()); sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("written", "named"),
    [
        (lambda z: np.log1p(abs(z) ** 2 / 0.3), lambda z: im.studentt(z, 0.3)),
        (lambda z: np.sqrt(abs(z)), lambda z: im.lq(z, 0.5)),
        (lambda z: np.log1p(abs(z)), lambda z: im.log_sum(z, 1)),
        (lambda z: np.minimum(abs(z), 1), lambda z: im.capped_l1(z, 1)),
    ],
)
def test_a_function_of_moduli_is_its_atom(written, named):
    z = im.Variable(4, complex=True)
    fit = im.sum_squares(z - np.array([0.1j, 2 - 1j, -0.4, 3j]))
    ours, theirs = (im.minimize(fit + 2 * term) for term in (np.sum(written(z)), named(z)))
    assert ours.success and ours.nit == theirs.nit
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-12)
