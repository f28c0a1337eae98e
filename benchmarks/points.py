"""`smooth_points` against scikit-learn, and what `fuse` and `angular_velocity` cost."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

import jaxdiff as jd

from .accuracy.motions import coning, measured
from .accuracy.points import franke, trial
from .accuracy.tracks import simulate
from .harness import Row, Timing, clock, cost, peak_memory, race, speedup

MILLION = """
import numpy as np, jaxdiff as jd
rng = np.random.default_rng(0)
p = rng.uniform(size=(1_000_000, 2))
z = np.sin(8 * p[:, 0]) * np.cos(8 * p[:, 1]) + 0.1 * rng.normal(size=len(p))
cloud = jd.smooth_points(z, p)
assert cloud.ok and cloud.derivative((1, 0)).std() > 10 * cloud.std((1, 0)).mean()
"""


def against_scikit_learn() -> Row:
    z, points, _ = trial("Franke", 5000, False, 0)

    def theirs() -> np.ndarray:
        kernel = 1.0 * RBF([0.3, 0.3]) + WhiteKernel(0.01)
        fitted = GaussianProcessRegressor(kernel, normalize_y=True).fit(points, z)
        return fitted.predict(points)

    (ours,) = race(lambda: jd.smooth_points(z, points).value, rounds=5)
    value, seconds = clock(theirs)
    # The two differ in their trend, so they agree to a small part of the noise.
    assert np.std(ours.result - value) < 0.03 * np.std(z - franke(points.T))
    peer = Timing(value, seconds, seconds)
    return speedup("`smooth_points`, 5,000 points: scikit-learn", 10, ours, peer)


def against_differentiate() -> Iterator[Row]:
    rng, t = np.random.default_rng(0), np.arange(10_000) * 0.01
    (a, b), *_ = simulate([(0, 0.1, 0.5, 0), (2, 0.01, 0.2, 0.3)], 3, 90, rng)
    sensors = [jd.Readings(*a), jd.Readings(*b, deriv=2, bias=True)]
    q = measured(coning(t)[0], 0.01, rng)
    spin = partial(jd.angular_velocity, q, t, scalar_first=True)
    jobs = {
        "`fuse`, 9,900 readings": partial(jd.fuse, sensors),
        "`angular_velocity`, 10,000 samples": spin,
        "The same with `RTS`": partial(spin, method=jd.RTS(cutoff=2.0)),
    }
    y = np.sin(t) + 0.01 * rng.normal(size=len(t))
    *timings, base = race(*jobs.values(), partial(jd.differentiate, y, t), rounds=5)
    for name, timing in zip(jobs, timings, strict=True):
        yield cost(f"{name}: `differentiate`", None, timing, base)


def run() -> Iterator[Row]:
    yield from against_differentiate()
    yield against_scikit_learn()
    yield peak_memory("1,000,000 points in 2-D, peak memory", 2, MILLION)
