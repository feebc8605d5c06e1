import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def regression(rng):
    """A tall design, and the noisy responses of a sparse model."""
    A = rng.standard_normal((40, 8))
    return A, A @ np.array([3, -2, 0, 0, 1.5, 0, 0, 0]) + 0.1 * rng.standard_normal(40)
