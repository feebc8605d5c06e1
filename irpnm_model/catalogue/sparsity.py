"""The penalties that are not weakly convex. A model with one of them is `stationary` at best."""

from typing import Any

from irpnm_atoms.penalties.capped_l1 import CappedL1
from irpnm_atoms.penalties.lq import Lq
from irpnm_atoms.penalties.norm0 import Norm0
from irpnm_atoms.penalties.rank import Rank
from irpnm_model.language.terms import Atom, atom

__all__ = ["capped_l1", "lq", "norm0", "rank"]


def norm0(u: Any, weights: Any = None) -> Atom:
    """Σ wᵢ[uᵢ ≠ 0], the number of nonzeros. It may be bounded, as in `norm0(x) <= k`."""
    return atom("norm0", Norm0, u, weights=weights)


def rank(X: Any) -> Atom:
    """The number of nonzero singular values of a matrix. It may be bounded, as in `rank(X) <= r`."""
    return atom("rank", Rank, X)


def lq(u: Any, q: Any, weights: Any = None) -> Atom:
    """Σ wᵢ|uᵢ|^q, for 0 < q < 1."""
    return atom("lq", Lq, u, q=q, weights=weights)


def capped_l1(u: Any, c: Any, weights: Any = None) -> Atom:
    """Σ wᵢ min(|uᵢ|, c), for c > 0."""
    return atom("capped_l1", CappedL1, u, c=c, weights=weights)
