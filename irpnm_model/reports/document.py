"""A report: titled sections that print as text, and as LaTeX in a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from irpnm_atoms.console import printable
from irpnm_model.language.node import plain

_WIDTH = 100


class Line(NamedTuple):
    """Text, and the same as a formula where it is one."""

    text: str
    latex: str = ""


class Document:
    def __init__(self, sections: Sequence[tuple[str, Sequence[Line | str]]]) -> None:
        self._sections = [
            (title, [Line(line) if isinstance(line, str) else line for line in lines])
            for title, lines in sections
        ]

    def __str__(self) -> str:
        written = []
        for title, lines in self._sections:
            written.append("\n".join([title, *(row for line in lines for row in _wrapped(line.text))]))
        return printable("\n\n".join(written))

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        rows = []
        for title, lines in self._sections:
            rows.append(plain(title, latex=True).replace(r"\text", r"\textbf"))
            for line in lines:
                texts = (
                    [line.latex] if line.latex else [plain(row, latex=True) for row in _wrapped(line.text)]
                )
                rows += [rf"\quad {text}" for text in texts]
        return r"$$\begin{array}{l} " + r" \\ ".join(rows) + r" \end{array}$$"


def _wrapped(text: str) -> list[str]:
    indent = " " * (2 + len(text) - len(text.lstrip()))
    return textwrap.wrap(
        text.lstrip(),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + "    ",
        break_on_hyphens=False,
    )


def listed(labels: Sequence[str], most: int = 4) -> str:
    shown = list(labels[:most]) + ([f"{len(labels) - most} more"] if len(labels) > most else [])
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
