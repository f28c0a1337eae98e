"""A steady sine that rides on a signal."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...._core.series import Series
from ...._linalg.averages import mean
from ...._linalg.correlate import smooth_length
from ...regular import drift


def ticks(series: Series) -> Float[Array, " n"]:
    """The times in typical steps, from the middle of the observed samples."""
    index = jnp.arange(len(series.y), dtype=series.steps.dtype)
    times = (index + drift(series.steps)) * (jnp.mean(series.steps) / series.spacing)
    return times - lax.stop_gradient(mean(times, series.observed))


def waves(series: Series, frequency: Array) -> Float[Array, "2 n"]:
    phase = 2 * jnp.pi * frequency * series.spacing * ticks(series)
    return jnp.stack([jnp.cos(phase), jnp.sin(phase)])


def strongest(series: Series, residual: Array) -> tuple[Array, Array]:
    """The frequency that stands out most, and the log likelihood that it would gain.

    The residual is in deviations of the noise.
    """
    times, size = ticks(series), smooth_length(8 * len(residual))
    # Times are rounded to half steps for the FFT, and Newton's method then mends that.
    places = jnp.round(2 * (times - times[0])).astype(int) % size
    power = jnp.abs(jnp.fft.rfft(jnp.zeros(size, times.dtype).at[places].add(residual)))
    # It stops short of the Nyquist frequency, at which a sine has no phase.
    peak = 1 + jnp.argmax(power[1 : int(0.235 * size)])
    rate = peak.astype(times.dtype) * (4 * jnp.pi / size)
    width = jnp.sqrt(mean(times**2, series.observed))
    u = times / width

    def moments(rate: Array) -> list[Array]:
        terms = residual * jnp.exp(-1j * rate * times)
        return [jnp.sum(terms * u**k) for k in range(3)]

    def climb(_: int, rate: Array) -> Array:
        a, b, c = moments(rate)
        bend = jnp.maximum((a.conj() * c).real - abs(b) ** 2, abs(a) ** 2 / 4)
        return rate + jnp.clip((a.conj() * b).imag / (bend + 1e-9), -0.5, 0.5) / width

    rate = jnp.abs(lax.fori_loop(0, 6, climb, rate))
    gain = abs(moments(rate)[0]) ** 2 / series.n_observed
    return rate / (2 * jnp.pi * series.spacing), gain
