"""The units in which smoothers that model a random walk do their sums."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.series import Series
from .._numerics.clamp import clamp


def walk_units(series: Series, size: Any, cutoff: Array) -> tuple[Array, Array]:
    """A unit of time with process noise one, and the precision of a sample in it."""
    log_max = math.log(jnp.finfo(series.steps.dtype).max)
    rate = 2 * jnp.pi * cutoff
    # A step's variance goes as its length to the power 2·size − 1. For all of them
    # to fit float32, the unit lies midway between the smoother's own time scale
    # and the longest gap. Results do not depend on it.
    own = jnp.clip(1 / rate, series.spacing / 16, series.span)
    widest = math.e ** (0.7 * log_max / (2 * size - 1))
    stretch = jnp.clip(jnp.sqrt(series.longest_gap / own), 1, widest)
    unit = lax.stop_gradient(own * stretch)
    exponent = 2 * size * jnp.log(rate * unit) + jnp.log(series.spacing / unit)
    # Beyond these bounds the fit is a polynomial or an interpolant already.
    most = jnp.minimum(0.3 * log_max + (2 * size - 1) * jnp.log(stretch), 0.9 * log_max)
    precision = jnp.exp(clamp(exponent, -0.5 * log_max, lax.stop_gradient(most)))
    return unit, precision
