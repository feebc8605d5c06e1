"""Each of NumPy's functions means on expressions what it means on arrays, or raises and names itself."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special

import irpnm_model as im

rng = np.random.default_rng(0)
v, w = rng.uniform(0.2, 0.9, (2, 4))
M, N = rng.uniform(0.2, 0.9, (2, 4, 4))
T = rng.uniform(0.1, 2, (2, 3, 4))
MASK = np.array([True, False, False, True])


class Unknown:
    """Marks an argument that is given once as an array and once as a variable."""

    def __init__(self, array):
        self.array = array


def given(argument, symbolic):
    if isinstance(argument, Unknown):
        return im.Variable(value=argument.array) if symbolic else argument.array.copy()
    if isinstance(argument, list):
        return [given(item, symbolic) for item in argument]
    return argument.copy() if isinstance(argument, np.ndarray) else argument


def assert_same(found, expected, name):
    if isinstance(expected, list | tuple):
        assert len(found) == len(expected), name
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, name)
        return
    assert np.shape(found) == np.shape(expected), name
    value = found.value if isinstance(found, im.Expression) else found
    np.testing.assert_allclose(np.asarray(value, float), expected, rtol=1e-12, atol=1e-13, err_msg=name)


x, y, X, Y, Z = map(Unknown, (v, w, M, N, T))
ARGUMENTS = [(x,), (X,), (Z,), (x, w), (w, x), (x, y), (X, N), (N, X), (N, x), (X, w), (x, 2), (X, 1), (Z, 1)]
ARGUMENTS += [(2, x), (x, [0, 2]), (Z, 0, 2), (x, 0.3, 0.6), (MASK, x, w), (X, N, N), (Unknown(v[0]),)]
ARGUMENTS += [([x, w],), ([X, Y], 1)]


def dispatched_functions():
    """Those that NumPy hands over. Any other must convert its argument, which raises."""
    modules = np, np.linalg, np.fft, np.lib.stride_tricks, np.lib.scimath, scipy.special
    found = {getattr(module, name) for module in modules for name in dir(module) if name[0] != "_"
             if isinstance(getattr(module, name), np.ufunc | type(np.sum))}  # fmt: skip
    return sorted(found - {np.save, np.savez, np.savez_compressed, np.savetxt}, key=lambda f: f.__name__)


def test_every_function_is_right_or_names_itself():
    built = set()
    for function in dispatched_functions():
        for arguments in ARGUMENTS:
            listed = isinstance(arguments[0], list)
            if isinstance(function, np.ufunc) and (listed or len(arguments) != function.nin):
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    found = function(*(given(a, True) for a in arguments))
                except im.ModelError as error:
                    assert function.__name__ in str(error) or not isinstance(arguments[0], Unknown)
                    continue
                except (TypeError, ValueError, AttributeError, IndexError):
                    continue  # NumPy's own complaint about the arguments
                try:
                    expected = function(*(given(a, False) for a in arguments))
                except (TypeError, ValueError, IndexError):
                    continue
            if isinstance(found, im.Constraint):
                continue
            if function.__name__ in ("iscomplexobj", "isrealobj", "result_type"):
                assert found == expected
                continue
            assert_same(found, expected, f"{function.__name__} of {arguments}")
            built.add(function.__name__)
    assert len(built) > 100 and {"average", "dot", "outer", "norm", "where", "expit", "kron"} <= built


CALLS = {
    "average": lambda a, A, S: np.average(S, axis=1, weights=[1.0, 2.0, 4.0]),
    "var": lambda a, A, S: np.var(S, axis=(0, 2), ddof=1) + np.std(a),
    "norm rows": lambda a, A, S: np.linalg.norm(S, 3, axis=1, keepdims=True),
    "norm axes": lambda a, A, S: np.linalg.norm(S, axis=(0, 2)),
    "operator norms": lambda a, A, S: np.linalg.norm(A, 1) + 7 * np.linalg.norm(A, np.inf),
    "nuclear": lambda a, A, S: np.linalg.norm(A, "nuc"),
    "max": lambda a, A, S: S.max(axis=(0, 1)) - np.min(S, axis=-1, keepdims=True).sum(),
    "logsumexp": lambda a, A, S: np.logaddexp.reduce(900 * S, axis=1),
    "pad": lambda a, A, S: np.pad(A, (1, 2), mode="reflect") + np.pad(A, (2, 1)),
    "block": lambda a, A, S: np.block([[A, N], [a, w]]),
    "stacks": lambda a, A, S: T @ A @ T.transpose(0, 2, 1) + S @ T.transpose(0, 2, 1),
    "stack by vector": lambda a, A, S: T @ a + a @ T.transpose(0, 2, 1),
    "broadcast stacks": lambda a, A, S: T[:, None].transpose(0, 1, 3, 2) @ S,
    "einsum": lambda a, A, S: np.einsum("bij,jk,k->ib", S, N, w) + np.einsum("ii", A),
    "einsum stacks": lambda a, A, S: np.einsum("bij,bkj->bik", S, T),
    "tensordot": lambda a, A, S: np.tensordot(T, S, ([0, 2], [0, 2])),
    "kron": lambda a, A, S: np.kron(np.eye(2, 3), A[:3]) + np.kron(A[:3], N[:2, :3]),
    "convolve": lambda a, A, S: np.convolve(a, [1.0, 5.0], "same") + np.convolve(w[:3], a, "same"),
    "methods": lambda a, A, S: A.dot(w) + A.diagonal() + S.transpose(2, 0, 1).flatten()[: len(a)],
    "moments": lambda a, A, S: S.var(1, ddof=1) + a.std() + A.trace(1),
    "outer": lambda a, A, S: np.subtract.outer(a, w) + np.outer(w, a),
    "diag": lambda a, A, S: np.diag(a, -1)[1:, 1:] + np.triu(A, 1) + np.roll(A, (1, 2), (0, 1)),
    "powers": lambda a, A, S: 2**a + a**-1.5 + a**a + a**w + a**0,
    "where": lambda a, A, S: np.where(np.abs(S - 1) <= 0.5, S**2, np.abs(S) - 0.25),
    "list of scalars": lambda a, A, S: np.sum([a[0], a[1] ** 2]) + np.mean([a[2], a[3]]),
}
AFFINE = ["average", "pad", "block", "stack by vector", "broadcast stacks", "einsum", "einsum stacks"]
AFFINE += ["tensordot", "kron", "convolve", "methods", "outer", "diag", "stacks"]


@pytest.mark.parametrize("name", CALLS)
def test_options_and_combinations(name):
    variables = [im.Variable(value=array) for array in (v, M, T)]
    found, expected = CALLS[name](*variables), CALLS[name](v, M, T)
    assert_same(found, expected, name)
    if name in AFFINE:  # the compiled map gives the same
        problem = im.Problem(im.sum_squares(found - expected + 1))
        flat = np.concatenate([variable.value.ravel() for variable in problem.variables])
        assert problem.compile().f(flat) == pytest.approx(found.size)


def test_average_constrains_the_mean():
    z = im.Variable(3)
    result = im.minimize(im.sum_squares(z - [0, 3, 9]), [np.average(z) == 1])
    np.testing.assert_allclose(result.x, [-3, 0, 6], atol=1e-7)


@pytest.mark.parametrize(
    "call",
    [np.array, np.asarray, np.ma.sum, M.dot, scipy.special.softmax, lambda e: np.sum([e, e])],
)
def test_conversions_raise(call):
    with pytest.raises(im.ModelError, match="cannot become an array"):
        call(im.Variable(4))


def test_sparse_matrices_and_comparisons_hand_over():
    z = im.Variable(value=v)
    assert_same(sp.csr_array(M).dot(z), M @ v, "sparse")
    assert str(w >= z).startswith(f"{z.name} <=")
    with pytest.raises(im.ModelError, match=r"a = a \+ e"):
        w.copy().__iadd__(z)


def test_star_imports_keep_the_builtins():
    assert not {"abs", "max", "min"} & set(im.__all__)
    z = im.Variable(value=-v)
    assert im.max(im.abs(z)).value == v.max() == -im.min(z).value


def test_printing_has_no_zeros_and_few_brackets():
    z = im.Variable(4, name="z")
    assert str(sum([np.log1p(z**2 / 3), 0]) - 0) == "log1p(z**2/3)"
    assert str(2 * (z - 1) ** 3 / np.linalg.norm(z, 3)) == "2*(z - 1)**3/norm(z, 3)"
