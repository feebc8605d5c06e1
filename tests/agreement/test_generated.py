"""A slice of benchmarks/agreement.py."""

import pytest

from benchmarks.agreement import compare
from benchmarks.nested_models import nested_model
from benchmarks.twin_models import public_models, random_model

PUBLIC = {" ".join(model.notes): model for model in list(public_models())[1::11]}


def assert_agrees(model):
    fault = compare(model)
    if fault is None:
        pytest.skip("Clarabel has no accurate answer")
    assert fault == ""


@pytest.mark.parametrize("seed", [*range(70), 131, 149, 249, 462, 474, 1195, 1698, 1944])
def test_random_convex_models(seed):
    assert_agrees(random_model(seed))


@pytest.mark.parametrize("seed", [*range(16), 100_297, 100_379, 100_585, 200_693, 200_717])
def test_nested_convex_models(seed):
    assert_agrees(nested_model(seed))


@pytest.mark.parametrize("name", PUBLIC)
def test_raw_public_data(name):
    assert_agrees(PUBLIC[name])
