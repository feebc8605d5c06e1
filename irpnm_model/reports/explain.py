"""What the compiler made of a model: canonical form, rules, derived routines and plan."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from irpnm_atoms.function import Formulas
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Selection
from irpnm_backends.form.options import Backend
from irpnm_model.compiler.compilation import Compiled
from irpnm_model.compiler.derivatives.composites import Coupling, NonlinearPiece
from irpnm_model.compiler.pieces import Piece
from irpnm_model.compiler.program import Program
from irpnm_model.compiler.prox_rules import Rule
from irpnm_model.language.node import Node, brief
from irpnm_model.language.terms import Atom
from irpnm_model.language.typeset import legend_table, problem_table
from irpnm_model.reports.document import Document, Line, Twofold
from irpnm_model.reports.labels import Labeller, numbered, stated

_MOST_LISTED = 12
_DEPARTURES = ("concave part", "loss by its prox", "multipliers")
_FORM = Twofold(
    "minimise  Σ ψⱼ(Aⱼx − bⱼ) + cᵀx + g(x) + Σ hᵢ(Wᵢx − cᵢ)",
    r"\min_x\ \sum_j \psi_j(A_j x - b_j) + c^\top x + g(x) + \sum_i h_i(W_i x - c_i)",
)
_GRADIENT = Twofold(
    "gradient: ∇f(x) = Σ Aⱼᵀ∇ψⱼ(uⱼ) + c, where uⱼ = Aⱼx − bⱼ",
    r"\text{gradient: } \nabla f(x) = \sum_j A_j^\top \nabla\psi_j(u_j) + c, \quad u_j = A_j x - b_j",
)
_HESSIAN = Twofold(
    "Hessian factorisation: G = Σ AⱼᵀDⱼAⱼ + μI, where Dⱼ is ∇²ψⱼ(uⱼ) shifted until Dⱼ ⪰ 0",
    r"\text{Hessian factorisation: } G = \sum_j A_j^\top D_j A_j + \mu I,\ D_j = [\nabla^2\psi_j(u_j)]_+",
)
_CURVED = (
    "For a nonlinear argument, uⱼ = cⱼ(x) and Aⱼ is its Jacobian, by the chain rule through the expression. "
    "G leaves the second derivatives of cⱼ out unless ψⱼ is linear, and extra Newton steps use them."
)
_SHIFT = Formulas("−(α/2)‖u‖²", gradient="−αu", hessian="−α")
# How each rule changes the prox and the conjugate of an atom h.
_CALCULUS = {
    "separable sum": ("entry by entry", "the sum of the entries' conjugates"),
    "diagonal map": ("(prox of s²t·h at sv − c, plus c)/s", "h*(y/s) + ⟨c, y/s⟩"),
    "scaling and shift": ("(prox of s²t·h at sv − c, plus c)/s", "h*(y/s) + ⟨c, y/s⟩"),
    "orthogonal": ("Wᵀ(prox of t·h at Wv − c, plus c)", "h*(Wy) + ⟨c, Wy⟩"),
    "tight": (
        "v + Wᵀ(p − z)/ν, where z = Wv − c and p is the prox of νt·h at z",
        "h*(Wy/ν) + ⟨c, Wy/ν⟩ on the range of Wᵀ",
    ),
    "added quadratic": (
        "the prox with step t/(1 + tα) at v/(1 + tα)",
        "the Moreau envelope of the rest's conjugate",
    ),
    "weakly convex": ("the prox with step t/(1 + tα) at v/(1 + tα)", "found by proximal steps"),
    "hyperplane": (
        "the entrywise prox at v − νa, with the ν that meets the plane",
        "found by proximal steps",
    ),
    "sign-preserving": ("the entrywise prox, then this term's", "found by proximal steps"),
    "order-preserving": ("this term's prox, then the entrywise one", "found by proximal steps"),
}


class Explanation(Document):
    """Prints as text, and is typeset in a notebook, with the model and a legend."""


def explain(program: Program, backend: Backend) -> Explanation:
    compiled, labels = program.compiled(textbook=True), Labeller(program)
    model = problem_table(labels.typesetter, program.sign, program.objective, program.constraints)
    sections = [
        ("Reading", _reading(program, labels)),
        ("Canonical form", _canonical_form(program, compiled, labels)),
        ("Rules applied", _rules(compiled, labels)),
        ("Derived routines", _routines(compiled, labels)),
        ("Plan", _plan(program, compiled, backend, labels)),
    ]
    heading: list[Line] = [[Twofold("", table)] for table in (model, legend_table(labels.typesetter))]
    return Explanation([("Model", heading), *(section for section in sections if section[1])])


def _reading(program: Program, labels: Labeller) -> list[Line]:
    def line(note: Any) -> Line:
        rule, written, outcome = note
        if isinstance(outcome, str):
            return [f"{rule}: ", labels.node(written), f" is read as {outcome}"]
        # The note names only the entries.
        summed = written.sum() if isinstance(outcome, Atom) and written.shape else written
        return [
            f"{rule}: ",
            Twofold(brief(written), labels.node(summed).latex),
            " is read as ",
            labels.node(outcome),
        ]

    return _shortened(program.model.notes, line)


def _rules(compiled: Compiled, labels: Labeller) -> list[Line]:
    lines = _shortened(compiled.assembly.rules, lambda rule: _sentence(rule, labels))
    lines += _shortened(
        compiled.nonlinear, lambda part: ["nonlinear inner map: ", *_composite(part, labels), " joins ψ"]
    )
    lines += _shortened(
        compiled.couplings,
        lambda part: ["nonlinear inner map: ", *_composite(part, labels), " becomes a term h(c(x))"],
    )
    return lines or ["none: the objective is affine"]


def _shortened(items: Sequence[Any], line: Callable[[Any], Line], most: int = 2 * _MOST_LISTED) -> list[Line]:
    return [*map(line, items[:most]), *([f"and {len(items) - most} more"] if len(items) > most else [])]


def _composite(part: NonlinearPiece | Coupling, labels: Labeller) -> list[str | Twofold]:
    return labels.stacked([*part.atoms, *(constraint for constraint, _ in getattr(part, "sets", ()))])


def _nonlinear_term(
    name: Twofold, jacobian: Twofold, part: NonlinearPiece | Coupling, size: int, labels: Labeller
) -> list[Line]:
    shape = f"{part.term.function.size:,} × {size:,}, {part.term.inner.storage}"
    return [
        [name, ": ", *_composite(part, labels)],
        ["  its argument is nonlinear, and ", jacobian, f" is the Jacobian: {shape}"],
    ]


def _describe(operator: Operator) -> str:
    if isinstance(operator, Selection):
        return (
            "the identity"
            if operator.identity
            else "diagonal"
            if operator.diagonal
            else f"a selection of {operator.shape[0]:,} entries"
        )
    traits = [
        "on the workers"
        if operator.remote
        else "matrix-free"
        if not operator.explicit
        else "sparse"
        if operator.sparse
        else "dense"
    ]
    if not operator.remote and operator.shape[0] > 1 and operator.row_gram == 1:
        traits.append("orthogonal" if operator.shape[0] == operator.shape[1] else "orthonormal rows")
    if operator.spectrum is not None:
        traits.append("diagonal in a known basis")
    return f"{operator.shape[0]:,} × {operator.shape[1]:,}, {', '.join(traits)}"


def _canonical_form(program: Program, compiled: Compiled, labels: Labeller) -> list[Line]:
    canonical, assembly = compiled.canonical, compiled.assembly
    unknowns: list[str | Twofold] = [stated("x"), f" has {canonical.size:,} entries: "]
    for number, variable in enumerate(program.model.variables[:_MOST_LISTED]):
        unknowns += [", " * bool(number), labels.node(variable), f" of shape {variable.shape}"]
    lines: list[Line] = [[_FORM], unknowns]
    if program.sign < 0:
        lines.append("The objective is negated, so that it is minimised.")
    for symbol, letter, pieces in (
        ("ψ", "A", compiled.smooth),
        ("g", "", assembly.members),
        ("h", "W", assembly.coupled),
    ):
        for number, piece in enumerate(pieces[:_MOST_LISTED], 1):
            lines.append([numbered(symbol, number if letter else ""), ": ", *labels.piece(piece)])
            if letter:
                lines.append(["  ", numbered(letter, number), f" is {_describe(piece.operator)}"])
    for number, loss in enumerate(compiled.nonlinear[:_MOST_LISTED], len(compiled.smooth) + 1):
        lines += _nonlinear_term(numbered("ψ", number), numbered("A", number), loss, canonical.size, labels)
    for number, part in enumerate(compiled.couplings[:_MOST_LISTED], len(assembly.coupled) + 1):
        lines += _nonlinear_term(numbered("h", number), numbered("W", number), part, canonical.size, labels)
    linear = [node for node in program.model.objective.summands if node._varies and not node._nonaffine]
    lines += _shortened(linear, lambda node: [stated("cᵀx"), ": ", labels.term(node)], _MOST_LISTED)
    lines.append("The model is convex." if canonical.convex else "The model is not known to be convex.")
    return lines


def _formulas(function: Any, source: Node) -> Formulas:
    """Those of the function that runs, which a rule may have put in the place of the atom's own."""
    while not function.formulas.value and hasattr(function, "inner"):
        function = function.inner
    own = getattr(source.kind, "formulas", None) if isinstance(source, Atom) else None
    return function.formulas if function.formulas.value or own is None else own


def _value(formulas: Formulas) -> str | Twofold:
    return Twofold(formulas.value, formulas.latex) if formulas.latex else stated(formulas.value)


def _derivatives(number: int, formulas: Formulas, source: Node, labels: Labeller) -> list[Line]:
    weight = 1 if formulas is _SHIFT else labels.weight(source)
    value = f"{weight:g} times " * (weight != 1), _value(formulas) or labels.node(source)
    return [
        ["  ", numbered("ψ", number), " is ", *value],
        ["    ", stated("∇"), ": ", stated(formulas.gradient, "from its own code")],
        [
            "    ",
            stated("∇²"),
            ": ",
            stated(formulas.hessian, "from its own code, or by differences of the gradient"),
        ],
    ]


def _prox(piece: Piece, labels: Labeller) -> list[Line]:
    formulas = _formulas(piece.function, piece.sources[0][0])
    return [
        ["  ", *labels.piece(piece), *([", as ", _value(formulas)] if formulas.value else [])],
        ["    prox: ", stated(formulas.prox, "from its own code")],
        ["    conjugate: ", stated(formulas.conjugate, "found by proximal steps")],
    ]


def _routines(compiled: Compiled, labels: Labeller) -> list[Line]:
    lines: list[Line] = [[_GRADIENT], [_HESSIAN], *([_CURVED] if compiled.nonlinear else [])]
    penalties = compiled.assembly.members + compiled.assembly.coupled
    for number, piece in enumerate(compiled.smooth[:_MOST_LISTED], 1):
        source = piece.sources[0][0]
        formulas = _SHIFT if piece.part else _formulas(piece.function, source)
        lines += _derivatives(number, formulas, source, labels)
    for number, (term, atoms) in enumerate(compiled.nonlinear[:_MOST_LISTED], len(compiled.smooth) + 1):
        formulas = _formulas(term.function, atoms[0])
        lines += _derivatives(number, formulas, atoms[0], labels)
    lines.append(
        "prox (with step t) and conjugate, of each term without its weight:"
        if penalties
        else "prox and conjugate: g is zero, so they are v and the indicator of {0}"
    )
    lines += [line for piece in penalties[:_MOST_LISTED] for line in _prox(piece, labels)]
    applied = [rule.name for rule in compiled.assembly.rules]
    for name, (prox, conjugate) in _CALCULUS.items():
        if any(rule.startswith(name) for rule in applied):
            lines += [
                f"  by the {name} rule",
                ["    prox: ", stated(prox)],
                ["    conjugate: ", stated(conjugate)],
            ]
    return lines


def _plan(program: Program, textbook: Compiled, backend: Backend, labels: Labeller) -> list[Line]:
    blocks = program.bound_blocks(textbook=not backend.tuned)
    plans = [
        block.planner(bound.canonical, backend) for block, bound in zip(program.blocks, blocks, strict=True)
    ]
    lines: list[Line] = []
    if len(blocks) > 1:
        lines.append(f"The model falls into {len(blocks)} independent blocks, which are solved apart.")
    for plan in dict.fromkeys(plans):
        lines += plan.lines()
    if backend.tuned and any(rule.name == "added quadratic" for rule in textbook.assembly.rules):
        lines.append("The added quadratic is kept on the diagonal of G, which gives the same subproblem.")
    said = {_gist(rule) for rule in textbook.assembly.rules}
    departures = [rule for block in blocks for rule in block.assembly.rules if rule.name in _DEPARTURES]
    pieces = [piece for block in blocks for piece in block.assembly.members + block.assembly.coupled]
    departures = [rule for rule in departures if _gist(rule) not in said]
    for rule in departures[:_MOST_LISTED]:
        lines.append(["Instead, ", *_sentence(rule, labels)])
        running = next((piece for piece in pieces if piece.sources[0][0] is rule.piece.sources[0][0]), None)
        lines += _prox(running, labels)[:2] if running and rule.name == "concave part" else []
    return lines + [f"and {len(departures) - _MOST_LISTED} more"] * (len(departures) > _MOST_LISTED)


def _gist(rule: Rule) -> tuple[str, ...]:
    return rule.name, rule.piece.label, rule.outcome


def _sentence(rule: Rule, labels: Labeller) -> list[str | Twofold]:
    return [f"{rule.name}: ", *labels.piece(rule.piece), f" {rule.outcome}"]
