import gc
import os
import re
from importlib.metadata import version

# Compiling is most of the suite's time, and optimised code would not repay it.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

import jax
import numpy as np
import pytest

import jaxdiff as jd

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000, 50, 100)


# Compiling every rule for every method takes too long for each edit. So by default the
# slowest rules run on one method for each kernel, and `pytest -m slow` runs the rest.
# Every method still meets jit, vmap and grad by default.
SLOW = re.compile(
    r"(smoother|setting)_rules.*(in_everything|tuning_improves|vmap_over|own_settings"
    r"|complex_input|of_a_batch|one_bad_series|spoiled_after|all_ways_to_mark"
    r"|float32_is_kept)"
    r".*[\[-](?!(RTS|Butterworth)\])\w+\]"
    r"|(test_adam|gradient_exports)\w*(.py::\w+)?\[(?!(RTS|Kalman|Fourier)\])"
    r"|second_derivatives\w*(.py::\w+)?\[(?!(RTS|Fourier)\])"
    r"|estimator_rules.*float32_is_kept\w*\[(?!Kalman\])"
    r"|smoothers_gather_nothing|orders_on_distorted_meshes"
    r"|test_partition.py::test_(it_is_scipys|its_gradient)"
    r"|it_takes_a_sharded_array\[(?!FiniteDifference\])"
    r"|test_examples.py::"
    r"|beside_bad_input\[Kalman-parallel"
    r"|test_docs.py::(test_a_page_runs|test_the_examples)\w*\[(?!README)"
)


def pytest_itemcollected(item):
    if SLOW.search(item.nodeid):
        item.add_marker("slow")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def noisy(rng):
    """An uneven, noisy sine. Tests keep this length, to share compiled code."""
    t = np.cumsum(rng.uniform(0.01, 0.05, 60))
    return np.sin(5 * t) + 0.05 * rng.normal(size=60), t


@pytest.fixture
def driven(rng):
    """A linear model, samples of which one and a half are missing, and inputs."""
    model = jd.LinearModel(
        A=[[1, 0.1], [-0.3, 0.9]],
        B=[0, 1],
        C=[[1, 0], [1, 1]],
        Q=[[0.02, 0.01], [0.01, 0.05]],
        R=[[0.1, -0.03], [-0.03, 0.2]],
        m0=[0.5, 0],
        P0=[[1, 0.2], [0.2, 0.5]],
    )
    y = np.sin(np.arange(30)[:, None] / 5 + [0, 1]) + 0.3 * rng.normal(size=(30, 2))
    y[4, 0] = y[9] = np.nan
    return model, y, 0.1 * rng.normal(size=(30, 1))


@pytest.fixture
def float32():
    """JAX as it comes, with 64-bit types off."""
    with jax.enable_x64(False):
        yield
