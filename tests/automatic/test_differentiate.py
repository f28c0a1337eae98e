import jax
import numpy as np
import pytest

import jaxdiff as jd

from ..helpers import assert_close

pytestmark = pytest.mark.xdist_group("differentiate")


@pytest.mark.parametrize("x64", [True, False])
def test_data_without_noise_are_not_smoothed(noisy, x64):
    t = noisy[1]
    with jax.enable_x64(x64):
        parabola, sine = jd.differentiate(t**2, t), jd.differentiate(np.sin(5 * t), t)
    assert parabola.ok and sine.ok and np.isfinite([parabola.std, sine.std]).all()
    assert_close(parabola.derivative, 2 * t, 1e-10 if x64 else 1e-4)
    assert_close(sine.derivative, 5 * np.cos(5 * t), 1e-3)


def test_each_series_gets_its_own_order_and_cutoff(noisy, rng):
    t = noisy[1]
    walk = np.cumsum(np.cumsum(rng.normal(size=60) ** 3))
    y = np.stack([walk, np.sin(9 * t), np.sin(t)], 1) + 1e-3 * rng.normal(size=(60, 3))
    method = jd.differentiate(y, t).method
    assert isinstance(method, jd.Mixture)
    rough, fast, slow = (
        jax.tree.map(lambda x, k=k: x[k], method).best() for k in range(3)
    )
    assert rough.order < fast.order and slow.cutoff < fast.cutoff / 3


def test_its_error_is_near_the_best_that_any_setting_gives(noisy, rng):
    t = noisy[1]
    ratios, covered = [], []
    for rate in rng.uniform(2, 8, 12):
        y, truth = (
            np.sin(rate * t) + 0.05 * rng.normal(size=60),
            rate * np.cos(rate * t),
        )
        est = jd.differentiate(y, t)
        fits = (jd.RTS(2, cutoff=c)(y, t) for c in np.geomspace(0.3, 6, 25))
        best = min(jd.metrics.rmse(fit.derivative, truth) for fit in fits)
        ratios.append(jd.metrics.rmse(est.derivative, truth) / best)
        covered.append(abs(est.derivative - truth) < 1.96 * est.std)
    assert np.exp(np.log(ratios).mean()) < 1.25 and np.mean(covered) > 0.9


def test_the_third_derivative_is_the_last(noisy):
    t = noisy[1]
    est = jd.differentiate(t**3, t, deriv=3)
    assert_close(est.derivative, 6, 1e-6)
    assert [candidate.order for candidate in est.method.candidates] == [3, 4]
    with pytest.raises(ValueError, match="deriv must be from 0 to 3"):
        jd.differentiate(t, t, deriv=4)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6])
def test_few_observed_samples_are_enough_for_a_line(noisy, count):
    t = noisy[1]
    est = jd.differentiate(np.where(np.arange(60) < count, 3 * t, np.nan), t)
    assert est.ok
    assert_close(est.derivative, 3, 1e-6)


def test_the_shortest_series_has_two_samples():
    assert_close(jd.differentiate([1, 4]).derivative, 3)
