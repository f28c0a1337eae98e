"""Unwrapping samples that are known only up to a period."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arguments import as_scalar
from .dtypes import working_dtype
from .programs import program
from .samples import Samples
from .series import previous, since_observed


def _turns(y: Array, steps: Array, observed: Array) -> Array:
    """The whole turns to add to each sample, for a period of one."""
    last = previous(observed)[1:]
    counted = observed[1:] & (last >= 0)
    change = jnp.where(counted, y[1:] - y[last], 0)
    elapsed = jnp.where(counted, since_observed(steps, observed), 0)

    # A gap may hide turns. Expect the mean rate over as long a time on either side.
    moving = elapsed > 0
    logs = jnp.log(jnp.where(moving, elapsed, 1))
    short = elapsed < 1.9 * jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(moving), 1))
    clock = jnp.pad(jnp.cumsum(elapsed * short), (1, 0))
    angle = jnp.pad(jnp.cumsum((change - jnp.round(change)) * short), (1, 0))
    ends = jnp.clip(clock[1:] + jnp.stack([-elapsed, elapsed]), 0, clock[-1])
    before, after = jnp.interp(ends / clock[-1], clock / clock[-1], angle)
    seen = ends[1] - ends[0]
    expected = jnp.where(~short & (seen > 0), (after - before) * (elapsed / seen), 0)
    return jnp.pad(jnp.cumsum(jnp.round(expected - change)), (1, 0))


@program
def _unwrap(samples: Samples, period: Array) -> tuple[Samples, Array]:
    dtype = working_dtype(samples.y.dtype)
    y, period = samples.columns(samples.y).astype(dtype), period.astype(dtype)

    def table(x: Any, length: int) -> Array:
        x = samples.columns(x) if x.ndim > 1 else jnp.reshape(x, (-1, 1))
        return jnp.broadcast_to(x, (length, y.shape[1]))

    observed = jnp.isfinite(y)
    if samples.weights is not None:
        observed &= table(samples.weights, len(y)) > 0
    frozen = lax.stop_gradient((y / period, table(samples.steps, len(y) - 1)))
    shift = jax.vmap(_turns, 1, 1)(*frozen, observed) * period
    shift = samples.from_columns(jnp.where(jnp.isfinite(shift), shift, jnp.inf))
    return dataclasses.replace(samples, y=samples.y + shift), shift


def unwrap(samples: Samples, period: Any) -> tuple[Samples, Array | None]:
    """Continuous samples, and what was added to each. None leaves them as they are."""
    if period is None:
        return samples, None
    if samples.is_complex:
        raise TypeError("y is complex, but period is for real angles. Leave it out.")
    return _unwrap(samples, as_scalar(period, "period"))
