"""Draws of a linear model's states, by running the equation of `steps` backward.

References:
    Carter and Kohn (1994), doi:10.1093/biomet/81.3.541.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.chunks import by_chunks
from ..._numerics.normals import Stream, normals
from ..._numerics.roots import triangular
from ..posterior import Posterior
from .backward import smoothed_means
from .gains import smoother_gains
from .linear import means
from .readings import Readings, as_posterior
from .system import System

# How many draws are worked side by side.
_LANES = 128


def draw_states(
    system: System, readings: Readings, stream: Stream, count: int
) -> tuple[Float[Array, "count t n"], Posterior]:
    """The draws, and the smoother's result, whose status is theirs."""
    y, present, u, valid = readings.clean()
    gains, (length, size) = (
        smoother_gains(system, present, False),
        (len(y), len(system.m0)),
    )
    mean, log_likelihood = means(
        system, gains, *jax.tree.map(lambda x: x[..., None], (system.m0, y, u))
    )
    assert gains.conditional is not None
    root, gain, noise = gains.conditional
    # No sample tells of the state after the last, which is therefore more noise.
    stop = length if system.inside is None else jnp.sum(system.inside)
    last = (jnp.arange(length) >= stop - 1)[:, None, None]
    noise = jax.vmap(triangular)(jnp.concatenate([noise, gain * last], 2))
    chain = gains.conditional._replace(gain=gain * ~last)
    counters = jnp.arange(length * size).reshape(length, size, 1)

    def chunk(cut: Callable[[Array], Array]) -> Array:
        z = normals(stream, counters, cut(jnp.arange(count))).astype(y.dtype)
        found = smoothed_means(chain, noise, jnp.broadcast_to(mean, z.shape), z)
        return jnp.moveaxis(found, -1, 0)

    draws = by_chunks(chunk, count, _LANES, 0) if count > _LANES else chunk(lambda x: x)
    posterior = as_posterior(mean[..., 0], root, log_likelihood[0], valid)
    return jnp.where(posterior.ok, draws, jnp.nan), posterior
