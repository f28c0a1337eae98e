"""Filters on 1,000 series of 10,000 in a NumPy array, against compiled ones.

Both sides give the value and the derivative.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pywt
from scipy import ndimage, signal

import jaxdiff as jd

from .harness import Row, check_equal, race, speedup

STEP, WINDOW, CUTOFF, LEVELS = 0.01, 31, 4.0, 4
# Each library treats the ends in its own way.
INSIDE = slice(500, -500)


def _with_slope(value: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    return value, np.gradient(value, STEP, axis=axis)


def _butter(y: np.ndarray, axis: int) -> tuple:
    sections = signal.butter(4, 2 * CUTOFF * STEP, output="sos")
    return _with_slope(signal.sosfiltfilt(sections, y, axis), axis)


def _gaussian(y: np.ndarray, axis: int) -> tuple:
    return _with_slope(ndimage.gaussian_filter1d(y, 5, axis), axis)


def _savgol(y: np.ndarray, axis: int) -> list:
    return [signal.savgol_filter(y, WINDOW, 3, k, STEP, axis) for k in (0, 1)]


def _undecimated(y: np.ndarray) -> np.ndarray:
    return pywt.iswt(pywt.swt(y.T, "db8", LEVELS, trim_approx=True), "db8").T


def run() -> Iterator[Row]:
    wave = np.sin(2 * np.pi * STEP * np.arange(10_000))[:, None]
    y = wave + 0.1 * np.random.default_rng(0).normal(size=(10_000, 1000))
    for method, peer, target in (
        (jd.SavitzkyGolay(WINDOW, 3), _savgol, 2),
        (jd.Butterworth(4, cutoff=CUTOFF), _butter, 1.3),
        (jd.KernelSmoothing(width=30 * STEP), _gaussian, 1.3),
    ):
        for axis, x in enumerate([y, y.T.copy()]):
            job = partial(method, x, STEP, axis=axis)
            ours, theirs = race(job, partial(peer, x, axis), rounds=4)
            values = ours.result.value, theirs.result[0]
            check_equal(*(np.moveaxis(v, axis, 0)[INSIDE] for v in values), 1e-4)
            name = f"`{type(method).__name__}`, axis {axis}: SciPy"
            yield speedup(name, target, ours, theirs)

    # With so low a threshold, it too gives the samples back.
    method = jd.Wavelet(8, cutoff=0.5 / STEP / 2**LEVELS, threshold=1e-9)
    ours, theirs = race(partial(method, y, STEP), partial(_undecimated, y), rounds=1)
    check_equal(ours.result.value, theirs.result)
    yield speedup("`Wavelet`: PyWavelets' transform and its inverse", 1, ours, theirs)
