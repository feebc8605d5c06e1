"""The contract of a linear map."""

import numpy as np

from irpnm_atoms.arrays import Array, dense, norm, probe
from irpnm_atoms.contract.report import Finding, agree, demand, run
from irpnm_atoms.maps.base import Operator

_FORMED_ENTRIES = 2**16


def _vectors(operator: Operator) -> tuple[Array, Array]:
    return probe(operator.shape[1], 11), probe(operator.shape[0], 12)


def finite_results(operator: Operator) -> None:
    x, y = _vectors(operator)
    for name, function, given, other in ("map", operator.apply, x, y), ("adjoint", operator.adjoint, y, x):
        copy = given.copy()
        image = function(copy)
        demand(image.shape == other.shape and np.isfinite(image), f"the {name} is not finite", x=given)
        demand(copy == given, f"the {name} changed its argument", x=given)


def linearity(operator: Operator) -> None:
    a, b = probe(operator.shape[1], 1), probe(operator.shape[1], 2)
    agree(
        "A(2a − 3b)", operator.apply(2 * a - 3 * b), 2 * operator.apply(a) - 3 * operator.apply(b), a=a, b=b
    )


def adjoint(operator: Operator) -> None:
    x, y = _vectors(operator)
    image = operator.apply(x)
    agree("⟨Aᵀy, x⟩", operator.adjoint(y) @ x, y @ image, 1e-10, norm(y) * norm(image), x=x, y=y)
    agree("the transposed map at y", operator.T.apply(y), operator.adjoint(y), y=y)


def orthogonality(operator: Operator) -> bool:
    x, y = _vectors(operator)
    if operator.row_gram is not None:
        agree("AAᵀy", operator.apply(operator.adjoint(y)), operator.row_gram * y, y=y)
    if operator.column_gram is not None:
        agree("AᵀAx", operator.adjoint(operator.apply(x)), operator.column_gram * x, x=x)
    return operator.row_gram is not None or operator.column_gram is not None


def spectrum(operator: Operator) -> bool:
    if operator.spectrum is None:
        return False
    x, (basis, values, _) = _vectors(operator)[0], operator.spectrum
    agree("QᵀQx", basis.adjoint(basis.apply(x)), x, x=x)
    agree("QᵀΛQx", basis.adjoint(values * basis.apply(x)), operator.adjoint(operator.apply(x)), x=x)
    return True


def single_precision(operator: Operator) -> bool:
    x, y = _vectors(operator)
    for function, given in ((operator.apply, x), (operator.adjoint, y)) if operator.single_precision else ():
        image = function(given.astype(np.float32))
        demand(image.dtype == np.float32, f"float32 gave {image.dtype}")
        agree("the float32 result", image, function(given), 1e-4, x=given)
    return operator.single_precision


def formed_matrix(operator: Operator) -> bool:
    if operator.shape[0] * operator.shape[1] > _FORMED_ENTRIES:
        return False
    (x, y), matrix = _vectors(operator), dense(operator.matrix())
    index, weights = np.arange(0, x.size, 2), np.abs(y)
    agree("the matrix times x", matrix @ x, operator.apply(x), x=x)
    agree("every other column", dense(operator.columns(index)), matrix[:, index])
    gram = matrix.T @ (weights[:, None] * matrix)
    agree("the Gram matrix", dense(operator.gram(index, weights)), gram[np.ix_(index, index)])
    if operator.explicit:
        agree("the Gram matrix's diagonal", operator.gram_diagonal(weights), gram.diagonal())
    demand(matrix[:, ~operator.touched()] == 0, "a column that is said to be untouched is not zero")
    return True


def check_map(operator: Operator) -> tuple[Finding, ...]:
    clauses = finite_results, linearity, adjoint, orthogonality, spectrum, single_precision, formed_matrix
    return run(clauses, operator)
