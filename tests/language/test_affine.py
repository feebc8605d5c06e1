"""Each affine operation against NumPy, both evaluated and compiled."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import irpnm_model as im

R = np.random.default_rng(1)
A, B, C, w = R.normal(size=(5, 4)), R.normal(size=(3, 6)), R.normal(size=(4, 3)), R.normal(size=4)
S = sp.random_array((5, 4), density=0.5, random_state=2, format="csr")
MASK = np.array([True, False, True, True])

# x is a vector, X a matrix, T a tensor and s a scalar; `m` is NumPy or our package.
CASES = [
    "2 * x - w / 3 + s",
    "w - x",
    "-(x + 1) / w",
    "x * w * 2",
    "A @ x",
    "x @ A.T",
    "w @ x",
    "x @ w + s",
    "A @ X @ B",
    "w @ X",
    "X @ B[:, 0]",
    "S @ x - 1",
    "x @ S.T",
    "S @ X",
    "X.T @ S.T",
    "A @ (x + w) + A @ x",
    "A @ x + s",
    "(A @ x + s)[::2] * 3",
    "A[:, :2] @ x[1:3]",
    "A @ (w * x)",
    "A[:3, :3] @ T",
    "T @ A.T",
    "X + x[:3]",
    "X * B[:, 0]",
    "X + x[:, None]",
    "x[:, None] - x[None, :]",
    "x[2]",
    "x[-1] - x[0]",
    "x[::-1]",
    "x[[0, 0, 3]]",
    "x[MASK]",
    "X[1]",
    "X[:, 1]",
    "X[[0, 1], [2, 2]]",
    "X[C > 0]",
    "X[np.ix_([0, 2], [1, 2])]",
    "T[..., 0]",
    "T[1, None, :, ::2]",
    "X.T",
    "T.T",
    "X.reshape(2, 6)",
    "X.reshape((-1, 2), order='F')",
    "X.T.ravel()",
    "m.sum(X)",
    "m.sum(X, axis=0)",
    "m.sum(T, axis=(0, -1), keepdims=True)",
    "m.mean(X + 1, axis=1)",
    "m.mean(x)",
    "m.diff(x)",
    "m.diff(x + w, 2)",
    "m.diff(X, axis=1)",
    "m.diff(T, 2, axis=1)",
    "m.diff(X)",
    "m.cumsum(X)",
    "m.cumsum(x + w)",
    "m.cumsum(X, axis=1)",
    "m.trace(C.T @ X)",
    "m.multiply(A, x)",
    "m.hstack([x, s, w, A @ x])",
    "m.hstack([X, C])",
    "m.vstack([x, w, X.T])",
    "sum(x[i] * i for i in range(4))",
    "x - x",
    "(x + x) + (x + x) - (s - x)",
]


@pytest.mark.parametrize("source", CASES)
def test_matches_numpy(source):
    shapes = {"x": (4,), "X": (4, 3), "T": (2, 3, 4), "s": ()}
    values = {name: R.normal(size=shape) for name, shape in shapes.items()}
    variables = {name: im.Variable(shapes[name], value=value) for name, value in values.items()}
    expected = eval(source, globals() | values | {"m": np})
    expression = eval(source, globals() | variables | {"m": im})
    assert expression.shape == np.shape(expected)
    np.testing.assert_allclose(expression.value, expected, atol=1e-12)

    target = R.normal(size=np.shape(expected))
    padding = sum(0 * im.sum(variable) for variable in variables.values())
    routines = im.Problem(im.sum_squares(expression - target) + padding).compile()
    flat = np.concatenate([np.ravel(value) for value in values.values()])
    assert routines.f(flat) == pytest.approx(np.sum((expected - target) ** 2))
    d = R.normal(size=flat.size)
    assert routines.gradient(flat) @ d == pytest.approx((routines.f(flat + d) - routines.f(flat - d)) / 2)


def test_large_operands_are_composed_lazily_and_correctly(rng):
    A, B = rng.normal(size=(300, 200)), sp.random_array((300, 150), density=0.05, random_state=0)
    x, y, c = im.Variable(200), im.Variable(150), im.Variable()
    scale = rng.normal(size=300)
    expression = im.hstack([scale * (1 - A @ x) + B @ y + c, im.cumsum(x) + A[:200] @ x[::-1]])
    flat = rng.normal(size=351)
    u, v = flat[:200], flat[200:350]
    expected = np.r_[scale * (1 - A @ u) + B @ v + flat[-1], u.cumsum() + A[:200] @ u[::-1]]
    routines = im.Problem(im.sum_squares(expression)).compile()
    assert routines.f(flat) == pytest.approx(expected @ expected)
    d = rng.normal(size=351)
    assert routines.gradient(flat) @ d == pytest.approx((routines.f(flat + d) - routines.f(flat - d)) / 2)


def test_prints_as_written():
    x, lam = im.Variable(4, name="x"), im.Parameter(name="lam")
    objective = im.studentt(A @ x - np.ones(5), nu=0.25) + lam * im.norm1(2 * (x[1:] - x[0]))
    data = f"array(5×4: {A[0, 0]:.3g} … {A[-1, -1]:.3g}) @ x - array(5: 1 … 1)"
    assert str(objective) == f"studentt({data}, nu=0.25) + lam*norm1(2*(x[1:] - x[0]))"
    assert str(im.sum(x) <= 1) == "sum(x) <= 1"


def test_is_immutable_and_keeps_its_data():
    b, x = np.ones(3), im.Variable(3, value=np.zeros(3))
    expression = x - b
    b[:] = 7
    np.testing.assert_array_equal(expression.value, -np.ones(3))
    with pytest.raises(AttributeError):
        expression.shape = (4,)
    with pytest.raises(AttributeError):
        expression.value = b


def test_value_is_none_until_every_leaf_has_one():
    x, p = im.Variable(2), im.Parameter(value=[1, 2])
    assert (p * x).value is None
    x.value = [3, 4]
    assert im.norm1(p * x).value == 11


def test_deep_expressions_need_no_recursion():
    x = im.Variable(2, value=[1.0, 2.0])
    deep = x
    for _ in range(5000):
        deep = -(deep[::-1] + 1)
    for same in (deep, pickle.loads(pickle.dumps(deep)), copy.deepcopy(deep)):
        np.testing.assert_allclose(same.value, [1, 2])
    assert str(deep).endswith("…")
    np.testing.assert_allclose(im.minimize(im.sum_squares(deep - [4, 5])).x, [4, 5])


def test_shared_subexpressions_are_visited_once():
    x = im.Variable(2)
    doubled, total = x, im.norm1(x)
    for _ in range(60):
        doubled, total = doubled + doubled, total + total
    result = im.minimize(im.sum_squares(doubled / 2.0**60 - 3) + total / 2.0**60)
    np.testing.assert_allclose(result.x, 2.5)


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", r"a_b} \href{x}{$y$"])
def test_a_name_stays_plain_text_in_a_notebook(name):
    problem = im.Problem(im.sum_squares(im.Variable(2, name=name) - 1))
    for shown in (problem.objective, problem, problem.explain(), problem.check()):
        latex = shown._repr_latex_().strip("$")
        assert "<script" not in latex and r"\href" not in latex and "$" not in latex
        assert latex.replace(r"\{", "").count("{") == latex.replace(r"\}", "").count("}")
