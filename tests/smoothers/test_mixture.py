import jax
import numpy as np
import pytest

import jaxdiff as jd

from ..helpers import assert_close, results

LOW, HIGH = jd.RTS(1, cutoff=1), jd.RTS(2, cutoff=4)


def test_it_has_the_mean_and_deviation_of_the_mixed_posteriors(noisy):
    a, b = LOW(*noisy), HIGH(*noisy)
    est = jd.Mixture([LOW, HIGH], [1, 3])(*noisy)
    mean = (a.derivative + 3 * b.derivative) / 4
    square = (a.std**2 + a.derivative**2 + 3 * (b.std**2 + b.derivative**2)) / 4
    expected = (a.value + 3 * b.value) / 4, mean, np.sqrt(square - mean**2)
    assert_close(results(est), expected)


def test_a_candidate_with_too_few_samples_matters_only_if_it_has_weight(noisy):
    y, t = noisy
    y[2:] = np.nan
    unused = jd.Mixture([LOW, HIGH], [1, 0])
    assert_close(unused(y, t).derivative, (y[1] - y[0]) / (t[1] - t[0]))
    gradient = jax.grad(lambda y: unused(y, t).derivative[0])(y)
    assert_close(gradient, np.r_[-1, 1, np.zeros(58)] / (t[1] - t[0]))
    with pytest.raises(ValueError, match=r"2 observed samples .* needs"):
        jd.Mixture([LOW, HIGH])(y, t)


def test_best_is_the_heaviest_candidate():
    assert jd.Mixture([LOW, HIGH], [1, 3]).best() is HIGH
    assert jd.Mixture([jd.Mixture([LOW, HIGH], [2, 1])]).best() is LOW
    with pytest.raises(ValueError, match="series differ"):
        jd.Mixture([LOW, HIGH], np.eye(2)).best()
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda mixture: mixture.best())(jd.Mixture([LOW, HIGH]))


def test_its_leaves_are_the_candidates_then_the_weights():
    assert jax.tree.leaves(jd.Mixture([LOW, HIGH], [5, 6])) == [1, 4, 5, 6]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([],), ValueError, "empty"),
        (([jd.RTS],), TypeError, r"candidates\[0\]"),
        (([LOW], [1, 2]), ValueError, "2 entries but there are 1"),
        (([LOW], [-1]), ValueError, "zero or positive"),
        (([LOW], [0]), ValueError, "all zero"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jd.Mixture(*arguments)
