import numpy as np
import pytest
from scipy import signal

import jaxdiff as jd

from .helpers import assert_close


def test_the_response_is_scipys_freqz():
    taps = signal.savgol_coeffs(11, 3, deriv=1, delta=0.1)
    response = jd.diagnostics.frequency_response(
        jd.SavitzkyGolay(11, 3), 0.1, deriv=1, length=64
    )
    expected = signal.freqz(taps, worN=np.asarray(response.frequency), fs=10)[1]
    assert_close(response.gain, abs(expected))
    with pytest.raises(TypeError, match="linear smoother"):
        jd.diagnostics.frequency_response(jd.TotalVariation(gamma=1))


def test_the_spectrum_finds_the_noise_and_the_highest_tone(rng):
    t = np.arange(2000) * 0.01
    tones = np.sin(2 * np.pi * t) + 0.2 * np.sin(2 * np.pi * np.array([[3], [9]]) * t)
    y = 50 * t + tones + 0.1 * rng.normal(size=(2, 2000))
    spectrum = jd.diagnostics.power_spectrum(y, t, axis=1)
    assert_close(spectrum.bandlimit, np.array([3, 9]), 0.05)
    assert_close(spectrum.noise, 2 * 0.01 * 0.1**2, 0.2)
    frequency, power = signal.periodogram(y, 100, ("tukey", 0.2), detrend="linear")
    assert_close(spectrum.frequency[0], frequency)
    assert_close(spectrum.power, power, 1e-2)
