"""Complex and multichannel models against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import irpnm_model as im

rng = np.random.default_rng(1)


def random(*shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


A, b, M, picture = random(12, 8), random(12), random(4, 3), rng.random((6, 5, 3))
frequencies = np.linspace(0, 2.9, 60)
response = np.exp(-1j * np.outer(frequencies, np.arange(10)))
wanted = np.exp(-4.25j * frequencies)
steering = np.exp(1j * np.pi * np.outer(np.sin(np.linspace(-1.5, 1.5, 41)), np.arange(8)))
sidelobes = steering[np.abs(np.arange(41) - 20) > 4]
hermitian, weights = A.conj().T @ A, rng.random(8)


def lasso(m, z):
    return m.sum_squares(A @ z - b) + 8 * m.norm1(z), []


def minimax_filter(m, h):
    return m.norm_inf(response @ h - wanted), []


def antenna(m, z):
    return m.norm_inf(sidelobes @ z), [steering[20] @ z == 1]


def quiet_antenna(m, z):
    return m.norm2(z), [steering[20] @ z == 1j, m.norm_inf(sidelobes @ z) <= 0.15]


def basis_pursuit(m, z):
    return m.norm1(z), [A[:4] @ z == b[:4]]


def robust(m, z):
    loss = cp.sum(cp.huber(cp.abs(A @ z - b), 0.5)) if m is cp else im.huber(A @ z - b, 0.5)
    return loss, [m.norm1(z) <= 1, m.real(z) >= 0, m.imag(z[0]) == 0.1]


def quadratic(m, z):
    return m.quad_form(z, hermitian) - m.real(b[:8] @ z), []


def low_rank(m, Z):
    return m.sum_squares(Z - M) + 3 * m.norm(Z, "nuc"), []


def fused(m, z):
    return m.sum_squares(z - b) + 2 * (im.tv(z) if m is im else cp.norm1(cp.diff(z))), []


def groups(m, z):
    lists = [[0, 1, 2], [2, 3, 4], [5, 6, 7]]
    penalty = im.group_norm(z, lists) if m is im else sum(cp.norm2(z[g]) for g in lists)
    return m.sum_squares(A @ z - b) + 9 * penalty, []


def weighted(m, z):
    penalty = im.norm1(z, weights) if m is im else weights @ cp.abs(z)
    return m.norm2(A @ z - b) + penalty, []


@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        *[
            (model, 8)
            for model in (lasso, antenna, quiet_antenna, basis_pursuit, robust, quadratic, groups, weighted)
        ],
        (minimax_filter, 10),
        (low_rank, (4, 3)),
        (fused, 12),
    ],
)
def test_complex_models_agree_with_cvxpy(model, shape):
    ours, theirs = (m.Variable(shape, complex=model is not minimax_filter) for m in (im, cp))
    (objective, constraints), (expected, others) = model(im, ours), model(cp, theirs)
    result, reference = im.minimize(objective, constraints), cp.Problem(cp.Minimize(expected), others)
    reference.solve(cp.CLARABEL)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(reference.value, rel=1e-6)
    np.testing.assert_allclose(ours.value, theirs.value, atol=2e-3)
    assert ours.value.dtype == result.x.dtype == theirs.value.dtype


def test_the_multiplier_of_an_equality_is_complex():
    z = im.Variable(8, complex=True)
    equality = A[:3] @ z == b[:3]
    im.minimize(im.sum_squares(z), [equality])
    np.testing.assert_allclose(2 * z.value + A[:3].conj().T @ equality.dual_value, 0, atol=1e-6)
    z.value = np.zeros(8)
    np.testing.assert_allclose(equality.violation(), np.abs(b[:3]))


def test_colour_variation_agrees_with_cvxpy():
    U, planes = im.Variable(picture.shape), [cp.Variable(picture.shape[:2]) for _ in range(3)]
    result = im.minimize(im.sum_squares(U - picture) + 0.3 * im.tv(U, axes=(0, 1)))
    fit = sum(cp.sum_squares(plane - picture[..., k]) for k, plane in enumerate(planes))
    expected = cp.Problem(cp.Minimize(fit + 0.3 * cp.tv(*planes))).solve(cp.CLARABEL)
    assert (result.status, result.fun) == ("optimal", pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("axes", [None, (0, 2), 1, (-1, 0)])
@pytest.mark.parametrize("u", [picture, random(4, 3, 5)], ids=["real", "complex"])
def test_variation_in_any_dimensions(u, axes):
    along = [axis % 3 for axis in np.atleast_1d(range(3) if axes is None else axes)]
    inner = tuple(slice(size - (axis in along)) for axis, size in enumerate(u.shape))
    squares = sum(np.abs(np.diff(u, axis=axis)[inner]) ** 2 for axis in along)
    channels = tuple(axis for axis in range(3) if axis not in along)
    assert im.tv(u, axes).value == pytest.approx(np.sqrt(squares.sum(channels)).sum())
    every = sum(np.abs(np.diff(u, axis=axis)).sum() for axis in along)
    assert im.tv(u, axes, isotropic=False).value == pytest.approx(every)


def test_values_starts_and_parameters_are_complex():
    z, t, p = im.Variable((2, 2), complex=True), im.Variable(), im.Parameter((2, 2), complex=True)
    problem, seen = im.Problem(im.studentt(z - p, nu=0.01) + im.sum_squares(t - z[0, 0].real)), []
    assert problem.variables[0] is z
    for p.value in M[:2, :2], np.eye(2):
        result = problem.solve(x0={z: p.value + 0.01j}, callback=lambda it: seen.append(it[z]))
        for found in z.value, result[z], seen[-1]:
            np.testing.assert_allclose(found, p.value, atol=1e-5)
    w = im.Variable(complex=True, value=-1j)
    assert im.minimize(im.welsch(w - 1j, 0.1) + im.welsch(w + 1.01j, 0.1)).x == pytest.approx(
        -1.005j, abs=0.01
    )


def test_a_path_starts_where_the_complex_solution_vanishes():
    z, lam = im.Variable(8, complex=True), im.Parameter(nonneg=True)
    path = im.Problem(im.sum_squares(A @ z - b) + lam * im.norm1(z)).path(lam)
    assert path.values[0] == pytest.approx(2 * np.abs(A.conj().T @ b).max(), rel=1e-5)
    assert np.count_nonzero(path[-1].x) == 8


def test_a_weakly_convex_penalty_shrinks_the_modulus():
    result = im.minimize(0.5 * im.sum_squares((z := im.Variable(12, complex=True)) - b) + im.mcp(z, 0.7, 3))
    sizes = np.minimum(np.abs(b), 1.5 * np.maximum(np.abs(b) - 0.7, 0))
    np.testing.assert_allclose(result.x, sizes * b / np.abs(b), atol=1e-6)


def test_counts_act_on_moduli_and_singular_values():
    z, Z = im.Variable(12, complex=True), im.Variable(M.shape, complex=True)
    im.minimize(im.sum_squares(z - b) + im.sum_squares(Z - M), [im.norm0(z) <= 3, im.rank(Z) <= 1.5])
    np.testing.assert_allclose(z.value, b * (np.abs(b) >= np.sort(np.abs(b))[-3]), atol=1e-6)
    left, values, right = np.linalg.svd(M)
    np.testing.assert_allclose(Z.value, values[0] * np.outer(left[:, 0], right[0]), atol=1e-6)


@pytest.mark.filterwarnings("ignore::irpnm_model.ConvergenceWarning")
def test_a_certificate_is_complex():
    z = im.Variable(2, complex=True)
    equality = A[:3, :2] @ z == b[:3]
    y = im.minimize(im.norm1(z), [equality]).certificate[equality]
    np.testing.assert_allclose(A[:3, :2].conj().T @ y, 0, atol=1e-6 * np.abs(y).max())
    assert np.vdot(y, b[:3]).real < 0
