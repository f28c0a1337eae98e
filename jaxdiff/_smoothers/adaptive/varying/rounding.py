"""Readings that were rounded to a coarse step."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...._core.series import Series
from ...knots import packed


def _changes(series: Series) -> tuple[Array, Array]:
    """Between consecutive observed samples, packed; and which entries are real."""
    y = packed(series.y, series.observed)
    return jnp.abs(jnp.diff(y)), jnp.arange(len(y) - 1) < series.n_observed - 1


def run_lengths(series: Series, resolution: Array) -> Float[Array, " n"]:
    """How many readings in a row are equal to each."""
    changes, real = _changes(series)
    index, edge = jnp.arange(len(series.y)), ~real | (changes >= resolution / 2)
    first = lax.cummax(index * jnp.pad(edge, (1, 0)))
    last = lax.cummin(jnp.where(jnp.pad(edge, (0, 1)), index, len(edge)), reverse=True)
    rank = jnp.maximum(jnp.cumsum(series.observed) - 1, 0)
    return (last - first + 1)[rank].astype(changes.dtype)
