"""Linear and quadratic programmes with known answers: stating them, and judging what a solver returns."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import irpnm_model as im

TOLERANCE = 1e-5


@dataclass(frozen=True)
class Known:
    """Minimise xᵀPx/2 + qᵀx + r subject to low ≤ Ax ≤ high and least ≤ x ≤ most."""

    P: Any
    q: Any
    r: float
    A: Any
    low: Any
    high: Any
    least: Any
    most: Any
    status: str
    optimum: float = np.nan

    @classmethod
    def read(cls, path: Path) -> Known:
        """An .npz with CSR parts `P_data`, `P_indices`, `P_indptr`, `P_shape`, the same for `A`, and `q`,
        `r`, `l`, `u`, `kind` and `optimum`. The last n rows of A are the identity, and hold the bounds."""
        data = np.load(path)
        P, A = (
            sp.csr_array(
                tuple(data[f"{name}_{part}"] for part in ("data", "indices", "indptr")),
                shape=data[f"{name}_shape"],
            )
            for name in "PA"
        )
        m, low, high = A.shape[0] - A.shape[1], data["l"], data["u"]
        status = "infeasible" if data["kind"] == "infeasible" else "optimal"
        rows = A[:m], low[:m], high[:m], low[m:], high[m:]
        return cls(P, data["q"], float(data["r"]), *rows, status, float(data["optimum"]))

    def stated(self, library: Any = im) -> tuple[Any, Any, list[Any]]:
        """The variable, objective and constraints as a user would write them, here or in CVXPY."""
        x = library.Variable(self.q.size, bounds=[self.least, self.most])
        objective = self.q @ x + self.r
        if abs(self.P).sum():
            objective += library.quad_form(x, self.P if library is im else library.psd_wrap(self.P)) / 2
        equal = self.low == self.high
        above, below = np.isfinite(self.low) & ~equal, np.isfinite(self.high) & ~equal
        constraints = [self.A[equal] @ x == self.high[equal]] if equal.any() else []
        constraints += [self.A[below] @ x <= self.high[below]] if below.any() else []
        constraints += [self.A[above] @ x >= self.low[above]] if above.any() else []
        return x, objective, constraints

    def feasible(self, x: Any) -> bool:
        pairs = (self.A @ x, abs(self.A) @ abs(x), self.low, self.high), (x, abs(x), self.least, self.most)
        return all(
            np.all(np.maximum(low - z, z - high) <= TOLERANCE * np.maximum(1.0, size))
            for z, size, low, high in pairs
        )

    def judge(self, status: str, x: Any) -> str:
        """`right`, `false` or `unfinished`."""
        if status not in ("optimal", "stationary", "infeasible", "unbounded"):
            return "unfinished"
        if status.replace("stationary", "optimal") != self.status:
            return "false"
        if status == "infeasible":
            return "right"
        error = abs(x @ (self.P @ x) / 2 + self.q @ x + self.r - self.optimum)
        close = status == "unbounded" or error <= TOLERANCE * max(1.0, abs(self.optimum))
        return "right" if close and self.feasible(x) else "false"
