"""Even samples as a straight line plus a series of sines, for filtering by the FFT.

Mirrored and negated about both ends, the samples are periodic, so a filter is a product
with its gain. That extension would jump unless the signal vanished at the ends, so a
line is taken off first and put back afterward.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float


def frequencies(n: int, dtype: Any) -> Float[Array, " n+1"]:
    """Of the sines, in radians per sample."""
    return jnp.arange(n + 1, dtype=dtype) * (jnp.pi / n)


def centred_difference(omega: Array, deriv: int, accuracy: int = 2) -> Array:
    """What a centred stencil makes of `omega**deriv`, up to the second derivative."""
    square = jnp.square(2 * jnp.sin(omega / 2))
    if deriv == 2:
        return square * (1 + square / 12 * (accuracy > 2))
    slope = jnp.sin(omega) * (1 + square / 6 * (accuracy > 2))
    return slope if deriv else jnp.ones_like(omega)


def _ramp(n: int, dtype: Any) -> Array:
    return (jnp.arange(n, dtype=dtype) - (n - 1) / 2) / n


def _transform(x: Array) -> Array:
    return jnp.fft.rfft(jnp.concatenate([x, -x[::-1]]))


class Sines(NamedTuple):
    """The line, and the spectrum of the rest, mirrored and negated beyond each end."""

    level: Float[Array, ""]
    rise: Float[Array, ""]
    spectrum: Complex[Array, " n+1"]

    @classmethod
    def of(cls, y: Float[Array, " n"], gain: Float[Array, " n+1"]) -> "Sines":
        """With the line that makes the least of what this gain removes.

        A line through the end samples would leave their noise in the result.
        """
        n, ramp = len(y), _ramp(len(y), y.dtype)
        rough = jnp.sin(frequencies(n, y.dtype) / 2) ** 4
        weight = jnp.square(1 - gain) + jnp.finfo(y.dtype).eps ** 0.5 * rough
        # One shape is even about the middle and one odd, so they are orthogonal, and
        # one transform weighs both.
        both = jnp.fft.irfft(weight * _transform(1 + ramp), 2 * n)[:n]
        even, odd = both + both[::-1], both - both[::-1]
        level = jnp.sum(even * y) / jnp.sum(even)
        rise = jnp.sum(odd * y) / jnp.sum(odd * ramp)
        return cls(level, rise, _transform(y - level - rise * ramp))

    def curves(self, gain: Any, factor: Array, deriv: int) -> tuple[Array, Array]:
        """The value, and a derivative per sample with `factor` for `omega**deriv`."""
        n = len(self.spectrum) - 1

        def waves(factor: Array) -> Array:
            return jnp.fft.irfft(self.spectrum * factor, 2 * n)

        line = self.level + self.rise * _ramp(n, factor.dtype), self.rise / n, 0
        if deriv != 1:
            value, other = waves(gain)[:n], waves(factor * 1j**deriv)[:n]
            return value + line[0], other + line[deriv]
        # The value is odd about the end and the slope is even, so one transform serves.
        # They are brought to one size first, or the slope would lose its digits.
        size = lax.stop_gradient(jnp.clip(jnp.max(jnp.abs(factor)), 1 / n, 1))
        both = waves(gain + 1j * (factor / size))
        near, far = both[:n], both[: n - 1 : -1]
        return (near - far) / 2 + line[0], (near + far) * (size / 2) + line[1]
