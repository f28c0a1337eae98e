"""Filters that are the same at every sample, as products of matrices.

A series is cut into blocks. Each block of the result is the window of samples round
it, times one Toeplitz matrix. A recursive filter reaches further, but out there its
kernel is a sum of a few exponentials, the modes. So all the samples on one side of a
window act through one sum for each mode, and those sums join the window.

References:
    Burrus (1972), Block realization of digital filters, IEEE Transactions on Audio and
    Electroacoustics 20(4).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._numerics.recurrence import decaying_sums

BLOCK = 32
# From this many taps on, the FFT is quicker.
_DIRECT = 128


class Modes(NamedTuple):
    """The far weights of some kernels, which are `Re Σ amplitude · exp(rate · lag)`.

    Attributes:
        before: The amplitudes for earlier samples.
        after: Those for later ones.
    """

    rates: Complex[Array, " m"]
    before: Complex[Array, "k m"]
    after: Complex[Array, "k m"]

    def powers(self, lags: np.ndarray) -> Complex[Array, "m lags"]:
        return jnp.exp(self.rates[:, None] * lags.astype(self.rates.dtype)[None])


def smooth_length(least: int) -> int:
    """A length at which the FFT is fast."""
    return min(k << max(-(-least // k) - 1, 0).bit_length() for k in (1, 3, 5, 9, 15))


def _blocks(x: Array, count: int) -> Array:
    """So many, with zeros after `x`."""
    short = max(count * BLOCK - x.shape[-1], 0)
    x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, short)])
    return x[..., : count * BLOCK].reshape(*x.shape[:-1], count, BLOCK)


def _toeplitz(taps: Array) -> Array:
    """Entry `[k, i, j]` is `taps[k, BLOCK − 1 + i − j]`."""
    rows = np.arange(BLOCK - 1, taps.shape[1])
    return taps[:, rows[:, None] - np.arange(BLOCK)]


def _products(parts: list[Array], matrices: Array, count: int) -> list[Array]:
    windows = jnp.concatenate(parts, -1)
    found = (jnp.matmul(windows, x, precision="highest") for x in matrices)
    return [lax.collapse(x, x.ndim - 2)[..., :count] for x in found]


def correlate(
    kernels: Float[Array, "k w"], x: Float[Array, "*m n"], count: int
) -> list[Float[Array, "*m count"]]:
    """`Σⱼ kernel[j]·x[i + j]` for each kernel and `i < count`, with zeros after `x`.

    Long kernels go through the FFT.
    """
    width = kernels.shape[1]
    if width < _DIRECT:
        span, rows = 1 + -(-(width - 1) // BLOCK), -(-count // BLOCK)
        blocks = _blocks(x, rows + span - 1)
        taps = jnp.pad(kernels, ((0, 0), (BLOCK - 1, span * BLOCK - width)))
        parts = [blocks[..., k : k + rows, :] for k in range(span)]
        return _products(parts, _toeplitz(taps), count)
    size = smooth_length(max(count + width - 1, x.shape[-1]))
    spectrum = jnp.fft.rfft(x, size)
    return [
        jnp.fft.irfft(spectrum * response.conj(), size)[..., :count]
        for response in jnp.fft.rfft(kernels, size)
    ]


def correlate_recursively(
    taps: Float[Array, "k w"], modes: Modes, x: Float[Array, " n"], margin: int
) -> list[Float[Array, " n-2*margin"]]:
    """Filter `x` but for its margins, by kernels that fade within a margin's length.

    Args:
        taps: The weights at lags below 1.5 blocks, with lag zero in the middle.
        modes: The weights at lags over half a block.
        x: One series.
        margin: A whole number of blocks, and half a block more.
    """
    count, skip = len(x) - 2 * margin, margin // BLOCK
    rows, lags = -(-count // BLOCK), np.arange(BLOCK)
    blocks = _blocks(x, rows + 2 * skip + 1)
    parts = [blocks[skip + k : skip + k + rows] for k in (0, 1)]
    matrices = [_toeplitz(taps)]
    inward = jnp.concatenate([modes.powers(lags[::-1]), modes.powers(lags)])
    inward = jnp.concatenate([inward.real, inward.imag]).T
    sums = jnp.matmul(blocks, inward, precision="highest")
    earlier, later = jnp.split(lax.complex(*jnp.split(sums, 2, 1)), 2, 1)
    sums = jnp.stack([earlier, later[::-1]], 1)
    decay = jnp.broadcast_to(jnp.exp(BLOCK * modes.rates), sums.shape)
    sums = decaying_sums(decay, sums)[skip - 1 : skip - 1 + rows]
    for order, far, amplitudes in zip(
        (1, -1), sums.swapaxes(0, 1), modes[1:], strict=True
    ):
        outward = modes.powers(lags[::order] + BLOCK // 2 + 1)
        outward = amplitudes[..., None] * outward[None]
        parts += [far.real[::order], far.imag[::order]]
        matrices += [outward.real, -outward.imag]
    return _products(parts, jnp.concatenate(matrices, 1), count)
