"""Test signals with known derivatives, and noise to add to them.

The six signals are the simulations of Komarov, van Breugel and Kutz, who sample them
every 0.01 s for 4 s. Each takes any concrete times from zero on, and is worked out in
float64, so it is the same curve at every step and in every dtype.

Examples:
    >>> t = jnp.arange(400) * 0.01
    >>> signal = jd.signals.lorenz(t)
    >>> y = jd.signals.add_noise(jax.random.key(0), signal.value, scale=0.1)
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ._core.arguments import as_integer, as_setting, is_traced
from ._core.errors import refuse

__all__ = [
    "ALL",
    "Signal",
    "add_noise",
    "add_outliers",
    "cruise_control",
    "linear_system",
    "logistic_growth",
    "lorenz",
    "sines",
    "triangles",
]


class Signal(NamedTuple):
    """A signal at the times asked for, and its exact first derivative."""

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
    return Signal(jnp.asarray(value), jnp.asarray(derivative))


def _integrate(field: Callable, start: list[float], t: np.ndarray) -> np.ndarray:
    from scipy.integrate import solve_ivp  # Slow to import, and rarely needed.

    # Running past the last time keeps the solver's steps the same whatever it is.
    span = 0, t.max(initial=0) + 1
    run = solve_ivp(
        field, span, start, "DOP853", dense_output=True, rtol=1e-12, atol=1e-12
    )
    states = run.sol(t.ravel()) if t.size else np.zeros(0)
    return states.reshape(len(start), *t.shape)


def sines(t: ArrayLike) -> Signal:
    """Two sines, of 1 and 1.7 Hz, about a mean of one."""
    rates = 2 * np.pi * np.array([1, 1.7])
    phases = _times(t)[..., None] * rates
    return _signal(1 + np.sin(phases).mean(-1), (rates * np.cos(phases)).mean(-1))


def triangles(t: ArrayLike) -> Signal:
    """A triangle wave that speeds up: straight lines between the peaks of sin(t²)."""
    t = _times(t)
    peak = np.floor(t**2 / np.pi + 0.5)
    start = np.sqrt(np.pi * np.maximum(peak - 0.5, 0))
    target = (-1) ** peak
    height = np.where(peak > 0, -target, 0)
    slope = (target - height) / (np.sqrt(np.pi * (peak + 0.5)) - start)
    return _signal(height + slope * (t - start), slope)


def logistic_growth(t: ArrayLike) -> Signal:
    """A population that grows from 0.1 to a capacity of 2, at a rate of 4."""
    value = 2 / (1 + 19 * np.exp(-4 * _times(t)))
    return _signal(value, 4 * value * (1 - value / 2))


def linear_system(t: ArrayLike) -> Signal:
    """A damped oscillator, 0.99 x″ + 3 x′ + 100 x = 0, kicked to a speed of 20."""
    root = (-3 + 1j * np.sqrt(4 * 0.99 * 100 - 9)) / (2 * 0.99)
    wave = 20 / root.imag * np.exp(root * _times(t))
    return _signal(wave.imag, (root * wave).imag)


def cruise_control(t: ArrayLike) -> Signal:
    """The position of a car that a PI controller holds to speed 0.5 over hills."""

    def field(time: float, state: np.ndarray) -> list[float]:
        _, speed, lag = state
        angle = 2 * np.pi * time
        hill = (
            np.sin(angle)
            + 0.3 * np.sin(4 * angle + 0.5)
            + 1.2 * np.sin(1.7 * angle + 0.5)
        )
        error = 0.5 - speed
        return [speed, 25 * error + 500 * lag - 0.9 * speed - 100 * hill, error]

    position, speed, _ = _integrate(field, [0, 0, 0], _times(t))
    return _signal(position, speed)


def lorenz(t: ArrayLike) -> Signal:
    """A twentieth of the first coordinate of the Lorenz system, with ρ = 45."""

    def field(_: float, state: np.ndarray) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (45 - z) - y, x * y - 8 / 3 * z]

    x, y, _ = _integrate(field, [5, 1, 3], _times(t)) / 20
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


def _real(y: ArrayLike) -> Array:
    y = jnp.asarray(y)
    if jnp.iscomplexobj(y):
        raise TypeError("y is complex. Pass its real and imaginary parts separately.")
    return y if jnp.issubdtype(y.dtype, jnp.floating) else y.astype(float)


def add_noise(
    key: PRNGKeyArray,
    y: ArrayLike,
    *,
    scale: ArrayLike = 0.1,
    kind: Literal["normal", "laplace", "uniform"] = "normal",
) -> Float[Array, "..."]:
    """`y` with independent noise on every sample.

    Args:
        key: A JAX random key.
        y: The clean samples.
        scale: The standard deviation of normal noise, or the mean size of Laplace and
            uniform noise. Uniform noise thus lies within `±2 * scale`.
        kind: The distribution.
    """
    draws: dict[str, Callable] = {
        "normal": jax.random.normal,
        "laplace": jax.random.laplace,
        "uniform": lambda *args: 4 * jax.random.uniform(*args) - 2,
    }
    if kind not in draws:
        raise ValueError(f"kind must be one of {tuple(draws)}, not {kind!r}.")
    y = _real(y)
    size = as_setting(scale, "scale", allow_zero=True).astype(y.dtype)
    return y + size * draws[kind](key, y.shape, y.dtype)


def add_outliers(
    key: PRNGKeyArray, y: ArrayLike, *, fraction: float = 0.01, axis: int = 0
) -> Float[Array, "..."]:
    """`y` with some samples thrown up or down by 50% to 150% of their series' range.

    Args:
        key: A JAX random key.
        y: The samples.
        fraction: The share of each series to throw, rounded to whole samples.
        axis: The axis of time.
    """
    if not 0 <= fraction <= 1:
        raise ValueError(f"fraction must be from 0 to 1, not {fraction}.")
    y = _real(y)
    axis = as_integer(axis, "axis", -y.ndim, y.ndim - 1)
    pick, side, size = jax.random.split(key, 3)
    place = jax.lax.broadcasted_iota(jnp.int32, y.shape, axis % y.ndim)
    rank = jax.random.permutation(pick, place, axis, independent=True)
    extent = jnp.nanmax(y, axis, keepdims=True) - jnp.nanmin(y, axis, keepdims=True)
    jump = jax.random.uniform(size, y.shape, y.dtype, 0.5, 1.5) * extent
    jump *= jax.random.rademacher(side, y.shape, y.dtype)
    return jnp.where(rank < round(fraction * y.shape[axis]), y + jump, y)
