"""Each kernel against an outside result, for `test_as_users_run_it.py` to run.

It prints the greatest error of each job that is named, relative to the result's size.
"""

import json
import sys

import numpy as np
from scipy import signal
from scipy.interpolate import make_smoothing_spline
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxdiff as jd

from .helpers import on_accelerator

N = 2400
RNG = np.random.default_rng(0)
EVEN = np.arange(N) * 0.01
UNEVEN = EVEN + RNG.uniform(0, 0.008, N)
NOISE = RNG.normal(size=N)
Y = 20 + np.sin(UNEVEN) + 0.1 * NOISE
INNER = slice(300, -300)


def spline_slope(t, y, cutoff):
    step = np.exp(np.log(np.diff(t)).mean())
    return make_smoothing_spline(t, y, lam=(2 * np.pi * cutoff) ** -4 / step)(t, 1)


def chain():
    return jd.RTS(1, cutoff=0.5)(Y, UNEVEN).derivative, spline_slope(UNEVEN, Y, 0.5)


def shared_chain():
    found = jd.RTS(1, cutoff=0.5)(Y[:, None] * np.arange(1, 21), UNEVEN).derivative
    return np.asarray(found)[:, 19], 20 * spline_slope(UNEVEN, Y, 0.5)


def steady_chain():
    t, y = np.arange(3 * N) * 0.01, np.tile(Y, 3)
    return jd.RTS(1, cutoff=0.5)(y, t).derivative, spline_slope(t, y, 0.5)


def interior_point():
    est = jd.TotalVariation(gamma=1e-3)(abs(EVEN - 10), EVEN)
    return np.delete(np.asarray(est.derivative), 1000), np.delete(
        np.sign(EVEN - 10), 1000
    )


def robust():
    wild = Y + 1e3 * (np.arange(N) % 500 == 250)
    found = jd.RobustRTS(1, cutoff=0.5, huber=4.0)(wild, UNEVEN).derivative
    return found, spline_slope(UNEVEN, Y, 0.5)


def sine_series():
    expected = signal.sosfiltfilt(signal.butter(4, 0.04, output="sos"), Y - 20)
    found = np.asarray(jd.Butterworth(4, cutoff=2.0)(Y, EVEN).value) - 20
    return found[INNER], expected[INNER]


def resampling():
    found = jd.Butterworth(4, cutoff=2.0)(np.sin(UNEVEN), UNEVEN).derivative
    return np.asarray(found)[INNER], np.cos(UNEVEN)[INNER]


def convolution():
    found = jd.SavitzkyGolay(31, 3)(Y, EVEN).derivative
    return found, signal.savgol_filter(Y, 31, 3, 1, 0.01)


def windows():
    found = jd.SlidingPolynomial(2, width=1.0)(UNEVEN**2, UNEVEN).derivative
    return found, 2 * UNEVEN


def tracker():
    found = jd.Tracker(1, cutoff=0.5)(Y, EVEN).derivative
    return np.asarray(found)[-1], spline_slope(EVEN, Y, 0.5)[-1]


def kalman():
    y = np.where(np.arange(N) % 70 == 9, np.nan, Y)
    peer = UnobservedComponents(y, "local linear trend")
    peer.ssm.initialize_known(np.array([20.0, 0]), np.eye(2))
    A, Q = [[1, 1], [0, 1]], np.diag([1e-4, 1e-6])
    model = jd.LinearModel(A=A, C=[1, 0], Q=Q, R=0.01, m0=[20, 0], P0=np.eye(2))
    found = jd.Kalman(model).smooth(y).mean
    return np.asarray(found)[:, 1], peer.smooth([0.01, 1e-4, 1e-6]).smoothed_state[1]


def differentiate():
    est = jd.differentiate(Y, 1.7e9 + UNEVEN)
    assert 0.09 < est.findings.noise < 0.11
    return np.asarray(est.derivative)[INNER], np.cos(UNEVEN)[INNER]


def error(name):
    found, expected = globals()[name]()
    assert found.dtype == np.float32
    return float(
        np.max(np.abs(np.asarray(found) - expected)) / np.max(np.abs(expected))
    )


if __name__ == "__main__":
    form, *names = sys.argv[1:]

    def errors():
        return {name: error(name) for name in names}

    print(json.dumps(errors() if form == "cpu" else on_accelerator(errors)))
