"""What a class stands for in a search."""

import jax
import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff._core.samples import take_samples
from jaxdiff._tuning.candidates import as_candidates


def candidates(cls, *fixed, dtype=float):
    samples = take_samples(np.ones(60, dtype), 1, 0, None)[0]
    return as_candidates(cls, samples, samples, 1, fixed)


def test_a_fixed_setting_of_a_class_has_its_default():
    assert {float(x.blur) for x in candidates(jd.SavitzkyGolay, "blur")} == {0}
    assert {x.huber for x in candidates(jd.TotalVariation, "huber")} == {None}
    with pytest.raises(ValueError, match="Pass an instance"):
        candidates(jd.Spline, "penalty")


def test_a_huber_loss_is_tried_unless_the_samples_are_known_to_need_none(noisy):
    def robust(y):
        samples = take_samples(y, 1, 0, None)[0]
        found = as_candidates(jd.TotalVariation, samples, samples, 1, ())
        return sum(x.huber is not None for x in found)

    y = noisy[0]
    assert robust(y) == 0
    assert robust(y + 3 * (np.arange(60) == 20)) == jax.jit(robust)(y) == 3


def test_complex_samples_rule_out_the_median():
    kernels = {x.kernel for x in candidates(jd.KernelSmoothing, dtype=complex)}
    assert kernels == {"mean", "gaussian", "friedrichs"}
