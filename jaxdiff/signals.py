"""Test signals with known derivatives, and the errors of sensors to add to them.

The six signals are the simulations of Komarov, van Breugel and Kutz, who sample them
every 0.01 s for 4 s. Each takes any concrete times from zero on, and is worked out in
float64, so it is the same curve at every step and in every dtype. They solve the
authors' differential equations accurately. For `cruise_control` and `lorenz` that gives
another curve than the authors' fixed steps do, and `paper=True` gives theirs.

Examples:
    >>> t = jnp.arange(400) * 0.01
    >>> signal = jd.signals.lorenz(t)
    >>> y = jd.signals.add_noise(jax.random.key(0), signal.value, scale=0.1)

References:
    Komarov, van Breugel and Kutz, arXiv:2512.09090.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._core.arguments import is_traced
from ._core.errors import refuse
from ._sensors import add_dropouts, add_jump, add_noise, add_outliers, hold, round_to

__all__ = [
    "ALL",
    "Signal",
    "add_dropouts",
    "add_jump",
    "add_noise",
    "add_outliers",
    "cruise_control",
    "hold",
    "linear_system",
    "logistic_growth",
    "lorenz",
    "round_to",
    "sines",
    "triangles",
]


class Signal(NamedTuple):
    """A signal at the times asked for, and its exact first derivative.

    Examples:
        >>> value, derivative = jd.signals.sines([0.0, 0.5])
        >>> derivative.shape
        (2,)
    """

    value: Float[Array, "..."]
    derivative: Float[Array, "..."]


def _times(t: Any) -> np.ndarray:
    if is_traced(t):
        raise TypeError(
            "t must be concrete. Make the signal outside jit and pass it in."
        )
    t = np.asarray(t, np.float64)
    advice = "Signals start at zero; pass finite times from there on."
    refuse(t, ~((t >= 0) & (t < np.inf)), "t", advice)
    return t


def _signal(value: np.ndarray, derivative: np.ndarray) -> Signal:
    return Signal(*jax.device_put((np.asarray(value), np.asarray(derivative))))


def _integrate(field: Callable, start: list[float], t: np.ndarray) -> np.ndarray:
    from scipy.integrate import solve_ivp  # Slow to import, and rarely needed.

    # Running past the last time keeps the solver's steps the same whatever it is.
    span = 0, t.max(initial=0) + 1
    run = solve_ivp(
        field, span, start, "DOP853", dense_output=True, rtol=1e-12, atol=1e-12
    )
    states = run.sol(t.ravel()) if t.size else np.zeros(0)
    return states.reshape(len(start), *t.shape)


def _march(advance: Callable, start: tuple, step: float, t: np.ndarray) -> np.ndarray:
    """The state of a recurrence after the last whole step that each time allows."""
    # A time that rounding to float32 left just short of a step still counts.
    taken = np.floor(t / step * (1 + 2**-22)).astype(int)
    times = np.arange(taken.max(initial=0)) * step
    states = np.array(list(accumulate(times.tolist(), advance, initial=start)))
    return np.moveaxis(states[taken], -1, 0)


def sines(t: ArrayLike) -> Signal:
    """Two sines, of 1 and 1.7 Hz, about a mean of one.

    Returns:
        The value and the derivative, each shaped like `t`.

    Examples:
        >>> round(float(jd.signals.sines(0.0).value), 3)
        1.0
    """
    rates = 2 * np.pi * np.array([1, 1.7])
    phases = _times(t)[..., None] * rates
    return _signal(1 + np.sin(phases).mean(-1), (rates * np.cos(phases)).mean(-1))


def triangles(t: ArrayLike) -> Signal:
    """A triangle wave that speeds up: straight lines between the peaks of sin(t²).

    Returns:
        The value and the derivative, each shaped like `t`.

    Examples:
        >>> round(float(jd.signals.triangles(0.0).value), 3)
        0.0
    """
    t = _times(t)
    peak = np.floor(t**2 / np.pi + 0.5)
    start = np.sqrt(np.pi * np.maximum(peak - 0.5, 0))
    target = (-1) ** peak
    height = np.where(peak > 0, -target, 0)
    slope = (target - height) / (np.sqrt(np.pi * (peak + 0.5)) - start)
    return _signal(height + slope * (t - start), slope)


def logistic_growth(t: ArrayLike) -> Signal:
    """A population that grows from 0.1 to a capacity of 2, at a rate of 4.

    Returns:
        The value and the derivative, each shaped like `t`.

    Examples:
        >>> round(float(jd.signals.logistic_growth(0.0).value), 3)
        0.1
    """
    value = 2 / (1 + 19 * np.exp(-4 * _times(t)))
    return _signal(value, 4 * value * (1 - value / 2))


def linear_system(t: ArrayLike) -> Signal:
    """A damped oscillator, 0.99 x″ + 3 x′ + 100 x = 0, kicked to a speed of 20.

    Returns:
        The value and the derivative, each shaped like `t`.

    Examples:
        >>> round(float(jd.signals.linear_system(0.0).value), 3)
        0.0
    """
    root = (-3 + 1j * np.sqrt(4 * 0.99 * 100 - 9)) / (2 * 0.99)
    wave = 20 / root.imag * np.exp(root * _times(t))
    return _signal(wave.imag, (root * wave).imag)


def _gravity(time: float) -> float:
    angle = 2 * np.pi * time
    hill = (
        np.sin(angle) + 0.3 * np.sin(4 * angle + 0.5) + 1.2 * np.sin(1.7 * angle + 0.5)
    )
    return -100 * hill


def _traction(speed: float, lag: float) -> float:
    return 25 * (0.5 - speed) + 500 * lag - 0.9 * speed


def cruise_control(t: ArrayLike, *, paper: bool = False) -> Signal:
    """The position of a car that a PI controller holds to speed 0.5 over hills.

    Args:
        t: The times, in seconds.
        paper: Whether to simulate it as the paper does: in steps of 0.01 s, with the
            force acting one step late. The state is held between steps.

    Returns:
        The value and the derivative, each shaped like `t`.

    Examples:
        >>> round(float(jd.signals.cruise_control(0.0).value), 3)
        0.0
    """

    t, step = _times(t), 0.01

    def field(time: float, state: np.ndarray) -> list[float]:
        _, speed, lag = state
        return [speed, _traction(speed, lag) + _gravity(time), 0.5 - speed]

    def advance(state: tuple, time: float) -> tuple:
        position, speed, lag, force = state
        return (
            position + step * speed + step**2 / 2 * force,
            speed + step * force,
            lag + step * (0.5 - speed),
            _traction(speed, lag) + _gravity(time),
        )

    if paper:
        return _signal(*_march(advance, (0, 0, 0, 0), step, t + step)[:2])
    return _signal(*_integrate(field, [0, 0, 0], t)[:2])


def lorenz(t: ArrayLike, *, paper: bool = False) -> Signal:
    """A twentieth of the first coordinate of the Lorenz system, with ρ = 45.

    Args:
        t: The times, in seconds.
        paper: Whether to simulate it as the paper does, by Euler steps of 10⁻⁴ s. The
            system is chaotic, so that curve soon parts from the accurate one.

    Returns:
        The value and the derivative, each shaped like `t`.

    Examples:
        >>> round(float(jd.signals.lorenz(0.0).value), 3)
        0.25
    """

    t, step = _times(t), 1e-4

    def field(_: float, state: Any) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (45 - z) - y, x * y - 8 / 3 * z]

    def advance(state: tuple, time: float) -> tuple:
        rates = field(time, state)
        return tuple(x + step * rate for x, rate in zip(state, rates, strict=True))

    start = 5, 1, 3
    run = _march(advance, start, step, t) if paper else _integrate(field, [*start], t)
    x, y, _ = run / 20
    return _signal(x, 10 * (y - x))


ALL: dict[str, Callable[[ArrayLike], Signal]] = {
    signal.__name__: signal
    for signal in (
        cruise_control,
        sines,
        triangles,
        logistic_growth,
        linear_system,
        lorenz,
    )
}
"""The six signals by name."""
