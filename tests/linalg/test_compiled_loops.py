"""The compiled loops of first-order steps, against SciPy, PyWavelets and the plain steps."""

import subprocess
import sys

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.sparse as sp
from scipy import ndimage

import irpnm_model as im
from irpnm_atoms import loops
from irpnm_atoms.grouping import AxisPartition
from irpnm_atoms.maps.dct import DCT
from irpnm_atoms.maps.explicit import Matrix, Selection
from irpnm_atoms.maps.on_parts import on_parts
from irpnm_atoms.maps.stencil import axis_differences, gradient, inner_gradient
from irpnm_atoms.penalties.group_norm import GroupNorm
from irpnm_atoms.penalties.norm1 import Norm1
from irpnm_backends.inner.primal_dual.blocks import PenaltyBlock


@pytest.fixture
def compiled():
    with loops.iterating(10**9, 0):
        assert loops.kernels(np.zeros(1, np.float32)) is not None
        yield


def assert_products(operator, forward, rng):
    x, y = (rng.normal(size=size).astype(np.float32) for size in operator.shape[::-1])
    image, back = operator.apply(x), operator.adjoint(y)
    assert image.dtype == back.dtype == np.float32
    np.testing.assert_allclose(image, np.ravel(forward(x.astype(float))), atol=2e-5)
    np.testing.assert_allclose(back, operator.adjoint(y.astype(float)), atol=2e-5)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_products(layout, compiled, rng):
    dense = rng.normal(size=(50, 70)) * (rng.random((50, 70)) < 0.5)
    dense[7] = dense[:, 3] = 0
    assert_products(Matrix(sp.csr_array(dense).asformat(layout)), dense.dot, rng)


@pytest.mark.parametrize("shape", [(37, 300), (20, 19, 3), (17, 18, 21)])
@pytest.mark.parametrize("boundary", ["reflect", "constant", "wrap"])
def test_separable_blurs(shape, boundary, compiled, rng):
    kernel = np.outer(rng.random(5), rng.random(3)).reshape(5, 3, *[1] * (len(shape) - 2))
    blur = im.convolution(shape, kernel, boundary=boundary).operator
    assert_products(blur, lambda x: ndimage.convolve(x.reshape(shape), kernel, mode=boundary), rng)


@pytest.mark.parametrize("name", ["db4", "bior4.4"])
def test_wavelets(name, compiled, rng):
    def forward(x):
        return pywt.coeffs_to_array(pywt.wavedec2(x.reshape(72, 40), name, "periodization", 2))[0]

    assert_products(im.wavelet((72, 40), name, 2).operator, forward, rng)


@pytest.mark.parametrize("precise", [False, True])
@pytest.mark.parametrize("groups", [None, (600, 2, 1), (1, 2, 600), (1, 6, 200), (400, 3, 1), (2, 2, 300)])
def test_the_fused_dual_step_is_the_plain_one(groups, precise):
    h = Norm1(1200, weights=0.7) if groups is None else GroupNorm(AxisPartition(*groups), 1.3)

    def multiplier():
        rng = np.random.default_rng(0)
        block = PenaltyBlock(h, Selection(1200), 0.5, rng.normal(size=1200), 2.0)
        block.begin(rng.normal(size=1200), np.float32, precise)
        for relaxation in (1.8, 1.8, 1.0):
            block.advance(rng.normal(size=1200).astype(np.float32), relaxation)
        block.finish()
        return block.dual

    plain = multiplier()
    with loops.iterating(10**9, 0):
        fused = multiplier()
    np.testing.assert_allclose(fused, plain, atol=1e-5)
    assert h.dual_norm(fused) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
def test_fused_douglas_rachford_steps_solve_a_lasso(is_complex, monkeypatch, rng):
    monkeypatch.setattr(loops, "_WORTHWHILE", 0)
    A = (im.fft if is_complex else im.dct)(1024, rows=rng.random(1024) < 0.4)
    x, b = im.Variable(1024, complex=is_complex), A @ (rng.laplace(size=1024) ** 3)
    result = im.minimize(im.sum_squares(A @ x - b) / 2 + im.norm1(x))
    assert result.status == "optimal" and result.history[-1]["inner"] == "splitting"
    pull, used = A.H @ (b - A @ result.x), result.x != 0
    np.testing.assert_allclose(pull[used], result.x[used] / np.abs(result.x[used]), atol=1e-6)
    assert np.abs(pull).max() <= 1 + 1e-6


@pytest.mark.parametrize(
    "stencil",
    [
        gradient((4, 5), (0, 1), "wrap"),
        gradient((2, 5), (0, 1), "reflect"),
        inner_gradient((4, 5, 3), (0, 1)),
        axis_differences((6, 3), 0, 3),
        on_parts(gradient((4, 3), (1,), "wrap")),
    ],
)
def test_a_squared_stencil_has_the_squared_entries(stencil):
    columns = [stencil.squared.apply(unit) for unit in np.eye(stencil.shape[1])]
    np.testing.assert_array_equal(np.transpose(columns), stencil.matrix().toarray() ** 2)


def test_a_cosine_transform_can_leave_the_channels_alone(rng):
    def forward(x):
        return scipy.fft.dctn(x.reshape(6, 5, 3), axes=(0, 1), norm="ortho")

    assert_products(DCT((6, 5, 3), channels=True), forward, rng)


def test_a_small_image_is_restored_without_numba():
    script = """
import sys, numpy as np, irpnm_model as im
U, A = im.Variable((72, 72)), im.gaussian_blur((72, 72), 1.0, 5)
noisy = np.random.default_rng(0).random((72, 72))
assert im.minimize(im.sum_squares(A @ U - noisy) + 0.1 * im.tv(U)).success
sys.exit("numba" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
