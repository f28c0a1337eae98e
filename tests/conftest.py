import os

# Compiling is most of the suite's time, and optimised code would not repay it.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def noisy(rng):
    """An uneven, noisy sine. Tests keep this length, to share compiled code."""
    t = np.cumsum(rng.uniform(0.01, 0.05, 60))
    return np.sin(5 * t) + 0.05 * rng.normal(size=60), t


@pytest.fixture
def float32():
    """JAX as it comes, with 64-bit types off."""
    with jax.enable_x64(False):
        yield
