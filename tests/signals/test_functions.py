"""Atoms of complex arguments keep the contract of every smooth function and penalty."""

import numpy as np
import pytest

import irpnm_model as im
from irpnm_atoms.contract.penalty import check_penalty
from irpnm_atoms.contract.smooth import check_smooth
from irpnm_atoms.smooth.base import Smooth

WEIGHTS = np.array([1, 0.5, 0, 2, 1, 3.0])
TERMS = {
    "studentt": lambda z: im.studentt(z, 0.5, WEIGHTS),
    "huber": lambda z: im.huber(z, WEIGHTS + 0.2),
    "sum_squares": lambda z: im.sum_squares(z, WEIGHTS),
    "tukey": im.tukey,
    "formula": lambda z: im.smooth_atom(lambda u: u**2 / (1 + u**2) + u**4)(z),
    "norm1": lambda z: im.norm1(z, WEIGHTS),
    "norm_inf": im.norm_inf,
    "slope": lambda z: im.slope(z, WEIGHTS),
    "scad": lambda z: im.scad(z, 0.5),
    "lq": lambda z: im.lq(z, 0.5),
    "group_norm": lambda z: im.group_norm(z, [0, 1, 0, 2, 2, 2], [1, 2, 3]),
    "tv": im.tv,
    "nuclear_norm": lambda z: im.nuclear_norm(z.reshape(2, 3)),
}


@pytest.mark.parametrize("name", TERMS)
def test_contract(name):
    function = TERMS[name](im.Variable(6, complex=True)).function()
    findings = (check_smooth if isinstance(function, Smooth) else check_penalty)(function)
    assert not [str(finding) for finding in findings if not finding.ok]


@pytest.mark.parametrize("name", sorted(set(TERMS) - {"tv", "nuclear_norm"}))
def test_the_value_is_that_of_the_moduli(name):
    z = np.random.default_rng(0).standard_normal(12).view(complex)
    assert TERMS[name](z).value == pytest.approx(TERMS[name](np.abs(z)).value)
