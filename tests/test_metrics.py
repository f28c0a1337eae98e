import jax
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize_scalar
from scipy.special import huber
from scipy.stats import median_abs_deviation, pearsonr

from jaxdiff import metrics

from .helpers import assert_close, central_difference


def test_rmse_is_per_series_and_skips_unknown_truth(rng):
    estimate, truth = rng.normal(size=(2, 3, 20))
    truth[1, 4] = np.nan
    expected = np.sqrt(np.nanmean((estimate - truth) ** 2, 1))
    assert_close(metrics.rmse(estimate, truth, axis=1), expected)
    assert np.isnan(metrics.rmse([1, np.nan], [1, 2]))


def test_rmse_neither_wraps_nor_underflows_and_has_a_gradient_at_zero():
    assert metrics.rmse(np.int8([100]), np.int8([-100])) == 200
    assert_close(metrics.rmse(np.float32([3e-30]), np.float32([0])), 3e-30, 1e-6)
    assert not jax.grad(metrics.rmse)(np.ones(3), np.ones(3)).any()


def test_error_correlation_is_pearsons_squared(rng):
    estimate, truth = rng.normal(size=(2, 20))
    expected = pearsonr(estimate - truth, truth)[0] ** 2
    assert_close(metrics.error_correlation(estimate, truth), expected)
    assert_close(metrics.error_correlation(truth / 2, truth), 1)
    assert metrics.error_correlation(truth, truth) == 0


def test_total_variation_is_per_sample():
    assert metrics.total_variation([0, 3, 1, 4]) == 2


@pytest.mark.parametrize("bandlimit", [0.5, 3, 20])
def test_gamma_is_the_papers_regression_at_its_step_and_a_time_elsewhere(bandlimit):
    paper = np.exp(-1.6 * np.log(bandlimit) - 0.71 * np.log(0.01) - 5.1)
    assert_close(metrics.gamma_from_bandlimit(bandlimit, 0.01), paper, 1e-3)
    assert_close(metrics.gamma_from_bandlimit(bandlimit / 1e3, 10), 1e3 * paper, 1e-3)


@pytest.mark.parametrize("threshold", [None, 1.0, 6.0])
def test_the_proxy_equals_its_definition(noisy, threshold):
    y, t = noisy
    y[[7, 30]] = 4, np.nan
    slope = 5 * np.cos(5 * t)
    residual = np.delete(cumulative_trapezoid(slope, t, initial=0) - y, 30)
    error = residual.std()
    if threshold is not None:
        limit = threshold * median_abs_deviation(residual, scale="normal")
        error = np.sqrt(
            2 * minimize_scalar(lambda c: huber(limit, residual + c).mean()).fun
        )
    expected = error + 0.3 * np.abs(np.diff(slope)).sum() / 60
    assert_close(metrics.proxy_loss(slope, y, t, gamma=0.3, huber=threshold), expected)


def test_the_robust_proxy_has_the_gradient_of_finite_differences(noisy, rng):
    y, t = noisy

    def loss(slope):
        return metrics.proxy_loss(slope, y, t, bandlimit=2, huber=1.0)

    slope, direction = 5 * np.cos(5 * t), rng.normal(size=60)
    expected = central_difference(loss, slope, direction)
    assert_close(jax.grad(loss)(slope) @ direction, expected, 1e-6)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"truth has shape \(3, 1\)"):
        metrics.rmse(np.ones(3), np.ones((3, 1)))
    with pytest.raises(ValueError, match="either bandlimit or gamma"):
        metrics.proxy_loss([1, 2], [1, 2])
    with pytest.raises(ValueError, match="derivative has shape"):
        metrics.proxy_loss([1], [1, 2], gamma=1)
