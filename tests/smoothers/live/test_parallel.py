"""The form that accelerators get, run on the CPU, against one reading at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from benchmarks.depth import dependent_steps

from ...helpers import assert_close, central_difference, on_accelerator, results

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("Tracker in blocks")]
N = 2400


@pytest.fixture
def awkward(rng):
    """Repeats and gaps at the ends of blocks, a new rate, and noise that falls."""
    steps = rng.uniform(0.5, 1.5, N) * np.repeat([1, 0.2], [2000, N - 2000])
    steps[[64, 71, 72, 128, 191]], steps[[255, 320]] = 0, 3e3
    noise = np.repeat([0.3, 0.003], [1500, N - 1500]) * rng.normal(size=N)
    y = 1000 + np.sin(np.cumsum(np.minimum(steps, 2)) / 30) + noise
    y[:70] = y[500:700] = np.nan
    return y, np.cumsum(steps), rng.uniform(1, 3, N)


def stepped(tracker, y, t, weights):
    def step(state, x):
        return tracker.step(state, x[0], x[1], weight=x[2])

    readings = y, np.diff(t, prepend=0), weights
    found = jax.lax.scan(step, tracker.start(), readings)[1]
    return tuple(x[tracker.lag :] for x in results(found))


@pytest.mark.parametrize(("order", "lag"), [(2, 0), (1, 3)])
def test_it_gives_what_stepping_gives(order, lag, awkward):
    y, t, weights = awkward
    for cutoff in 1e-6, 0.02, 5.0:
        tracker = jd.Tracker(order, cutoff=cutoff, lag=lag)
        est = on_accelerator(lambda x=tracker: x(y, t, weights=weights))
        for a, b in zip(results(est), stepped(tracker, *awkward), strict=True):
            np.testing.assert_allclose(a[: N - lag], b, 1e-6, 1e-9)


def test_float32_is_close_and_later_samples_change_no_digit(awkward):
    y, t, weights = awkward

    def job():
        est = jd.Tracker(cutoff=0.02)(y, t, weights=weights)
        return np.array(results(est))[:, 80:]

    expected = job()
    with jax.enable_x64(False):
        before = on_accelerator(job)
        y[1800:] *= -50
        after = on_accelerator(job)
    np.testing.assert_array_equal(before[:, :1720], after[:, :1720])
    assert np.all(abs(before[1] - expected[1]) < 0.01 * expected[2])
    np.testing.assert_allclose(before[2], expected[2], 0.01)


def test_complex_samples_have_a_gradient_in_cutoff_values_and_times(rng):
    y, t = rng.normal(size=(300, 2)) @ [1, 1j], np.cumsum(rng.uniform(1, 2, 300))
    y[200:] *= 0.01

    def score(x):
        scaled = y * x[1].astype(complex) + y**2 / 9
        est = jd.Tracker(1, cutoff=x[0])(scaled, t ** x[2])
        return jnp.sum(abs(est.derivative[3:]) ** 2 + est.std[3:])

    x, direction = np.array([0.05, 1.0, 1.0]), np.array([0.03, 1.0, 0.1])
    slope = on_accelerator(lambda: jax.jit(jax.grad(score))(x)) @ direction
    assert_close(slope, central_difference(score, x, direction), 1e-6)


def test_a_long_series_takes_few_dependent_steps():
    tracker = jd.Tracker(cutoff=0.1)
    assert (
        0 < dependent_steps(lambda y: tracker(y), np.zeros(65_536), rounds=10) <= 2000
    )
