"""Products, sums and stacks of maps, simplified so that their structure stays visible."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from irpnm_atoms.arrays import Array, Explicit, PerEntry, collapse, concatenate, dense, is_scalar, take
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.composite import ColumnBlocks, Product, RowScaled, Stack, Sum, grid_of_product
from irpnm_atoms.maps.explicit import Matrix, Selection, Triplets

SMALL = 2**14  # copying this many numbers costs less than keeping a map in parts


def zero(rows: int, columns: int) -> Operator:
    return Triplets((rows, columns), np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))


def scale(operator: Operator, factors: PerEntry) -> Operator:
    """diag(factors) ∘ operator."""
    if is_scalar(factors) and factors == 1:
        return operator
    if isinstance(operator, Selection):
        index = None if operator.diagonal else operator.index
        return Selection(operator.shape[1], index, factors * operator.scale)
    if isinstance(operator, Triplets):
        values = take(factors, operator.rows) * operator.values
        return Triplets(operator.shape, operator.rows, operator.cols, values)
    if isinstance(operator, ColumnBlocks):
        return ColumnBlocks(operator.shape[1], [(at, scale(part, factors)) for at, part in operator.blocks])
    if isinstance(operator, RowScaled):
        return scale(operator.inner, factors * operator.factors)
    if _small_dense(operator):
        return Matrix(operator.matrix() * (factors if is_scalar(factors) else factors[:, None]))
    return RowScaled(operator, factors)


def compose(outer: Operator, inner: Operator) -> Operator:
    if isinstance(outer, Selection) and outer.diagonal:
        return scale(inner, outer.scale)
    if isinstance(inner, Selection):
        if isinstance(outer, Selection):
            index = outer.index if inner.diagonal else inner.index[outer.index]
            return Selection(inner.shape[1], index, outer.scale * take(inner.scale, outer.index))
        if inner.diagonal and is_scalar(inner.scale):
            return scale(outer, inner.scale)
        if _listable(outer):
            entries = _triplets(outer)
            values = entries.values * take(inner.scale, entries.cols)
            columns = entries.cols if inner.diagonal else inner.index[entries.cols]
            return Triplets((outer.shape[0], inner.shape[1]), entries.rows, columns, values)
        if is_scalar(inner.scale) and inner.distinct:
            return ColumnBlocks(inner.shape[1], [(inner.index, scale(outer, inner.scale))])
    if isinstance(inner, ColumnBlocks) and (len(inner.blocks) == 1 or isinstance(outer, Selection)):
        return ColumnBlocks(inner.shape[1], [(at, compose(outer, part)) for at, part in inner.blocks])
    if outer.explicit and inner.explicit and not (outer.remote or inner.remote):
        product = _stored_product(outer, inner)
        if product is not None:
            return product
    return Product(outer, inner)


def _stored_product(outer: Operator, inner: Operator) -> Operator | None:
    """The product as a matrix, unless that is much larger than its factors."""
    if isinstance(outer, Selection) and not inner.sparse:
        if outer.shape[0] * inner.shape[1] > max(4 * inner.entries, 2**22):
            return None
        return scale(Matrix(inner.matrix()[outer.index], inner.grid), outer.scale)
    entries = float(outer.shape[0]) * inner.shape[1]
    if outer.sparse and inner.sparse:
        pairs = np.bincount(outer.matrix().tocoo().col, minlength=inner.shape[0]).astype(float)
        entries = min(entries, pairs @ np.diff(inner.matrix().tocsr().indptr))
    if entries > max(4 * (outer.entries + inner.entries), 2**22):
        return None
    return Matrix(outer.matrix() @ inner.matrix(), grid_of_product(outer, inner))


def add(operators: Sequence[Operator]) -> Operator:
    """The sum of maps of one shape."""
    if len(operators) == 1:
        return operators[0]
    shape = operators[0].shape
    selections = [operator for operator in operators if isinstance(operator, Selection)]
    if len(selections) == len(operators) and all(_same_index(s, selections[0]) for s in selections[1:]):
        index = None if selections[0].diagonal else selections[0].index
        return Selection(shape[1], index, sum(selection.scale for selection in selections))
    if all(_small_dense(operator) for operator in operators):
        return Matrix(sum(operator.matrix() for operator in operators))
    if all(_listable(operator) for operator in operators):
        return _joined(shape, [_triplets(operator) for operator in operators], [0] * len(operators))
    blocks = [block for operator in operators for block in _column_blocks(operator)]
    columns = np.concatenate([at for at, _ in blocks])
    if columns.size <= shape[1] and np.bincount(columns, minlength=1).max() <= 1:
        return ColumnBlocks(shape[1], blocks)
    return Sum(operators)


def stack(operators: Sequence[Operator]) -> Operator:
    """Maps of one argument, on top of each other."""
    if len(operators) == 1:
        return operators[0]
    sizes = [operator.shape[0] for operator in operators]
    shape = sum(sizes), operators[0].shape[1]
    selections = [operator for operator in operators if isinstance(operator, Selection)]
    if len(selections) == len(operators):
        index = np.concatenate([selection.index for selection in selections])
        return Selection(shape[1], index, concatenate([selection.scale for selection in selections], sizes))
    if all(_small_dense(operator) for operator in operators):
        return Matrix(np.concatenate([operator.matrix() for operator in operators]))
    if all(_listable(operator) for operator in operators):
        starts = np.cumsum([0, *sizes[:-1]]).tolist()
        return _joined(shape, [_triplets(operator) for operator in operators], starts)
    stacked = Stack(operators)
    many = len(operators) > 16
    return (
        Matrix(stacked.matrix(), stacked.grid)
        if many and stacked.explicit and not stacked.remote
        else stacked
    )


def settle(operator: Operator) -> Operator:
    """The form in which a finished map is cheapest to use."""
    if isinstance(operator, Selection):
        whole = operator.shape[0] == operator.shape[1] and not operator.diagonal
        if whole and np.array_equal(operator.index, np.arange(operator.shape[1])):
            return Selection(operator.shape[1], None, collapse(operator.scale))
        if is_scalar(operator.scale):
            return operator
        return Selection(
            operator.shape[1], None if operator.diagonal else operator.index, collapse(operator.scale)
        )
    full = float(operator.shape[0]) * operator.shape[1]
    if isinstance(operator, Triplets):
        if np.array_equal(operator.rows, np.arange(operator.shape[0])):
            return settle(Selection(operator.shape[1], operator.cols, operator.values))
        if full <= max(SMALL, 3 * operator.entries):
            cells = operator.rows * operator.shape[1] + operator.cols
            values = np.bincount(cells, operator.values, int(full)).astype(float, copy=False)
            return Matrix(values.reshape(operator.shape))
        return Matrix(operator.matrix())
    if full <= SMALL and not operator.remote and not _small_dense(operator):
        return Matrix(dense(operator.matrix()), operator.grid)
    if isinstance(operator, ColumnBlocks):
        return ColumnBlocks(operator.shape[1], [(at, _stored(part)) for at, part in operator.blocks])
    return operator


def _stored(operator: Operator) -> Operator:
    return settle(operator) if isinstance(operator, Triplets) else operator


def from_matrix(matrix: Explicit) -> Operator:
    """A stored matrix as a map: a selection if each row has exactly one nonzero, as a diagonal has."""
    if isinstance(matrix, np.ndarray):
        if np.count_nonzero(matrix[0]) != 1 or (np.count_nonzero(matrix, axis=1) != 1).any():
            return Matrix(matrix)
        return Selection(matrix.shape[1], matrix.nonzero()[1], matrix[matrix != 0])
    if matrix.nnz == matrix.shape[0]:
        rows = sp.csr_array(matrix)
        if (np.diff(rows.indptr) == 1).all():
            return Selection(matrix.shape[1], rows.indices.astype(int), rows.data)
    return Matrix(matrix)


def restrict(operator: Operator, columns: Array) -> Operator:
    """The map of the chosen entries of its argument, which are sorted; the others count as zero."""
    if columns.size == operator.shape[1]:
        return operator
    if isinstance(operator, ColumnBlocks) and np.array_equal(operator.blocks[0][0], columns):
        return operator.parts[0]
    if operator.explicit and not operator.remote:
        return Matrix(operator.columns(columns))
    return Product(operator, Selection(operator.shape[1], columns).T)


def _small_dense(operator: Operator) -> bool:
    return isinstance(operator, Matrix) and not operator.sparse and operator.entries <= SMALL


def _listable(operator: Operator) -> bool:
    return isinstance(operator, Selection | Triplets) or _small_dense(operator)


def _triplets(operator: Operator) -> Triplets:
    if isinstance(operator, Triplets):
        return operator
    if isinstance(operator, Selection):
        return operator.triplets()
    rows, cols = operator.matrix().nonzero()
    return Triplets(operator.shape, rows, cols, operator.matrix()[rows, cols])


def _joined(shape: tuple[int, int], parts: list[Triplets], starts: list[int]) -> Triplets:
    rows = np.concatenate([part.rows for part in parts]) + np.repeat(starts, [p.rows.size for p in parts])
    cols = np.concatenate([part.cols for part in parts])
    return Triplets(shape, rows, cols, np.concatenate([part.values for part in parts]))


def _same_index(first: Selection, second: Selection) -> bool:
    return (first.diagonal and second.diagonal) or np.array_equal(first.index, second.index)


def _column_blocks(operator: Operator) -> Sequence[tuple[Array, Operator]]:
    if isinstance(operator, ColumnBlocks):
        return operator.blocks
    if not _listable(operator):
        return [(np.arange(operator.shape[1]), operator)]
    entries = _triplets(operator)
    used, local = np.unique(entries.cols, return_inverse=True)
    return [(used, settle(Triplets((operator.shape[0], used.size), entries.rows, local, entries.values)))]
