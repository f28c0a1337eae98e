"""`tune` and `differentiate` against PyNumDiff's `optimize`, on six signals."""

import contextlib
import io
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from pynumdiff.kalman_smooth import rtsdiff
from pynumdiff.optimize import optimize

import jaxdiff as jd

from .harness import Row, Timing, clock, race, speedup

STEP, BANDLIMIT = 0.01, 3


def run() -> Iterator[Row]:
    signals = [signal(np.arange(400) * STEP) for signal in jd.signals.ALL.values()]
    noisy = [
        np.asarray(jd.signals.add_noise(jax.random.key(seed), signal.value))
        for seed, signal in enumerate(signals)
    ]

    def errors(derivatives: list) -> np.ndarray:
        pairs = zip(derivatives, signals, strict=True)
        return np.array([jd.metrics.rmse(x, truth.derivative) for x, truth in pairs])

    derivatives, times = [], []
    for y in noisy:
        with contextlib.redirect_stdout(io.StringIO()):
            job = partial(optimize, rtsdiff, y, STEP, bandlimit=BANDLIMIT)
            (settings, _), seconds = clock(job)
        derivatives.append(rtsdiff(y, STEP, **settings)[1])
        times.append(seconds)
    peer, theirs = Timing(None, times[0], float(np.mean(times))), errors(derivatives)

    for name, target, choose in [
        ("tune", 100, partial(jd.tune, jd.RTS, bandlimit=BANDLIMIT)),
        ("differentiate", 50, jd.differentiate),
    ]:
        fits = race(*(partial(choose, y, STEP) for y in noisy))
        ours = Timing(None, fits[0].first, float(np.mean([x.median for x in fits])))
        yield speedup(f"`{name}`, 400 samples: `optimize`", target, ours, peer)
        found = [x.result for x in fits]
        if name == "tune":
            found = [x.method(y, STEP) for x, y in zip(found, noisy, strict=True)]
        ratios = errors([x.derivative for x in found]) / theirs
        mean = np.exp(np.log(ratios).mean())
        assert mean <= 1
        yield Row("Its RMSE, geometric mean of six signals", "≤ 1×", f"{mean:.3f}×")
        yield Row("Its RMSE on the worst of them", "", f"{ratios.max():.3f}×")
