"""Rounding a length up, so that recordings of nearly equal length share compiled code.

The padding is missing samples at the time of the last, which change nothing. It is put
on and taken off by NumPy, as JAX would compile even that for each length.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._core.arguments import is_traced
from ..._core.samples import Samples
from ..base import Fit

_SHORTEST = 64


def _rounded_up(length: int) -> int:
    """To three significant bits, and to 64 at least."""
    grain = 1 << max(length.bit_length() - 3, 0)
    return max(-(-length // grain) * grain, _SHORTEST)


def _may_move(x: Any) -> bool:
    return not isinstance(x, jax.Array) or len(x.devices()) == 1


def padded(samples: Samples) -> Samples:
    """A wide batch is left alone, as its padding would cost more than compiling."""
    if is_traced(samples) or not _may_move(samples.y) or samples.y.size > 2**20:
        return samples
    n, extra = samples.length, _rounded_up(samples.length) - samples.length

    def pad(x: Any, value: float) -> np.ndarray:
        widths = [(0, 0)] * x.ndim
        widths[samples.axis if x.ndim > 1 else 0] = 0, extra
        return np.pad(np.asarray(x), widths, constant_values=value)

    steps = samples.steps if samples.steps.ndim else np.full(n - 1, samples.steps)
    weights = np.ones(n, steps.dtype) if samples.weights is None else samples.weights
    return dataclasses.replace(
        samples, y=pad(samples.y, np.nan), steps=pad(steps, 0), weights=pad(weights, 0)
    )


def cropped(fit: Fit, samples: Samples) -> Fit:
    if fit.value.shape == samples.y.shape:
        return fit

    def crop(x: Any) -> Any:
        part = (slice(None),) * samples.axis + (slice(samples.length),)
        return x[part] if is_traced(x) else jax.device_put(np.asarray(x)[part])

    value, derivative, std, weights = jax.tree.map(crop, (*fit[:3], fit.weights))
    return Fit(value, derivative, std, fit.status, weights)
