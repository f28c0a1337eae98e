"""Large inputs that are even and complete take a quicker way to the same result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import make_smoothing_spline

import jaxdiff as jd

from .helpers import assert_close, central_difference, run_python

pytestmark = pytest.mark.xdist_group("shortcuts")
N = 8193
T = np.arange(N) * 0.1
# Exactly equal weights would take the shortcut too.
NEARLY_EQUAL = 1 + 1e-14 * (np.arange(N) == 5)


@pytest.fixture
def y(rng):
    return 50 + T / 300 + np.sin(T / 30 + 1) + 0.1 * rng.normal(size=N)


@pytest.mark.parametrize("cutoff", [0.0105, 0.1, 4.0])
def test_a_long_series_is_scipys_smoothing_spline(y, cutoff):
    """The first cutoff only just settles. There SciPy has few digits left."""
    spline = make_smoothing_spline(T, y, lam=1 / (0.1 * (2 * np.pi * cutoff) ** 4))
    assert_close(jd.RTS(1, cutoff=cutoff)(y, T).derivative, spline(T, 1), 2e-4)


@pytest.mark.parametrize("order", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_equal_weights_give_the_same_result_the_long_way(rng, y, order):
    for cutoff in np.exp(rng.uniform(np.log(0.005), np.log(50), 12)):
        method = jd.RTS(order, cutoff=cutoff)
        found, expected = method(y, T), method(y, T, weights=NEARLY_EQUAL)
        for name in ("value", "derivative", "std"):
            assert_close(getattr(found, name), getattr(expected, name), 1e-9)


def test_one_gap_or_one_late_sample_is_not_overlooked(y):
    method, late = jd.RTS(1, cutoff=0.5), T + 1e-4 * (np.arange(N) == 77)
    for samples in ((np.where(T[9] == T, np.nan, y), T), (y, late)):
        expected = method(*samples, weights=NEARLY_EQUAL)
        assert_close(method(*samples).derivative, expected.derivative, 1e-9)
    with pytest.raises(ValueError, match="y"):
        method(np.where(T[9] == T, np.inf, y), T)


def test_the_gradient_sees_a_change_that_makes_the_times_uneven(rng, y):
    def score(t):
        return jnp.sum(jd.RTS(1, cutoff=0.5)(y, t).derivative[:99] ** 2)

    direction = rng.normal(size=N) * (np.arange(N) < 99)
    slope = jax.jit(jax.grad(score))(T) @ direction
    assert_close(slope, central_difference(score, T, direction), 1e-4)


@pytest.mark.slow
def test_a_large_batch_is_scipys_filter(rng):
    y = rng.normal(size=(2100, 1000))
    found = jd.SavitzkyGolay(11, 3)(y, 0.1, axis=1).derivative
    assert_close(found, signal.savgol_filter(y, 11, 3, 1, 0.1))
    found = jd.Butterworth(4, cutoff=1.0)(y.T, 0.1).value.T
    expected = signal.sosfiltfilt(signal.butter(4, 0.2, output="sos"), y)
    assert_close(found[:, 300:-300], expected[:, 300:-300])


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_it_compiles_for_batches_constants_and_unused_results(devices):
    """A mistake in a hint to the compiler aborts the process."""
    script = """
import jax, numpy as np, jaxdiff as jd
mesh = jax.sharding.Mesh(np.array(jax.devices()), "series")
layout = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(None, "series"))
y, method = np.arange(8200, dtype="f")[:, None] * np.ones(4, "f"), jd.RTS(1, cutoff=0.1)
for found in (
    method(jax.device_put(y, layout)).derivative,
    jax.jit(lambda: method(y[:, 0]).derivative)(),
    jax.vmap(lambda y: method(y).derivative, 1)(y),
):
    print(abs(found - 1).max())
print(jax.jit(lambda y: method(y).std)(y[:, 0]).max())
"""
    errors = run_python("-c", script, devices=devices, optimised=True).split()
    assert len(errors) == 4 and max(map(float, errors)) < 0.01
