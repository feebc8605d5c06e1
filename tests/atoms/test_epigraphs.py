"""Projections on epigraphs, against their optimality conditions and finite differences."""

import numpy as np
import pytest

from irpnm_atoms.epigraphs.entrywise import EntrywiseEpigraph
from irpnm_atoms.epigraphs.norms import NormCones
from irpnm_atoms.epigraphs.whole import Epigraph
from irpnm_atoms.penalties.largest import Largest
from irpnm_atoms.penalties.norm1 import Norm1
from irpnm_atoms.penalties.nuclear_norm import NuclearNorm
from irpnm_atoms.smooth.entropy import Entropy
from irpnm_atoms.smooth.huber import Huber
from irpnm_atoms.smooth.log_barrier import LogBarrier
from irpnm_atoms.smooth.log_det import NegativeLogDet
from irpnm_atoms.smooth.log_sum_exp import LogSumExp
from irpnm_atoms.smooth.logistic import Logistic
from irpnm_atoms.smooth.poisson import Poisson
from irpnm_atoms.smooth.power import AbsolutePower, HalfLinePower, PositivePower
from irpnm_atoms.smooth.sum_squares import SumSquares

LOSSES = [SumSquares(4), Poisson(4, 0.0), LogBarrier(4), Logistic(4), Entropy(4), Huber(4, 0.5)]
LOSSES += [AbsolutePower(4, 1.5), PositivePower(4, 3.0), *(HalfLinePower(4, p) for p in (-1.0, 0.5, 1.5))]
WHOLE = [Norm1(4), Largest(4), NuclearNorm.build((2, 2)), NegativeLogDet(2), LogSumExp.build((2, 2)), *LOSSES]
LABELS = np.array([0, 1, 0, 1, 0])


def norm_excess(p):
    return lambda x: max(np.linalg.norm(x[:5][k == LABELS], p) - x[5 + k] for k in (0, 1))


SETS = [(Epigraph(f), lambda x, f=f: f.value(x[:-1]) - x[-1]) for f in WHOLE]
SETS += [(EntrywiseEpigraph(f), lambda x, f=f: np.max(f.entry_values(x[::2]) - x[1::2])) for f in LOSSES]
SETS += [(NormCones.after(LABELS, p), norm_excess(p)) for p in (1.3, 2.0, 5.0)]


@pytest.mark.parametrize(("epigraph", "excess"), SETS)
def test_projection(epigraph, excess):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(6, epigraph.size)) * np.array([0.01, 0.5, 1, 1, 3, 30])[:, None]
    feet = np.array([epigraph.prox(v, 1.0) for v in points])
    for v, x in zip(points, feet, strict=True):
        assert excess(x) <= 1e-9 * np.abs(v).max()
        # No other point of the set lies beyond the plane that touches it at x.
        assert ((feet - x) @ (v - x)).max() <= 1e-9 * (v @ v)
        np.testing.assert_allclose(epigraph.prox((v + x) / 2, 1.0), x, atol=1e-9 * np.abs(v).max())
    for v in points[1:5]:
        d = rng.normal(size=v.size)
        change = (epigraph.prox(v + 1e-6 * d, 1.0) - epigraph.prox(v - 1e-6 * d, 1.0)) / 2e-6
        np.testing.assert_allclose(epigraph.jacobian(v, 1.0).apply(d), change, atol=1e-5)
