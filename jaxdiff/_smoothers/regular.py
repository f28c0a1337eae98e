"""Whether a series is even, complete and equally weighted, which allows shortcuts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.series import Series, even_tolerance


def drift(steps: Float[Array, " n-1"]) -> Float[Array, " n"]:
    """How many mean steps each sample lies beyond its place on an even grid."""
    step = jnp.mean(steps)
    excess = (steps - step) / step
    return jnp.pad(jnp.cumsum(excess - jnp.mean(excess)), (1, 0))


@jax.custom_jvp
def _departure(steps: Array, weights: Array) -> Array:
    return jnp.max(jnp.abs(drift(steps)) + jnp.abs(weights - 1))


@_departure.defjvp
def _departure_jvp(primals: tuple, _: tuple) -> tuple[Array, Array]:
    # A shortcut ignores the times and weights, so it has no derivative in them.
    far = jnp.maximum(_departure(*primals), 1)
    return far, jnp.zeros_like(far)


def is_regular(series: Series) -> Bool[Array, ""]:
    return _departure(series.steps, series.weights) < even_tolerance(series.steps)
