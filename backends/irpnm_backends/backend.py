"""The interface between the driver and a solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from irpnm_atoms.arrays import Array
from irpnm_backends.canonical import Canonical, Point
from irpnm_backends.monitor import Monitor, Multipliers


class Plan(NamedTuple):
    """How a model will be solved, and why, in sentences for the user."""

    name: str
    reasons: tuple[str, ...]


@dataclass
class Start:
    """Where a solve begins: x lies in the domains of g and of every ψⱼ.

    `workspace` lives on between warm-started solves of one problem, for working sets, step sizes and
    factorisations. Parameters may have changed since: an operator is unchanged only if it is the same object.
    """

    x: Array
    multipliers: Multipliers | None = None
    workspace: dict[str, Any] = field(default_factory=dict)
    previous: Point | None = None  # where the last solve ended, if the data cannot have changed since


class Backend(ABC):
    """An immutable record of options that can solve the canonical form."""

    default_max_iter: ClassVar[int] = 1000

    @abstractmethod
    def plan(self, problem: Canonical) -> Plan:
        """Raise ModelError for a model that this backend cannot solve."""

    @abstractmethod
    def run(self, problem: Canonical, start: Start, monitor: Monitor) -> None:
        """Iterate until `monitor.record` returns True, or raise `Stop`."""

    @property
    def tuned(self) -> bool:
        """Whether the compiler may hand over an equivalent form that is faster than the paper's."""
        return True
