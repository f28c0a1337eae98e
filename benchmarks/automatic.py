"""The speed of `differentiate`. `python -m benchmarks.accuracy` has its accuracy."""

from collections.abc import Iterator
from functools import partial

import jax
from pynumdiff.kalman_smooth import rtsdiff
from pynumdiff.optimize import optimize

import jaxdiff as jd

from .harness import Row, Timing, clock, race, speedup
from .robust import STEP, samples


def run() -> Iterator[Row]:
    y, truth = samples(400), jd.signals.sines(jax.numpy.arange(400) * STEP).derivative
    (ours,) = race(partial(jd.differentiate, y, STEP), rounds=3)
    (settings, _), seconds = clock(partial(optimize, rtsdiff, y, STEP, bandlimit=3))
    theirs = rtsdiff(y, STEP, **settings)[1]
    assert jd.metrics.rmse(ours.result.derivative, truth) < jd.metrics.rmse(
        theirs, truth
    )
    name = "`differentiate`, 400 samples: `optimize` of `rtsdiff`"
    yield speedup(name, 50, ours, Timing(None, seconds, seconds))
