"""Random signals and sensors, on which the constants of `differentiate` are fitted.

None of them is used to score it. Time runs from 0 to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import butter, lfilter, sosfilt

Curve = Callable[[np.ndarray], np.ndarray]
Random = np.random.Generator


class Trial(NamedTuple):
    name: str
    y: np.ndarray
    truth: np.ndarray
    deriv: int


def _between(rng: Random, low: float, high: float, size: int | None = None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _waves(rng: Random, cycles: np.ndarray, heights: np.ndarray) -> Curve:
    phases = rng.uniform(0, 2 * np.pi, len(cycles))
    return lambda t: np.sin(2 * np.pi * cycles * t[:, None] + phases) @ heights


def tones(rng: Random, pace: float) -> Curve:
    count = rng.integers(1, 4)
    cycles = pace * _between(rng, 0.35, 1.3, count)
    return _waves(rng, cycles, _between(rng, 0.2, 1, count))


def smooth(rng: Random, pace: float) -> Curve:
    return _waves(rng, rng.normal(0, pace / 2, 40), rng.normal(size=40))


def rough(rng: Random, pace: float) -> Curve:
    cycles = pace * _between(rng, 0.05, 8, 120)
    density = cycles / (1 + (2 * cycles / pace) ** 2) ** rng.uniform(2, 3.5)
    return _waves(rng, cycles, np.sqrt(density) * rng.normal(size=120))


def broad(rng: Random, pace: float) -> Curve:
    """Its slope has about as much power in each octave, as a vehicle's has."""
    cycles = _between(rng, 0.5, 3 * pace, int(rng.choice([30, 150])))
    heights = cycles ** -rng.uniform(0.7, 1.6) / (1 + (cycles / (1.5 * pace)) ** 4)
    return _waves(rng, cycles, heights * rng.normal(size=len(cycles)))


def chirp(rng: Random, pace: float) -> Curve:
    start, phase, power = rng.uniform(0.1, 0.6), rng.uniform(0, 6), rng.uniform(2, 3)
    return lambda t: np.sin(
        phase + 2 * np.pi * pace * (start * t + abs(t) ** power / power)
    )


def ringing(rng: Random, pace: float) -> Curve:
    wave, decay = _waves(rng, np.array([pace]), np.ones(1)), rng.uniform(1, 7)
    return lambda t: wave(t) * np.exp(-decay * t)


def saturating(rng: Random, pace: float) -> Curve:
    wave, drive = tones(rng, pace / 2), rng.uniform(1.5, 5)
    return lambda t: np.tanh(drive * wave(t))


def trend(rng: Random, pace: float) -> Curve:
    rate, power = rng.uniform(1, 8), rng.normal(size=3) / 2
    return lambda t: np.exp(-rate * t) + np.polyval(power, t)


def _events(shape: Curve, share: float = 1) -> Callable[[Random, float], Curve]:
    def make(rng: Random, pace: float) -> Curve:
        count = rng.integers(1, 3 + pace)
        places, heights = rng.uniform(0.08, 0.92, count), rng.normal(size=count)
        widths = share * _between(rng, 0.1, 0.4, count) / pace
        return lambda t: shape((t[:, None] - places) / widths) @ heights

    return make


def corners(rng: Random, pace: float) -> Curve:
    knots = np.cumsum(rng.uniform(0.3, 1, int(3 + 1.5 * pace)))
    knots = (knots - knots[0]) / np.ptp(knots) * 1.02 - 0.01
    levels = np.cumsum(rng.normal(size=len(knots)) * (rng.random(len(knots)) < 0.8))
    bend = smooth(rng, 1)
    share = rng.choice([0.001, 0.1])
    return lambda t: np.interp(t, knots, levels) + share * bend(t)


def bounces(rng: Random, pace: float) -> Curve:
    wave = chirp(rng, pace / 2)
    return lambda t: abs(wave(t)) * np.exp(-t)


pulses = _events(lambda s: np.exp(-(s**2) / 2), 0.7)
steps = _events(np.tanh)
packets = _events(lambda s: np.exp(-(s**2) / 2) * np.sin(3 * s), 2)
SIGNALS = {
    "tones": tones,
    "smooth": smooth,
    "rough": rough,
    "broad": broad,
    "chirp": chirp,
    "ringing": ringing,
    "saturating": saturating,
    "trend": trend,
    "pulses": pulses,
    "steps": steps,
    "packets": packets,
    "corners": corners,
    "bounces": bounces,
}


def _detail(rng: Random, pace: float, length: int) -> tuple[str, Curve]:
    """Something fast that is truly there."""
    fast = min(pace * _between(rng, 4, 40), length / rng.uniform(6, 16))
    kind = rng.choice(
        ["ripple", "beats", "pulses", "steps", "packets", "band", "knees"]
    )
    if kind == "ripple":
        return kind, _waves(rng, np.array([fast]), np.array([0.5]))
    if kind == "band":
        cycles = fast * (1 + rng.uniform(0.03, 0.2) * rng.uniform(-1, 1, 20))
        return kind, _waves(rng, cycles, rng.normal(size=20) / 8)
    if kind == "beats":
        period = rng.uniform(1.5, 6) / fast
        gaps = period * (
            1 + rng.choice([0, 0.15]) * rng.normal(size=int(2 / period) + 2)
        )
        places = np.cumsum(gaps) - period * rng.random()
        return kind, lambda t: np.exp(
            -((5 * fast * (t[:, None] - places)) ** 2) / 2
        ).sum(1)
    places = rng.uniform(0.1, 0.9, rng.integers(1, 7))
    shape = {
        "pulses": lambda s: np.exp(-(s**2) / 2),
        "steps": lambda s: np.tanh(s) / 2,
        "packets": lambda s: np.exp(-(s**2) / 50) * np.sin(s),
        "knees": lambda s: np.logaddexp(0, s) * pace / fast,
    }[kind]
    signs = rng.choice([-1, 1], len(places))
    return kind, lambda t: shape(5 * fast * (t[:, None] - places)) @ signs


def _error(rng: Random, kind: str, length: int, pace: float) -> np.ndarray:
    """Of variance one."""
    draws = rng.normal(size=2 * length)
    if kind == "wander":
        draws = lfilter([1], [1, _between(rng, 0.01, 0.6) - 1], draws)
    elif kind == "lowpass":
        corner = _between(rng, min(max(8 * pace / length, 0.015), 0.2), 0.3)
        draws = sosfilt(
            butter(rng.choice([1, 2, 2, 4]), 2 * corner, output="sos"), draws
        )
    elif kind == "flicker":
        shape = np.arange(1, length + 2) ** -rng.uniform(0.3, 0.9)
        draws = np.fft.irfft(np.fft.rfft(draws) * shape)
    elif kind == "disturbed":
        draws = lfilter([1], [1, _between(rng, 0.02, 0.3) - 1], draws)
        draws = lfilter([1], [1, _between(rng, 0.05, 1) - 1], draws)
        spells = abs(pulses(rng, 3)(np.arange(2 * length) / length - 1))
        draws = draws / draws.std() * (spells / spells.max() + _between(rng, 0.01, 0.2))
        draws += (
            _between(rng, 0.01, 0.2)
            * rng.normal(size=2 * length)
            * (1 + 10 * spells / spells.max())
        )
    draws = draws[length:] - draws[length:].mean() * (kind != "white")
    draws /= draws.std() if kind != "white" else 1
    if kind != "white" and rng.random() < 0.3:
        draws += _between(rng, 0.03, 0.7) * rng.normal(size=length)
    if rng.random() < (0.1 if kind == "white" else 0.4):
        level = 1 / (1 + np.exp(-smooth(rng, 3)(np.arange(length) / length) + 2))
        draws *= _between(rng, 0.03, 0.5) + level
    return draws / draws.std() if kind != "white" else draws


def trial(seed: int, lengths: tuple[int, ...], kinds: tuple[str, ...]) -> Trial:
    """A signal, read by a sensor with an error of one of these kinds."""
    rng = np.random.default_rng([seed, *lengths])
    length, kind, name = (
        rng.choice(lengths),
        rng.choice(kinds),
        rng.choice(list(SIGNALS)),
    )
    deriv = 1 if name in ("corners", "bounces") or rng.random() < 0.75 else 2
    most = min(length / (4 if kind in ("white", "none") else 25), 25 + length / 100)
    most = min(most, length / 12) if name == "broad" else most
    pace = _between(rng, 1, max(most, 2))
    curves, t = [SIGNALS[name](rng, pace)], np.arange(length) / length
    heights = [1 / np.std(curves[0](t))]
    noise = _between(rng, 0.001, 0.5 if kind == "white" else 0.25) * (kind != "none")
    if kind in ("white", "none") and length > 50 * pace and rng.random() < 0.4:
        detail, curve = _detail(rng, pace, length)
        name, curves = f"{name}+{detail}", [*curves, curve]
        heights.append(_between(rng, 0.05, 1.5))
        noise = min(noise, heights[1] / 3)
    if rng.random() < 0.2:
        curves.append(smooth(rng, 0.5))
        heights.append(_between(rng, 0.05, 1))

    def signal(t: np.ndarray) -> np.ndarray:
        return sum(h * curve(t) for h, curve in zip(heights, curves, strict=True))

    y = signal(t) + noise * _error(rng, kind.replace("none", "white"), length, pace)
    if (kind not in ("white", "none") and rng.random() < 0.2) or kind == "rounded":
        step = noise * _between(rng, 0.3, 3)
        y = step * np.round((signal(t) if kind == "rounded" else y) / step)
    h = 1e-3 / length * (1 if deriv == 1 else 10)
    weights = [[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]][deriv - 1]
    truth = sum(w * signal(t + (k - 2) * h) for k, w in enumerate(weights)) / 12
    return Trial(f"{name}, {kind}", y, truth / (h * length) ** deriv, deriv)
