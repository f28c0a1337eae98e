"""Fourier transforms of a series and its mirror image, whose length may be traced.

An FFT needs a static length. But `jk = (j² + k² − (k − j)²) / 2` turns the transform of
any length into a convolution with a chirp, which an FFT of any greater length can do.

References:
    Bluestein (1970), doi:10.1109/TAU.1970.1162132.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from ..correlate import smooth_length


def _chirp(m: Array, n: Array, dtype: Any) -> Array:
    """`exp(−iπ m² / 2n)`, with whole turns taken off before anything is rounded."""
    period = 4 * n
    # m² may overflow the integers, but the wrapped difference from a nearby multiple of
    # the period is still exact.
    turns = jnp.round(jnp.square(m.astype(dtype)) / period.astype(dtype))
    rest = (m * m - turns.astype(m.dtype) * period + 2 * n) % period - 2 * n
    angle = rest.astype(dtype) * (jnp.pi / 2 / n.astype(dtype))
    return lax.complex(jnp.cos(angle), -jnp.sin(angle))


class Circle(NamedTuple):
    """A period of `2n` points, in arrays that have room for `2·size`.

    Attributes:
        chirp: At 0, 1, 2, …, or None if `n` is static, and so equals `size`.
        kernel: The spectrum of its conjugate, at the lags from `−2·size` to `size`.
    """

    n: Any
    size: int
    dtype: Any
    chirp: Array | None = None
    kernel: Array | None = None

    @classmethod
    def of(cls, n: Any, size: int, dtype: Any) -> "Circle":
        if isinstance(n, int):
            return cls(n, size, dtype)
        room = smooth_length(3 * size + 1)
        chirp = _chirp(jnp.arange(2 * size, dtype=jnp.int32), n, dtype)
        gap = jnp.zeros(room - 3 * size, chirp.dtype)
        lags = jnp.concatenate([chirp[: size + 1], gap, chirp[:0:-1]])
        return cls(n, size, dtype, chirp, jnp.fft.fft(lags.conj()))

    @property
    def count(self) -> Float[Array, ""]:  # type: ignore[override]
        """`n`, as a float."""
        return jnp.asarray(self.n, self.dtype)

    @property
    def modes(self) -> Array:
        return jnp.arange(self.size + 1)

    @property
    def frequencies(self) -> Float[Array, " size+1"]:
        """In radians per sample. Those beyond the last mode repeat its frequency."""
        return jnp.minimum(self.modes, self.n).astype(self.dtype) * (
            jnp.pi / self.count
        )

    @property
    def shares(self) -> Float[Array, " size+1"]:
        """How many of the `2n` complex modes each entry of a spectrum stands for."""
        k = self.modes
        return (k <= self.n).astype(self.dtype) + ((k > 0) & (k < self.n))

    def far_half(self, x: Array) -> Array:
        """The points `2n − 1`, `2n − 2`, …, which mirror the first ones."""
        if self.chirp is None:
            return x[: self.n - 1 : -1]
        return x[jnp.maximum(2 * self.n - 1 - jnp.arange(self.size), 0)]

    def mirrored(self, x: Float[Array, " size"]) -> Float[Array, " 2*size"]:
        """The first `n` entries, and then their negatives in reverse."""
        if self.chirp is None:
            return jnp.concatenate([x, -x[::-1]])
        index = jnp.arange(2 * self.size)
        value = x[jnp.clip(jnp.minimum(index, 2 * self.n - 1 - index), 0)]
        return jnp.where(index < self.n, value, -value)

    def rfft(self, x: Float[Array, " 2*size"]) -> Complex[Array, " size+1"]:
        """The transform of the first `2n` points. It is zero beyond the last mode."""
        if self.chirp is None or self.kernel is None:
            return jnp.fft.rfft(x)
        x = jnp.where(jnp.arange(len(x)) < 2 * self.n, x, 0) * self.chirp
        sums = jnp.fft.ifft(jnp.fft.fft(x, len(self.kernel)) * self.kernel)
        return (
            jnp.where(self.modes <= self.n, sums[: self.size + 1], 0)
            * self.chirp[: self.size + 1]
        )

    def irfft(self, spectrum: Complex[Array, " size+1"]) -> Float[Array, " 2*size"]:
        """The inverse of `rfft`. Beyond `2n` points it goes round again."""
        if self.chirp is None or self.kernel is None:
            return jnp.fft.irfft(spectrum, 2 * self.n)
        terms = spectrum.conj() * (self.shares / (2 * self.count))
        terms = jnp.fft.ifft(terms * self.chirp[: self.size + 1], len(self.kernel))
        return (jnp.fft.fft(terms * self.kernel)[: 2 * self.size] * self.chirp).real
