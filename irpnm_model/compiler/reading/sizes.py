"""A penalty of sizes: of Euclidean lengths, singular values or eigenvalues.

It is read with a variable in the place of the sizes. Each atom that this gives is then lifted to the entries
behind the sizes, where it keeps its prox.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from irpnm_atoms.arrays import Array, Shape, collapse, nonzero, per_entry, take
from irpnm_atoms.complex_functions import is_even
from irpnm_atoms.errors import AssumptionError, ModelError
from irpnm_atoms.function import Entrywise, Function, spread
from irpnm_atoms.grouping import Partition, partition
from irpnm_atoms.maps.explicit import Selection
from irpnm_atoms.penalties.base import Penalty
from irpnm_atoms.penalties.calculus import Affine
from irpnm_atoms.penalties.complex_matrix import OfComplexMatrix
from irpnm_atoms.penalties.modulus import penalty_of_moduli
from irpnm_atoms.penalties.norm0 import Norm0
from irpnm_atoms.penalties.of_spectrum import Decomposition, of_spectrum, treats_entries_alike
from irpnm_atoms.smooth.affine import AffineSmooth
from irpnm_atoms.smooth.modulus import SmoothOfModuli
from irpnm_atoms.smooth.summed import Summed
from irpnm_model.catalogue.sizes import Grouped
from irpnm_model.catalogue.sparsity import norm0
from irpnm_model.compiler.reading.context import Context, Terms
from irpnm_model.compiler.reading.data import Data, addends, datum, equals, peeled_once, times
from irpnm_model.compiler.reading.expansion import Summand, Weight, expand, summed
from irpnm_model.compiler.reading.facts import bottlenecks, nonaffine
from irpnm_model.compiler.reading.substitution import substituted
from irpnm_model.language.expression import Expression, as_expression, number
from irpnm_model.language.leaves import Variable
from irpnm_model.language.node import brief, postorder
from irpnm_model.language.operations import Concatenation, Mapped
from irpnm_model.language.reductions import Reduction
from irpnm_model.language.shaping import concatenate, picked
from irpnm_model.language.spectra import SpectralValues
from irpnm_model.language.terms import Atom, atom

ReadSum = Callable[[Context, Expression], list[Summand]]
_BESIDE_TIP = 1e-12, 1e-6, 1.0  # lengths, of which the first that changes the value shows its slope at zero
_LINEAR = 2.5  # doubling the length doubles the rise from a tip, and multiplies that from a smooth point by 4


class Sizes(NamedTuple):
    """The `chosen` ones of the sizes of an affine argument: the lengths of `groups`, or its spectrum."""

    argument: Expression
    groups: Partition | None
    chosen: Array
    signed: bool = False


def _lengths(argument: Expression, labels: Array) -> Sizes:
    groups = partition(labels)
    return Sizes(argument, groups, np.arange(groups.count))


def reduced_labels(shape: Shape, axes: tuple[int, ...]) -> Array:
    """For each entry, the place of its result in a reduction over these axes."""
    kept = [1 if axis in axes else size for axis, size in enumerate(shape)]
    return np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), shape).ravel()


def _sizes(node: Expression, terms: Terms) -> Sizes | None:
    if not node._nonaffine:
        return None
    if isinstance(node, SpectralValues):
        return None if nonaffine(node) else Sizes(node._args[0], None, np.arange(node.size), node.signed)
    if isinstance(node, Mapped):
        choice = node.operator
        plain = isinstance(choice, Selection) and choice.distinct and not nonzero(choice.scale != 1)
        inner = _sizes(node._args[0], terms) if plain else None
        return inner and inner._replace(chosen=inner.chosen[choice.index])  # type: ignore[attr-defined]
    if isinstance(node, Concatenation):
        found = [_sizes(arg, terms) for arg in node._args]
        each = [(sizes, sizes.groups) for sizes in found if sizes and sizes.groups]
        if len(each) < len(found):
            return None
        starts = np.cumsum([0, *(groups.count for _, groups in each[:-1])])
        labels = np.concatenate([at + groups.labels for at, (_, groups) in zip(starts, each, strict=True)])
        index = np.concatenate([at + sizes.chosen for at, (sizes, _) in zip(starts, each, strict=True)])
        return Sizes(concatenate([sizes.argument for sizes, _ in each], axis=None), partition(labels), index)
    if hasattr(node, "primitive"):  # a root of squares, or hypot
        pieces = addends(other) if (other := terms.context.equivalents.of(node)) is not None else []
        pieces = [(factor, piece) for factor, piece in pieces if number(piece) != 0]
        same = len(pieces) == 1 and equals(pieces[0][0], 1) and pieces[0][1].shape == node.shape
        return _sizes(pieces[0][1], terms) if same else None
    if (
        isinstance(node, Atom) and node.name == "norm2" and not nonaffine(node)
    ):  # of real entries, or of parts
        return _lengths(node.argument, np.zeros(node.argument.size, dtype=np.intp))
    if (norm := terms.context.equivalents.norm(node)) is None or norm.p != 2:
        return None
    u = norm.argument
    if isinstance(u, Grouped) and not u._nonaffine:
        return _lengths(picked(u._args[0], u.entries, ("grouped(", ")")), u.labels)
    labels = reduced_labels(u.shape, norm.axes)
    if not u._nonaffine:
        return _lengths(u, labels)
    inner = _sizes(u, terms)  # a length of lengths, as of complex entries, is one length
    if inner is None or inner.groups is None or inner.chosen.size < inner.groups.count:
        return None
    return _lengths(inner.argument, labels[np.argsort(inner.chosen)][inner.groups.labels])


def as_lengths(node: Expression, terms: Terms) -> Sizes | None:
    return sizes if (sizes := _sizes(node, terms)) is not None and sizes.groups is not None else None


@dataclass(frozen=True, eq=False)
class _OfSizes:
    """Stands in for the class of an atom of scale·sizes − offset, where the sizes have this shape."""

    kind: Any
    shape: Shape
    groups: Partition | None
    index: Array
    signed: bool
    matrix: Shape | None  # of a complex one

    def build(self, shape: Shape, /, _scale: Any, _offset: Any, **constants: Any) -> Function:
        if self.kind is Summed:  # whose weights take either sign
            function: Any = Summed(
                self.index.size, weights=spread("weights", constants["weights"], self.shape)
            )
        else:
            function = self.kind.build(self.shape, **constants)
        scale, offset = (spread("a constant", values, self.shape) for values in (_scale, _offset))
        count = min(self.matrix or shape) if self.groups is None else self.groups.count
        places = np.zeros(count, dtype=np.intp)
        places[self.index] = np.arange(self.index.size)
        used = np.isin(np.arange(count), self.index)
        if self.matrix:  # whose real form has each singular value twice
            places, used = places.repeat(2), used.repeat(2)
        if not np.array_equal(places, np.arange(function.size)):
            if isinstance(function, Entrywise):
                function = function.take(places).scaled(collapse(1.0 * used))
            elif places.size != function.size or not treats_entries_alike(function):
                raise ModelError("only a sum over entries can take some of the sizes")
            scale, offset = take(scale, places), take(offset, places)
        if nonzero(scale != 1) or nonzero(offset):
            if nonzero(scale == 0) or not (function.separable or np.ndim(scale) == 0):
                raise ModelError("a factor of the sizes is zero, or differs between them")
            function = (Affine if isinstance(function, Penalty) else AffineSmooth)(function, scale, offset)
        if not (self.signed or is_even(function)):
            raise ModelError("it is not defined for both signs alike")
        return self._lifted(function, shape)

    def _lifted(self, function: Any, shape: Shape) -> Function:
        if self.groups is not None:
            if isinstance(function, Penalty):
                return penalty_of_moduli(function, self.groups)
            if not function.diagonal_hessian:
                raise ModelError("it is not a sum over entries")
            return SmoothOfModuli(function, self.groups)
        if not self.matrix:
            return of_spectrum(function, Decomposition(shape, self.signed))
        if not isinstance(function, Penalty):
            raise ModelError("the singular values of a complex matrix take penalties, but no smooth function")
        doubled = Decomposition((2 * self.matrix[0], 2 * self.matrix[1]))
        return OfComplexMatrix(of_spectrum(function, doubled), self.matrix)


def _lifted(summand: Summand, z: Variable, source: Expression, sizes: Sizes, terms: Terms) -> Summand:
    """A term of z, which stands for the source, as an atom of the argument of the sizes."""
    weight, node = summand
    if not node._varies:
        return summand
    if isinstance(node, Atom):
        name, kind, inner, constants, settings = (
            node.name,
            node.kind,
            node.argument,
            node.constants,
            node.settings,
        )
    else:
        name, kind, inner, constants, settings = "sum", Summed, node, {"weights": weight.entries}, {}
        weight = Weight(1.0, weight.factor)
    scale: Data = 1.0
    offset: Data = 0.0
    while inner is not z:
        if inner._nonaffine or inner.shape != z.shape or (step := peeled_once(inner)) is None:
            raise ModelError("it is neither a sum over the sizes nor an atom of them")
        offset = offset if step[2] is None else offset - times(scale, datum(step[2], z.shape))
        inner, scale = step[0], times(scale, step[1])
    matrix = sizes.argument.shape[:2] if sizes.groups is None and sizes.argument.ndim == 3 else None
    of_sizes = _OfSizes(kind, z.shape, sizes.groups, sizes.chosen, sizes.signed, matrix)
    given: dict[str, Any] = {
        key: c if isinstance(c, Expression) else np.asarray(c) for key, c in constants.items()
    }
    term = atom(
        name,
        of_sizes,
        sizes.argument,
        settings=settings,
        _scale=scale,
        _offset=offset,
        **given,
    )
    terms.composition.has(term, lambda function: True)  # a fault shows now, while another rule may fit
    shown = node._shown if isinstance(node, Atom) else summand.total()
    term._set(_source=source, _shown=substituted(node if shown is None else shown, z, source, terms.facts))
    return Summand(weight, term)


def _source(summand: Summand, terms: Terms, is_fit: Callable[[Expression], bool]) -> Expression | None:
    """The sizes of which a term is a function, if the other rules would serve worse."""
    node = summand.node
    whole = isinstance(node, Atom) or (isinstance(node, Reduction) and node.size == 1)
    for source in bottlenecks(node._args[0] if whole else node, terms.facts):
        if (sizes := _sizes(source, terms)) is None:
            continue
        if sizes.groups is None:
            return source
        if isinstance(node, Atom):
            return source if source is node.argument or not terms.is_convex(summand) else None
        if source is node:
            return source if isinstance(node._args[0], Grouped) and terms.is_convex(summand) else None
        return None if terms.is_convex(summand) or is_fit(node) else source
    return None


def _has_tip(group: list[Summand], source: Expression, terms: Terms) -> bool:
    """Whether a function of one length rises from zero with a slope. Any other is smooth where it matters."""

    def value(length: float) -> Any:
        given = as_expression(np.full(source.shape, length))
        return summed([Summand(w, substituted(node, source, given, terms.facts)) for w, node in group]).value

    with np.errstate(all="ignore"):
        if (base := value(0.0)) is None:
            return True
        for length in _BESIDE_TIP:
            if abs(rise := value(length) - base) > 1e-13 * abs(base):
                return bool(rise > 0 and value(2 * length) - base < _LINEAR * rise)
    return False


def _read(group: list[Summand], source: Expression, terms: Terms, read_sum: ReadSum) -> list[Summand]:
    sizes, z = _sizes(source, terms), Variable(source.shape, name="u")
    assert sizes is not None
    # An atom is blind to signs by itself, or not at all. A formula is made so.
    stand_ins = [z if sizes.signed or isinstance(node, Atom) else abs(z) for _, node in group]
    pairs = zip(group, stand_ins, strict=True)
    whole = summed([Summand(w, substituted(node, source, each, terms.facts)) for (w, node), each in pairs])
    apart = Context(())
    apart.facts.premises = terms.facts.premises
    found = expand(read_sum(apart, whole), lambda node: True, apart.facts)
    if apart.epigraphs.constraints:
        raise ModelError("it is neither a sum over the sizes nor an atom of them")
    return [_lifted(summand, z, source, sizes, terms) for summand in found]


def read_sizes(
    terms: Terms, summands: list[Summand], read_sum: ReadSum, is_fit: Callable[[Expression], bool]
) -> list[Summand]:
    """Reads the functions of sizes, and gives the other summands."""
    groups: dict[Hashable, tuple[Expression, list[Summand]]] = {}
    for summand in summands:
        if (source := _source(summand, terms, is_fit)) is not None:
            groups.setdefault(terms.facts.key(source), (source, []))[1].append(summand)
    taken: set[int] = set()
    reasons: dict[int, str] = {}
    for source, group in groups.values():
        plain = any(isinstance(node, Atom) or node is source for _, node in group)
        if source.size == 1 and not (plain or _spectrum_in(source) or _has_tip(group, source, terms)):
            continue
        try:
            found = _read(group, source, terms, read_sum)
        except ModelError as error:
            reasons |= {id(summand): f": {error}" for summand in group}
            continue
        terms.read += found
        taken |= set(map(id, group))
        for term in (term.node for term in found if term.node._varies):
            terms.note(
                "atom of norms" if not _spectrum_in(source) else "atom of a spectrum", group[0].node, term
            )
    left = [summand for summand in summands if id(summand) not in taken]
    for summand in (summand for summand in left if id(summand) in reasons):
        refuse_spectrum(summand.node, reasons[id(summand)])
    return left


def _spectrum_in(root: Expression) -> Expression | None:
    return next((node for node in postorder([root], nonaffine) if isinstance(node, SpectralValues)), None)


def refuse_spectrum(root: Expression, reason: str = "") -> None:
    if (found := _spectrum_in(root)) is not None:
        raise AssumptionError(
            f"{brief(found)} cannot stand in {brief(root)}{reason.rstrip('.')}. The values of an affine "
            "matrix can be the argument of an atom, of im.max, or of a sum of entrywise functions. To bound "
            "them all, write im.max(im.singular_values(X)) <= t, or X >> t*np.eye(n)."
        )


def joined_counts(terms: Terms, read_sum: ReadSum) -> None:
    """Several counts in one bound are one count, since only that has a projection."""
    unweighted: list[Any] = [
        s for s in terms.read if isinstance(s.node, Atom) and "weights" not in s.node.constants
    ]
    of_lengths = [s for s in unweighted if isinstance(s.node.kind, _OfSizes) and s.node.kind.kind is Norm0]
    counts = of_lengths or [s for s in unweighted if s.node.kind is Norm0]
    if len(counts) < 2 or any(isinstance(weight.whole, Expression) for weight, _ in counts):
        return
    counted = [node._source if of_lengths else node.argument for _, node in counts]
    weights = np.concatenate(
        [per_entry(s.weight.whole, u.size) for s, u in zip(counts, counted, strict=True)]
    )
    source = concatenate(counted, axis=None)
    if np.all(weights > 0) and (not of_lengths or _sizes(source, terms)):
        joined = [Summand(Weight(), norm0(source, weights))]
        terms.read[:] = [s for s in terms.read if not any(s is count for count in counts)] + (
            _read(joined, source, terms, read_sum) if of_lengths else joined
        )
