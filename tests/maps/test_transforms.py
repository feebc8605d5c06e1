"""The built-in maps against SciPy, PyWavelets and NetworkX."""

import pickle

import networkx as nx
import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.ndimage

from irpnm_atoms.errors import ModelError
from irpnm_model.catalogue.maps import convolution, dct, gaussian_blur, graph_difference, wavelet


def random(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def assert_contract(mapping):
    """The adjoint, float32, pickling, and every trait that the map declares."""
    operator = pickle.loads(pickle.dumps(mapping.operator))
    x, y = random(operator.shape[1], 1), random(operator.shape[0], 2)
    x.flags.writeable = y.flags.writeable = False
    image, back = operator.apply(x), operator.adjoint(y)
    assert image @ y == pytest.approx(x @ back, rel=1e-11, abs=1e-11)
    if operator.single_precision:
        for product, argument, exact in (operator.apply, x, image), (operator.adjoint, y, back):
            single = product(argument.astype(np.float32))
            assert single.dtype == np.float32
            np.testing.assert_allclose(single, exact, atol=1e-5 * np.abs(exact).max())
    if operator.spectrum is not None:
        basis, values, _ = operator.spectrum
        assert basis.row_gram == 1
        np.testing.assert_allclose(basis.adjoint(values * basis.apply(x)), operator.adjoint(image), atol=1e-9)
    if operator.explicit:
        np.testing.assert_allclose(operator.matrix() @ x, image, atol=1e-12)


@pytest.mark.parametrize("shape", [(17,), (6, 5), (3, 4, 2)])
@pytest.mark.parametrize("rows", [None, [5, 0, -1], [3, 3, 7]])
def test_dct(shape, rows):
    x, mapping = random(shape), dct(shape, rows)
    full = scipy.fft.dctn(x, norm="ortho")
    np.testing.assert_allclose(mapping @ x, full if rows is None else full.ravel()[rows], atol=1e-13)
    assert mapping.operator.row_gram == (None if rows == [3, 3, 7] else 1)
    assert_contract(mapping)


def test_dct_takes_a_mask():
    x, mask = random((4, 5)), random((4, 5), 1) > 0
    np.testing.assert_allclose(dct((4, 5), mask) @ x, scipy.fft.dctn(x, norm="ortho")[mask])


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db3", "sym5", "coif2", "bior1.1", "bior2.2", "rbio3.5", "dmey"])
@pytest.mark.parametrize("shape", [(32,), (37,), (16, 24), (13, 10), (8, 8, 8), (5, 6, 9)])
def test_wavelet(name, shape):
    x, mapping = random(shape), wavelet(shape, name, 3)
    coefficients = pywt.wavedecn(x, name, "periodization", 3)
    nested = all(size % 8 == 0 for size in shape)
    expected = (pywt.coeffs_to_array if nested else pywt.ravel_coeffs)(coefficients)[0]
    np.testing.assert_allclose(mapping @ x, expected, atol=1e-11)
    if not nested or name in ("bior2.2", "rbio3.5", "dmey"):
        assert mapping.operator.row_gram is None
    elif name != "sym5":
        assert mapping.operator.row_gram == 1
    assert_contract(mapping)


def extended_convolution(x, kernel, boundary):
    """Padded first, since SciPy's own reflection fails where a kernel is much longer than the array."""
    mode = {"reflect": "symmetric"}.get(boundary, boundary)
    padded = np.pad(x, [(taps, taps) for taps in kernel.shape], mode)
    return scipy.ndimage.convolve(padded, kernel)[tuple(slice(taps, -taps) for taps in kernel.shape)]


@pytest.mark.parametrize("boundary", ["reflect", "wrap", "constant"])
@pytest.mark.parametrize("kind", ["general", "separable", "symmetric"])
@pytest.mark.parametrize(
    ("shape", "taps"),
    [((20,), (5,)), ((20,), (4,)), ((3,), (70,)), ((9, 8), (3, 4)), ((7, 6), (5, 3)), ((3, 4), (9, 11))],
)
def test_convolution(boundary, kind, shape, taps):
    x, kernel = random(shape), random(taps, 3)
    if kind == "separable" and len(taps) == 2:
        kernel = np.outer(kernel[:, 0], kernel[0])
    if kind == "symmetric":
        for axis in range(kernel.ndim):
            kernel = kernel + np.flip(kernel, axis)
    mapping = convolution(shape, kernel, boundary)
    np.testing.assert_allclose(mapping @ x, extended_convolution(x, kernel, boundary), atol=1e-11)
    if taps < shape:
        np.testing.assert_allclose(mapping @ x, scipy.ndimage.convolve(x, kernel, mode=boundary), atol=1e-11)
    mirrored = kind == "symmetric" and boundary == "reflect" and all(size % 2 for size in taps)
    assert (mapping.operator.spectrum is not None) == (mirrored or boundary == "wrap")
    assert_contract(mapping)


def test_gaussian_blur():
    x, mapping = random((12, 15)), gaussian_blur((12, 15), 4.0, 9)
    np.testing.assert_allclose(mapping @ x, scipy.ndimage.gaussian_filter(x, 4.0, radius=4), atol=1e-13)
    assert mapping.operator.spectrum is not None
    assert_contract(mapping)


def test_graph_difference():
    graph = nx.MultiDiGraph([("c", "a", {"weight": 2.0}), ("a", "b", {}), ("a", "b", {}), ("b", "b", {})])
    mapping = graph_difference(graph)
    expected = nx.incidence_matrix(graph, oriented=True, weight="weight").T.toarray()
    np.testing.assert_array_equal(mapping @ np.eye(3), expected)
    assert_contract(mapping)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dct(8, [8]), "rows must be an integer index"),
        (lambda: dct(8, [1.5]), "rows must be an integer index"),
        (lambda: dct(8, [True, False]), "mask"),
        (lambda: dct(8, []), "empty"),
        (lambda: dct(()), "at least one axis"),
        (lambda: wavelet(8, "morl"), "not a discrete wavelet"),
        (lambda: wavelet(8, level=0), "positive integer"),
        (lambda: wavelet(8, level=9), "at most 3"),
        (lambda: convolution((4, 4), [1, 2]), "one axis for each"),
        (lambda: convolution(4, [1, np.nan]), "position 1"),
        (lambda: convolution(4, [1], "mirror"), "boundary"),
        (lambda: gaussian_blur(4, 0, 3), "sigma must be positive"),
        (lambda: gaussian_blur(4, 1, 2.5), "size"),
        (lambda: graph_difference(np.eye(2)), "NetworkX"),
        (lambda: graph_difference(nx.empty_graph(3)), "no edges"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ModelError, match=message):
        make()
