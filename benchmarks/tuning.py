"""`tune(jd.RTS, y, t, bandlimit=3)` against PyNumDiff's `optimize`, on six signals."""

import contextlib
import io
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from pynumdiff.kalman_smooth import rtsdiff
from pynumdiff.optimize import optimize

import jaxdiff as jd

from .harness import Row, Timing, clock, digits, duration, race, speedup

STEP, BANDLIMIT = 0.01, 3


def run() -> Iterator[Row]:
    t = np.arange(400) * STEP
    signals = [signal(t) for signal in jd.signals.ALL.values()]
    noisy = [
        np.asarray(jd.signals.add_noise(jax.random.key(seed), signal.value))
        for seed, signal in enumerate(signals)
    ]
    jobs = [partial(jd.tune, jd.RTS, y, STEP, bandlimit=BANDLIMIT) for y in noisy]
    fits = race(*jobs, rounds=3)
    with contextlib.redirect_stdout(io.StringIO()):
        peers = [
            clock(partial(optimize, rtsdiff, y, STEP, bandlimit=BANDLIMIT))
            for y in noisy
        ]

    ours = Timing(None, fits[0].first, float(np.mean([fit.median for fit in fits])))
    seconds = float(np.mean([peer[1] for peer in peers]))
    yield speedup(
        "`tune`, 400 samples: `optimize`", 100, ours, Timing(None, seconds, seconds)
    )
    times = duration(ours.first), "", duration(seconds)
    yield Row(
        "The same, compiling counted",
        "≥ 2×",
        f"{digits(seconds / ours.first)}×",
        *times,
    )

    errors = []
    for y, signal, fit, ((settings, _), _) in zip(
        noisy, signals, fits, peers, strict=True
    ):
        both = fit.result.method(y, STEP).derivative, rtsdiff(y, STEP, **settings)[1]
        errors.append([jd.metrics.rmse(x, signal.derivative) for x in both])
    a, b = np.exp(np.log(errors).mean(0))
    name = "Its RMSE, geometric mean of six signals"
    yield Row(name, "≤ 1×", f"{a / b:.3f}×", f"{a:.3f}", "", f"{b:.3f}")
    for name, (a, b) in zip(jd.signals.ALL, errors, strict=True):
        yield Row(f"… on `{name}`", "", f"{a / b:.3f}×", f"{a:.3f}", "", f"{b:.3f}")
