"""Dense positive semidefinite matrices that are known by a cheap square root."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from irpnm_atoms.arrays import Array, Explicit
from irpnm_atoms.memory import require_memory
from irpnm_atoms.symmetric import Symmetric


class Factored(Symmetric):
    """RᵀR, where R has `rank` rows and a product with it costs a few passes over the vector.

    Aᵀ·RᵀR·A is then the Gram matrix of R·A, and RᵀR itself is never needed.
    """

    rank: int

    @abstractmethod
    def root(self, columns: Explicit) -> Array:
        """R times a dense or sparse matrix, as a new dense one."""

    def matrix(self) -> Explicit:
        require_memory(3 * self.entries, f"A dense {self.size} × {self.size} matrix")
        root = self.root(np.eye(self.size))
        return root.T @ root
