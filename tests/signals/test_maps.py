"""The maps for images and signals against NumPy, SciPy, PyWavelets and scikit-image."""

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.ndimage
import scipy.signal
import skimage.transform

import irpnm_model as im
from irpnm_atoms.contract.maps import check_map
from irpnm_atoms.maps import algebra, radon, stencil
from irpnm_atoms.maps.composite import best_basis
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.maps.on_parts import on_parts
from irpnm_atoms.maps.parts import ComplexScaling

rng = np.random.default_rng(2)


def random(*shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def assert_contract(operator):
    assert not [str(finding) for finding in check_map(operator) if not finding.ok]
    assert operator.single_precision


@pytest.mark.parametrize(("shape", "axes"), [((7,), None), ((4, 5), None), ((3, 4, 5), (-1, 1)), ((3, 4), 0)])
@pytest.mark.parametrize("rows", [None, [5, 0, -1], [3, 3, 6]])
def test_fft(shape, axes, rows):
    z, mapping = random(*shape), im.fft(shape, axes, rows)
    for x in z, z.real:
        full = np.fft.fftn(x, axes=None if axes is None else np.atleast_1d(axes), norm="ortho")
        np.testing.assert_allclose(mapping @ x, full if rows is None else full.ravel()[rows], atol=1e-13)
    w = random(*mapping.output_shape)
    assert np.vdot(w, mapping @ z) == pytest.approx(np.vdot(mapping.H @ w, z))
    assert np.sum(w * (mapping @ z)) == pytest.approx(np.sum((mapping.T @ w) * z))
    assert_contract(mapping.operator)
    assert_contract(mapping.operator.on_real())


def test_a_mask_of_the_last_axes_serves_every_coil():
    z, mask = random(3, 4, 5), rng.random((4, 5)) < 0.5
    expected = np.fft.fft2(z, norm="ortho")[:, mask].ravel()
    np.testing.assert_allclose(im.fft(z.shape, (1, 2), mask) @ z, expected)


@pytest.mark.parametrize("boundary", ["reflect", "wrap"])
@pytest.mark.parametrize(
    ("shape", "axes"), [((6,), None), ((4, 5), None), ((3, 1, 4), None), ((3, 4, 2), (1, 0))]
)
def test_finite_difference(shape, axes, boundary):
    z, mapping = random(*shape), im.finite_difference(shape, axes, boundary)
    end = [0 if boundary == "wrap" else -1]
    expected = [np.diff(z, axis=axis, append=z.take(end, axis)) for axis in axes or range(len(shape))]
    np.testing.assert_allclose(mapping @ z, expected)
    assert mapping.operator.spectrum is not None
    assert_contract(mapping.operator)


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("axis", [0, 1])
def test_large_differences_are_stencils(axis, order):
    x = rng.random((40, 50))
    differences = im.diff(x, order, axis)
    np.testing.assert_allclose(differences.value, np.diff(x, order, axis), atol=1e-14)
    assert differences.operator.grid == x.shape
    assert_contract(stencil.axis_differences((5, 6), axis, order))


@pytest.mark.parametrize("mode", ["full", "valid"])
@pytest.mark.parametrize("kind", ["real", "separable", "complex"])
@pytest.mark.parametrize(
    ("shape", "taps"),
    [((20,), (4,)), ((5,), (70,)), ((9, 8), (3, 4)), ((3, 4), (9, 9)), ((11, 10, 2), (9, 8, 1))],
)
def test_full_and_valid_convolution(mode, kind, shape, taps):
    z, kernel = random(*shape), random(*taps) if kind == "complex" else rng.random(taps)
    if kind == "separable" and len(taps) == 2:
        kernel = np.outer(kernel[:, 0], kernel[0])
    mapping = im.convolution(shape, kernel, mode=mode)
    np.testing.assert_allclose(mapping @ z, scipy.signal.convolve(z, kernel, mode), atol=1e-11)
    if len(shape) < 3:
        assert_contract(mapping.operator)


@pytest.mark.parametrize("boundary", ["reflect", "wrap", "constant"])
def test_images_beyond_one_block(boundary):
    x, y = rng.random((2, 104, 136))
    for kernel in np.outer([1, 2, 4, 3], [5, 1, 2]), rng.random((3, 4)):
        mapping = im.convolution(x.shape, kernel, boundary)
        np.testing.assert_allclose(mapping @ x, scipy.ndimage.convolve(x, kernel, mode=boundary))
        assert np.vdot(mapping @ x, y) == pytest.approx(np.vdot(x, mapping.T @ y))
    expected = pywt.coeffs_to_array(pywt.wavedecn(x, "db4", "periodization", 3))[0]
    np.testing.assert_allclose(im.wavelet(x.shape, "db4", 3) @ x, expected, atol=1e-12)
    np.testing.assert_allclose(im.wavelet(x.shape, "db4", 3).T @ expected, x, atol=1e-12)


@pytest.mark.filterwarnings("ignore:norm=True")
@pytest.mark.parametrize("name", ["haar", "db3", "bior2.2"])
@pytest.mark.parametrize("shape", [(16,), (8, 12), (4, 4, 4)])
def test_undecimated_wavelet(name, shape):
    x, mapping = rng.random(shape), im.wavelet(shape, name, 2, undecimated=True)
    coarse, *levels = pywt.swtn(x, name, 2, trim_approx=True, norm=True)
    expected = [coarse, *(level[key] for level in levels for key in sorted(level))]
    np.testing.assert_allclose(mapping @ x, expected, atol=1e-12)
    assert mapping.operator.column_gram == (None if name == "bior2.2" else 1)
    assert_contract(mapping.operator)


def test_the_undecimated_transform_is_tight_at_any_size():
    assert im.wavelet((7, 5), "db2", 3, undecimated=True).operator.column_gram == 1


@pytest.mark.parametrize("shape", [(48, 48), (41, 56), (50, 37)])
def test_radon_agrees_with_scikit_image(shape):
    rows, columns = np.indices(shape)
    image, angles = np.exp(-((rows - 17) ** 2 / 40 + (columns - 21) ** 2 / 25)), np.arange(-30, 360, 15.0)
    expected = skimage.transform.radon(image, angles, circle=False)
    np.testing.assert_allclose(im.radon(shape, angles) @ image, expected, atol=0.01 * expected.max())


def test_radon_is_the_same_stored_or_not(monkeypatch):
    angles = [0, 17, 45, 90, 101.5, 135, 180, 250]
    assert_contract(im.radon((9, 12), angles).operator)
    monkeypatch.setattr(radon, "_STORED_CROSSINGS", 0)
    for shape in (9, 12), (7, 3):
        operator = im.radon(shape, angles).operator
        assert not operator.explicit
        assert_contract(operator)


def test_maps_of_parts_keep_the_contract():
    for operator in (
        ComplexScaling((4, 1), random(2, 4, 3)),
        ComplexScaling((), random(3)),
        ComplexScaling((4, 3), random(3), real_argument=True),
        on_parts(im.gaussian_blur((4, 5), 1, 3).operator),
        on_parts(im.finite_difference((4, 5)).operator),
        on_parts(im.finite_difference((4, 5), None, "wrap").operator),
        on_parts(stencil.inner_gradient((4, 3, 2), (0, 1))),
        on_parts(im.linear_map(rng.random((3, 4))).operator),
        on_parts(Selection(5, np.array([1, 1, 4]), rng.random(3))),
        stencil.inner_gradient((4, 2, 5), (0, 2)),
    ):
        assert_contract(operator)


def test_the_grid_and_the_basis_survive_masks_stacks_and_coils():
    blur, mask = im.gaussian_blur((6, 8), 1, 3).operator, Selection(48, np.arange(0, 48, 3))
    masked = algebra.scale(algebra.compose(mask, blur), rng.random(16))
    both = algebra.stack([masked, im.wavelet((6, 8), "haar", 1).operator])
    assert masked.grid == both.grid == best_basis(both).grid == (6, 8)
    coils = algebra.compose(im.fft((3, 6, 8), (1, 2)).operator, ComplexScaling((6, 8), random(3, 6, 8)))
    assert best_basis(coils).spectrum.key == im.fft((6, 8)).operator.spectrum.key


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: im.fft((4, 4), axes=2), "axes must be"),
        (lambda: im.fft((4, 4), rows=np.ones(3, bool)), "mask"),
        (lambda: im.finite_difference((4, 4), axes=(0, 0)), "axes must be"),
        (lambda: im.finite_difference(4, boundary="constant"), "boundary must be"),
        (lambda: im.convolution(4, [1], mode="circular"), "mode must be"),
        (lambda: im.convolution((4, 4), np.ones((5, 3)), mode="valid"), "at least as large"),
        (lambda: im.radon(8, [0]), "shape of an image"),
        (lambda: im.radon((8, 8), [np.nan]), "NaN"),
        (lambda: im.tv(im.Variable((1, 4)), axes=0), "only one entry"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(im.ModelError, match=message):
        make()


@pytest.mark.parametrize("shape", [(70, 20, 3), (20, 5, 6)])
def test_channels_and_short_axes(shape):
    x, kernel = rng.random(shape), np.outer([1, 2, 4], [3, 1])[..., None]
    np.testing.assert_allclose(im.dct(shape) @ x, scipy.fft.dctn(x, norm="ortho"), atol=1e-12)
    np.testing.assert_allclose(im.convolution(shape, kernel) @ x, scipy.ndimage.convolve(x, kernel))
    assert_contract(im.dct(shape).operator)
    assert_contract(im.convolution(shape, kernel).operator)
