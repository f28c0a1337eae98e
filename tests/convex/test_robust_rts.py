import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import jaxdiff as jd

from ..helpers import assert_close, central_difference, inner
from .reference import huber, minimum, sample_loss

pytestmark = pytest.mark.xdist_group("RobustRTS")


@pytest.mark.parametrize(("own", "process"), [(2, None), (0, None), (1, 0.5), (0, 0)])
def test_the_objective_is_clarabels(noisy, rng, own, process):
    (y, t), weights, noise = noisy, rng.uniform(0.5, 2, 60), 0.05
    y[[0, 30, 31]] += 3, -2, 5
    y[45] = np.nan
    method = jd.RobustRTS(1, cutoff=1.5, huber=own, process_huber=process, noise=noise)
    est = method(y, t, weights=weights)

    x, v, h = cp.Variable(60), cp.Variable(60), np.diff(t)
    spacing = np.exp(np.log(np.diff(t[~np.isnan(y)])).mean())
    q = noise**2 * spacing * (2 * np.pi * 1.5) ** 4
    # The change in slope and the trapezoid's error are independent.
    trapezoid = cp.diff(x) - cp.multiply(h / 2, v[1:] + v[:-1])
    steps = cp.hstack([cp.diff(v) / np.sqrt(q * h), trapezoid / np.sqrt(q * h**3 / 12)])
    objective = sample_loss(x, y, weights, own, noise) + huber(steps, process)
    best = minimum(objective)
    x.value, v.value = np.asarray(est.value), np.asarray(est.derivative)
    assert est.ok and objective.value / best - 1 < 1e-6


def test_with_a_wide_threshold_it_is_scipys_smoothing_spline(noisy):
    y, t = noisy
    est = jd.RobustRTS(1, cutoff=2, huber=100)(y, t)
    lam = 1 / (np.exp(np.log(np.diff(t)).mean()) * (4 * np.pi) ** 4)
    assert_close(est.derivative, make_smoothing_spline(t, y, lam=lam)(t, 1), 1e-7)
    assert_close(est.weights, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_outliers_size_does_not_matter_and_the_weights_show_it(noisy, dtype):
    y, t = noisy
    wild = np.isin(np.arange(60), [1, 25, 40])
    method = jd.RobustRTS(1, cutoff=2)
    near, *far = (method(dtype(y + size * wild), t) for size in (10, 1e9, 1e20))
    for est in far:
        assert est.ok and np.array_equal(est.weights < 0.1, wild)
        assert_close((est.derivative, est.std), (near.derivative, near.std), 2e-2)


def test_an_outlier_on_whose_scale_the_rest_underflows_is_like_any_other(noisy):
    near, far = (
        jd.RobustRTS(1, cutoff=2)(
            np.float32(np.where(np.arange(60) == 9, x, noisy[0] / 100)), noisy[1]
        )
        for x in (10, 1e37)
    )
    assert far.ok
    assert_close(far.derivative, near.derivative, 2e-2)


def test_a_tall_feature_that_the_fit_follows_is_kept_whole(noisy, rng):
    t = noisy[1]
    y = 1e9 * np.exp(-(((t - 1) / 0.05) ** 2)) + rng.normal(size=60)
    est = jd.RobustRTS(1, cutoff=1e4, noise=1.0)(y, t, weights=np.ones(60))
    assert_close(est.value, y, 1e-6)


@pytest.mark.slow
def test_gradients_with_a_kinked_process_agree_with_differences(noisy, rng):
    point = jd.RobustRTS(1, cutoff=1.5, process_huber=0.5), *noisy
    direction = jax.tree.map(lambda x: 1e-2 * rng.normal(size=x.shape), point)
    score = jax.jit(jax.value_and_grad(lambda x: (x[0](*x[1:]).derivative ** 2).sum()))
    expected = central_difference(lambda x: score(x)[0], point, direction, 1e-4)
    assert_close(inner(score(point)[1], direction), expected, 1e-4)


@pytest.mark.slow
def test_wild_samples_leave_no_trace_after_tuning(rng):
    t = np.arange(400) * 0.01
    y, truth = np.sin(3 * t) + 0.1 * rng.normal(size=400), 3 * np.cos(3 * t)
    spiked = y + np.isin(np.arange(400), [30, 170, 171, 333]) * 50

    def error(y):
        fit = jd.tune(jd.RobustRTS(1, cutoff=9), y, t, fixed="huber")
        return np.abs(fit.method(y, t).derivative - truth)

    assert error(spiked).max() < 1.3 * error(y).max()
    assert error(spiked).mean() < 1.15 * error(y).mean()
