"""A start-up transient: the first readings rush one way, as no later ones do."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .readings import Readings, places

# Shares of the readings: the lag of a change, the longest transient, and what is surely
# past it.
_LAG, _LONGEST, _PAST = 200, 20, 10


def _elapsed(readings: Readings) -> Float[Array, " n"]:
    """Since the first reading."""
    series = readings.series
    times = jnp.pad(jnp.cumsum(series.steps), (1, 0))
    return times - times[jnp.argmax(series.observed)]


def startup_time(readings: Readings, bandlimit: Array) -> Float[Array, ""]:
    """How long it lasts, or zero. A decay that lies within `bandlimit` is signal."""
    where, rank = places(readings.series.observed)
    y, count = readings.clean[where], rank[-1] + 1
    index, lag = lax.iota(jnp.int32, len(y)), jnp.maximum(count // _LAG, 2)
    changes = jnp.roll(y, -lag) - y
    later = (index >= count // _PAST) & (index < count - lag)
    usual = jnp.max(abs(changes), where=later, initial=jnp.finfo(y.dtype).eps)
    # A quick transient looks like spikes, which `clean` lacks.
    raw = readings.series.y[where]
    early = jnp.roll(raw, -lag) - raw
    early = jnp.where(index < count // _PAST, early * jnp.sign(early[0]), 0)
    end = jnp.max(jnp.where(early > 1.5 * usual, index + 1, 0))
    found = (early[0] > 3 * usual) & (early.min() > -1.5 * usual)
    found &= (end > 1) & (end * _LONGEST <= count) & (early[0] > early.max() / 2)
    # If nothing happens afterward, the decay is what was being measured.
    extent = jnp.max(y, where=later, initial=-2) - jnp.min(y, where=later, initial=2)
    found &= extent > 2 * usual

    # Three more time constants leave a twentieth of the usual change.
    decay = end.astype(y.dtype) / jnp.log(jnp.maximum(early[0] / (1.5 * usual), 2))
    found &= 2 * jnp.pi * bandlimit * decay * readings.series.spacing < 1
    last = jnp.minimum(end + (3 * decay).astype(jnp.int32), count // _PAST)
    times = _elapsed(readings)[where]
    return jnp.where(found, (times[last] + times[last + 1]) / 2, 0)


def after_startup(readings: Readings, time: Array) -> Readings:
    """Without the readings within `time` of the first, unless that is nearly all."""
    series = readings.series
    early = series.observed & (_elapsed(readings) < time) & (time > 0)
    early &= series.n_observed - jnp.sum(early) > 5
    return readings._replace(
        series=series.without(early), jumps=readings.jumps * ~early
    )
