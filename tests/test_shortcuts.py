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
slow = pytest.mark.slow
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


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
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


@pytest.mark.parametrize(
    ("make", "settings", "deriv"),
    [
        (lambda x: jd.Butterworth(5, cutoff=x), [0.001, 0.02, 0.1, 0.4], 1),
        pytest.param(lambda x: jd.Butterworth(cutoff=x), [0.01], 2, marks=slow),
        pytest.param(lambda x: jd.KernelSmoothing(width=x), [1, 30, 60], 2, marks=slow),
        pytest.param(lambda x: jd.IteratedDifference(iterations=x), [9], 0, marks=slow),
    ],
)
def test_a_wide_batch_is_filtered_as_each_series_is(rng, make, settings, deriv):
    """Short kernels go by blocks and long ones by the FFT, with the same ends."""
    y = rng.normal(size=(500, 2111)).cumsum(1)
    for method in map(make, settings):
        found = method(y, axis=1, deriv=deriv)
        for k in 0, 499:
            alone = method(y[k], deriv=deriv)
            assert_close(found.value[k], alone.value, 1e-9)
            assert_close(found.derivative[k], alone.derivative, 1e-8)


@slow
def test_filtering_by_blocks_keeps_float32_and_works_under_jit(rng):
    y = 1000 + np.sin(np.arange(2100) / 40)[:, None] + rng.normal(0, 0.1, (2100, 500))
    y, method = y.astype("f"), jd.Butterworth(4, cutoff=0.02)
    expected = method(y[:, 7].astype(float)).derivative
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        method = jd.Butterworth(4, cutoff=0.02)
        both = method(y), jax.jit(lambda y: method(y))(y)
    for found in both:
        assert found.derivative.dtype == np.float32
        assert_close(np.asarray(found.derivative)[:, 7], expected, 2e-5)
    with pytest.raises(ValueError, match="half the sampling rate"):
        jd.Butterworth(4, cutoff=0.6)(y)


@pytest.mark.parametrize("axis", [0, pytest.param(1, marks=slow)])
def test_series_that_are_shared_among_threads_keep_their_own_results(rng, axis):
    y, t = rng.normal(size=(2, 2701, 101))
    y[rng.random(y.shape) < 0.05], y[9, 100], t = np.nan, np.inf, abs(t).cumsum(0)
    cutoffs = rng.uniform(0.01, 0.1, 101)
    turn = np.transpose if axis else np.asarray
    with jax.enable_x64(axis == 0):
        est = jd.RTS(1, cutoff=cutoffs)(turn(y), turn(t), axis=axis)
    assert np.argwhere(~np.asarray(est.ok)).tolist() == [[100]]
    assert est.std.dtype == ("f" if axis else "d")
    for k in 0, 16, 90, 99:
        alone = jd.RTS(1, cutoff=cutoffs[k])(y[:, k], t[:, k])
        for name in "derivative", "std":
            found = turn(np.asarray(getattr(est, name)))[:, k]
            assert_close(found, getattr(alone, name), 1e-4 if axis else 1e-9)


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
