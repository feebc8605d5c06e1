"""NIST's nonlinear regressions (Statistical Reference Datasets): a reader for their files and formulas."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_NAMES = {"exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos, "arctan": np.arctan, "pi": np.pi}


class Regression(NamedTuple):
    """`residuals` takes arrays and expressions alike."""

    name: str
    residuals: Callable[[Any], Any]
    starts: np.ndarray
    certified: np.ndarray


def read(path: Path) -> Regression:
    text = path.read_text()
    table = np.array(
        [row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)], dtype=float
    )
    header, *rows = text.rpartition("Data:")[2].strip().splitlines()
    columns = dict(zip(header.split(), np.loadtxt(rows, ndmin=2).T, strict=True))
    equation = re.search(r"^\s*((?:log\[y\]|y)\s*=.*?)\+\s*e\s*$", text.partition("Model:")[2], re.M | re.S)
    observed, fitted = " ".join(equation[1].split()).translate(str.maketrans("[]", "()")).split("=")
    formula = compile(re.sub(r"b(\d+)", lambda b: f"b[{int(b[1]) - 1}]", fitted).strip(), path.name, "eval")
    names = {"__builtins__": {}} | _NAMES | columns
    y = eval(observed, names)
    return Regression(path.stem, lambda b: eval(formula, names, {"b": b}) - y, table[:, :2].T, table[:, 2])
