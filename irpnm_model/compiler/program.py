"""A stated model and its compiled forms, on which solves, studies and reports all rest."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from irpnm_atoms.errors import ModelError
from irpnm_backends.form.canonical import Canonical
from irpnm_model.compiler.alignment import Alignment
from irpnm_model.compiler.blocks import independent_blocks, whole
from irpnm_model.compiler.compilation import Compilation, Compiled
from irpnm_model.compiler.copies import Copies
from irpnm_model.compiler.lowering import Layout, Values, parameter_values
from irpnm_model.compiler.model import Model, find_leaves
from irpnm_model.compiler.reading.facts import presumed
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.expression import Expression
from irpnm_model.language.leaves import Parameter, Variable
from irpnm_model.language.node import brief

Overrides = Mapping[Parameter, Any]


class Program:
    """Minimise sign·objective. Each form is compiled on first use, and none is pickled."""

    def __init__(self, objective: Expression, constraints: tuple[Constraint, ...], sign: float) -> None:
        self.objective, self.constraints, self.sign = objective, constraints, sign

    def __reduce__(self) -> Any:
        return Program, (self.objective, self.constraints, self.sign)

    @cached_property
    def _leaves(self) -> tuple[list[Variable], list[Parameter]]:
        return find_leaves(self.objective, self.constraints)

    @property
    def variables(self) -> list[Variable]:
        return self._leaves[0]

    @property
    def parameters(self) -> list[Parameter]:
        return self._leaves[1]

    @cached_property
    def model(self) -> Model:
        return Model(self.objective if self.sign > 0 else -self.objective, self.constraints, self.variables)

    @cached_property
    def whole(self) -> Compilation:
        return whole(self.model)

    @cached_property
    def blocks(self) -> list[Compilation]:
        return independent_blocks(self.model) or [self.whole]

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.model.variables)

    def values(self, overrides: Overrides | None = None) -> Values:
        values = parameter_values(self.parameters, overrides or {})
        if self.parameters:
            self.copies.require_one_value({parameter.id for parameter in overrides or ()})
        self.alignment.check(self.parameters, overrides or {})
        broken = overrides and self.model.broken_premise(lambda parameter: values[parameter.id])
        if broken:
            raise ModelError(
                f"How this model is read rests on the sign or range of {brief(broken.nodes[0])}, which these "
                "values change. Set the parameter's value, and solve again."
            )
        return values

    def current(self) -> Program:
        """This program, or a fresh one if the parameters have left the ranges for which it was read."""
        outdated = "model" in vars(self) and self.model.broken_premise(presumed)
        return Program(self.objective, self.constraints, self.sign) if outdated else self

    def check_start(self, overrides: Overrides, x0: Any) -> None:
        if x0 is not None:
            starts = x0 if isinstance(x0, Mapping) else dict.fromkeys(self.variables[:1], x0)
            self.alignment.check(self.parameters, {**overrides, **starts})

    @cached_property
    def copies(self) -> Copies:
        return Copies([self.objective, *self.constraints])

    @cached_property
    def alignment(self) -> Alignment:
        bounds = [bound for variable in self.variables for bound in variable._bounds()]
        return Alignment([self.objective, *self.constraints, *bounds])

    def compiled(self, textbook: bool, overrides: Overrides | None = None) -> Compiled:
        return self.whole.bind(self.values(overrides), textbook)

    def bound_blocks(self, textbook: bool) -> list[Compiled]:
        values = self.values()
        return [block.bind(values, textbook) for block in self.blocks]

    def canonical(self, overrides: Overrides | None = None) -> Canonical:
        return self.compiled(False, overrides).canonical
