"""Reading what the user chose: functions by name, their arguments, and plain settings."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from irpnm_atoms.errors import ModelError
from irpnm_model.catalogue import nonsmooth, smooth, sparsity, survival
from irpnm_model.custom.formulas import FormulaAtom
from irpnm_model.language.expression import Expression

Builder = Callable[..., Expression]
ATOMS: dict[str, Builder] = {
    name: getattr(module, name)
    for module in (smooth, nonsmooth, sparsity, survival)
    for name in module.__all__
}


def resolve(choice: Any, table: Mapping[str, Builder], kind: str) -> Builder:
    if callable(choice):
        return choice
    if not isinstance(choice, str) or choice not in table:
        raise ModelError(f"{kind} must be a function or one of {', '.join(sorted(table))}, not {choice!r}.")
    return table[choice]


def name_of(function: Builder) -> str:
    return getattr(function, "__name__", None) or getattr(function, "name", None) or repr(function)


def takes(function: Builder, name: str) -> bool:
    """Whether the function names this argument. Of a formula's constants, those count that need a value."""
    if isinstance(function, FormulaAtom) and name in (constants := function._signature.parameters):
        return constants[name].default is inspect.Parameter.empty
    return name in inspect.signature(function).parameters


def needs(function: Builder, name: str) -> bool:
    parameter = inspect.signature(function).parameters.get(name)
    return parameter is not None and parameter.default is parameter.empty


def accepts(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def read_constants(function: Builder, given: Any, kind: str, supplied: tuple[str, ...]) -> dict[str, Any]:
    """`given`, checked against the function's signature. The estimator supplies the other arguments."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{kind}_params must be a dict or None, not {given!r}.")
    constants = dict(given or {})
    try:
        inspect.signature(function).bind(None, **dict.fromkeys(supplied), **constants)
    except TypeError as error:
        raise ModelError(f"{kind}_params do not suit the {kind} {name_of(function)}: {error}.") from None
    return constants


def require_number(name: str, value: Any, holds: Callable[[Any], bool], expected: str) -> None:
    is_number = isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and not value.shape)
    if not (is_number and holds(value)):
        raise ModelError(f"{name} must be {expected}, not {value!r}.")


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
