"""What the compiler made of a model: canonical form, rules, derived routines and plan."""

from __future__ import annotations

from collections.abc import Sequence

from irpnm_atoms.function import Formulas
from irpnm_atoms.maps.base import Operator
from irpnm_atoms.maps.explicit import Selection
from irpnm_backends.form.options import Backend
from irpnm_backends.form.request import Plan
from irpnm_backends.plan import describe
from irpnm_model.compiler.compilation import Compiled
from irpnm_model.compiler.pieces import Piece
from irpnm_model.compiler.program import Program
from irpnm_model.compiler.prox_rules import Rule
from irpnm_model.language.node import render
from irpnm_model.language.terms import Atom
from irpnm_model.reports.document import Document, Line

_MOST_LISTED = 12
_DEPARTURES = ("concave part", "loss by its prox", "multipliers")
_FORM = Line(
    "minimise  Σ ψⱼ(Aⱼx − bⱼ) + cᵀx + g(x) + Σ hᵢ(Wᵢx − cᵢ)",
    r"\min_x\ \sum_j \psi_j(A_j x - b_j) + c^\top x + g(x) + \sum_i h_i(W_i x - c_i)",
)
_GRADIENT = Line(
    "gradient: ∇f(x) = Σ Aⱼᵀ∇ψⱼ(uⱼ) + c, where uⱼ = Aⱼx − bⱼ",
    r"\text{gradient: } \nabla f(x) = \sum_j A_j^\top \nabla\psi_j(u_j) + c, \quad u_j = A_j x - b_j",
)
_HESSIAN = Line(
    "Hessian factorisation: G = Σ AⱼᵀDⱼAⱼ + μI, where Dⱼ is ∇²ψⱼ(uⱼ) shifted until Dⱼ ⪰ 0",
    r"\text{Hessian factorisation: } G = \sum_j A_j^\top D_j A_j + \mu I,\ D_j = [\nabla^2\psi_j(u_j)]_+",
)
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
    """Prints as text, and renders as LaTeX in a notebook."""


def explain(program: Program, backend: Backend) -> Explanation:
    compiled = program.compiled(textbook=True)
    rules = [_sentence(rule) for rule in compiled.assembly.rules]
    return Explanation(
        [
            ("Canonical form", _canonical_form(program, compiled)),
            ("Rules applied", _shortened(rules or ["none: the objective is affine"])),
            ("Derived routines", _routines(compiled)),
            ("Plan", _plan(program, compiled, backend)),
        ]
    )


def _shortened(lines: Sequence[Line | str], most: int = 2 * _MOST_LISTED) -> list[Line | str]:
    return [*lines[:most], *([f"and {len(lines) - most} more"] if len(lines) > most else [])]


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


def _canonical_form(program: Program, compiled: Compiled) -> list[Line | str]:
    canonical, assembly = compiled.canonical, compiled.assembly
    names = ", ".join(f"{v.name} of shape {v.shape}" for v in program.variables[:_MOST_LISTED])
    lines: list[Line | str] = [_FORM, f"x has {canonical.size:,} entries: {names}"]
    if program.sign < 0:
        lines.append("The objective is negated, so that it is minimised.")
    for symbol, letter, pieces in (
        ("ψ", "A", compiled.smooth),
        ("g", "", assembly.members),
        ("h", "W", assembly.coupled),
    ):
        for number, piece in enumerate(pieces[:_MOST_LISTED], 1):
            index = str(number) if letter else ""
            latex = (
                (r"\psi" if symbol == "ψ" else symbol)
                + f"_{{{index}}}: "
                + render([piece.sources[0][0]], latex=True)
            )
            lines.append(Line(f"{symbol}{index}: {piece.label}", latex))
            lines += [f"  {letter}{index} is {_describe(piece.operator)}"] if letter else []
    lines.append("The model is convex." if canonical.convex else "The model is not known to be convex.")
    return lines


def _formulas(piece: Piece) -> Formulas:
    source = piece.sources[0][0]
    stated = getattr(source.kind, "formulas", None) if isinstance(source, Atom) else None
    return stated or piece.function.formulas


def _routines(compiled: Compiled) -> list[Line | str]:
    lines: list[Line | str] = [_GRADIENT, _HESSIAN]
    penalties = compiled.assembly.members + compiled.assembly.coupled
    for number, piece in enumerate(compiled.smooth[:_MOST_LISTED], 1):
        formulas = Formulas("−(α/2)‖u‖²", gradient="−αu", hessian="−α") if piece.part else _formulas(piece)
        weight = "" if piece.part else "a negative weight times " if piece.negated else "a weight times "
        lines.append(f"  ψ{number} is {weight}{formulas.value or piece.label}")
        lines.append(f"    ∇: {formulas.gradient or 'from its own code'}")
        lines.append(f"    ∇²: {formulas.hessian or 'from its own code, or by differences of the gradient'}")
    lines.append(
        "prox (with step t) and conjugate:"
        + ("" if penalties else " g is zero, so they are v and the indicator of {0}")
    )
    for piece in penalties[:_MOST_LISTED]:
        formulas = _formulas(piece)
        lines.append(f"  {piece.label}")
        lines.append(f"    prox: {formulas.prox or 'from its own code'}")
        lines.append(f"    conjugate: {formulas.conjugate or 'found by proximal steps'}")
    applied = [rule.name for rule in compiled.assembly.rules]
    for name, (prox, conjugate) in _CALCULUS.items():
        if any(rule.startswith(name) for rule in applied):
            lines += [f"  by the {name} rule", f"    prox: {prox}", f"    conjugate: {conjugate}"]
    return lines


def _plan(program: Program, textbook: Compiled, backend: Backend) -> list[Line | str]:
    blocks = program.bound_blocks(textbook=not backend.tuned)
    plans: list[Plan] = [describe(block.canonical, backend) for block in blocks]
    lines: list[Line | str] = []
    if len(blocks) > 1:
        lines.append(f"The model falls into {len(blocks)} independent blocks, which are solved apart.")
    for plan in dict.fromkeys(plans):
        lines += [plan.name, *(f"  {reason}" for reason in plan.reasons)]
    if backend.tuned and any(rule.name == "added quadratic" for rule in textbook.assembly.rules):
        lines.append("The added quadratic is kept on the diagonal of G, which gives the same subproblem.")
    stated = {_sentence(rule) for rule in textbook.assembly.rules}
    departures = [rule for block in blocks for rule in block.assembly.rules if rule.name in _DEPARTURES]
    return lines + _shortened(
        [f"Instead, {_sentence(rule)}" for rule in departures if _sentence(rule) not in stated]
    )


def _sentence(rule: Rule) -> str:
    return f"{rule.name}: {rule.piece.label} {rule.outcome}"
