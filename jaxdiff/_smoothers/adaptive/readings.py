"""Telling a sensor's readings from what its logger did with them.

Everything here looks at runs: stretches of consecutive samples of one value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.series import Series, since_observed
from ..._numerics.clamp import clamp
from ..knots import around, places
from ..noise import median_of

# In typical changes between readings, which for white noise are about a deviation.
_WILD, _JUMP = 4.0, 6.0
# Equal rounded readings in a row share one error, and count as at most so many.
_RUN = 6


class Readings(NamedTuple):
    """A series as the smoother should see it.

    Attributes:
        series: Without held samples and drop-outs, and with long runs weighted down.
        suspect: The samples that look like spikes.
        jumps: Whether the value jumps in the step after each sample.
        resolution: The rounding step, in units of `series.y`, or zero.
        held: The samples that only repeat a reading.
    """

    series: Series
    suspect: Bool[Array, " n"]
    jumps: Bool[Array, " n"]
    resolution: Float[Array, ""]
    held: Bool[Array, " n"]


def _share(x: Array, among: Array) -> Array:
    return jnp.sum(jnp.where(among, x, 0)) / jnp.maximum(jnp.sum(among), 1).astype(
        x.dtype
    )


def _typical(x: Array, among: Array) -> Array:
    """The geometric mean."""
    return jnp.exp(_share(jnp.log(jnp.where(among, x, 1)), among))


def _resolution(changes: Array, moves: Array, blur: Array) -> Array:
    """The greatest step of which nearly all changes are multiples, or zero.

    It is looked for among the least change and a few low quantiles of them.
    """
    real = moves & (changes > 8 * blur)
    least = jnp.min(changes, where=real, initial=2)
    typical = _typical(changes, real)
    trials = jnp.stack([least, typical / 2, typical])[:, None]
    # Replace each trial step by the least change that is over 0.75 times as large.
    above = jnp.where(real & (changes > 0.75 * trials), changes, 2)
    steps = jnp.min(above, 1, keepdims=True)
    ratios = changes / steps
    multiples = jnp.round(ratios)
    fits = real & (abs(ratios - multiples) < 0.1) & (multiples > 0) & (multiples <= 32)
    tested = real & (multiples <= 32)
    count = jnp.sum(fits, 1)
    found = (5 * count > 4 * jnp.sum(tested, 1)) & (4 * count > jnp.sum(real))
    found &= jnp.sum(fits & (multiples == 1), 1) >= 3
    steps = jnp.sum(fits * changes, 1) / jnp.maximum(jnp.sum(fits * multiples, 1), 1)
    return jnp.max(jnp.where(found, steps, 0))


def screen(series: Series) -> Readings:
    """Find held readings, rounding, drop-outs, spikes and jumps."""
    y, observed = series.y, series.observed
    dtype, index = y.dtype, lax.iota(jnp.int32, len(y))
    where, rank = places(observed)
    total = rank[-1] + 1
    packed = y[where]
    heads = observed & ((rank == 0) | (y != packed[rank - 1]))
    first, run = places(heads)
    runs = run[-1] + 1
    real, moves = index < runs, index < runs - 1
    starts = jnp.where(real, rank[first], total)
    lengths = jnp.maximum(jnp.append(starts[1:], total) - starts, 1).astype(dtype)
    values = y[first]

    window = around(values, runs, 3)
    centre = median_of(window[:])
    before, after = (abs(values - window[k]) for k in (2, 4))
    size = jnp.max(abs(centre), where=real, initial=0)
    blur = jnp.finfo(dtype).eps * size
    local = median_of(around(after, runs - 1, 4))
    spread = jnp.maximum(local, _typical(lax.stop_gradient(after), moves)) + 16 * blur

    # A setpoint or a switch has few runs, whose values do not follow from each other.
    level = _share(centre, real)
    follows = _share(local**2, moves) < _share((centre - level) ** 2, real)
    sampled = (runs >= 40) | ((runs >= 8) & (follows | (2 * runs > total)))
    far = abs(values - centre) > 10 * size
    outlying = sampled & (abs(values - centre) > _WILD * spread)
    outlying &= (8 * lengths < total) | far

    resolution = _resolution(lax.stop_gradient(after), moves, blur)
    # Exact samples of a line or a parabola lie on a lattice too, but do not jitter.
    near = around(packed, total, 2)
    third = abs(near[4] - near[1] - 3 * (near[3] - near[2]))
    jitters = 2 * jnp.sum((third > resolution / 2) & (index < total)) > runs
    levels = jnp.max(values, where=real & ~outlying, initial=-jnp.inf)
    levels -= jnp.min(values, where=real & ~outlying, initial=jnp.inf)
    resolution *= jitters & (levels > 1.5 * resolution) & (runs > 4) & (total > 12)
    resolution = lax.stop_gradient(resolution)

    # Holding repeats a reading between changes of several steps. Rounding seldom does.
    moving = real & ~outlying & (jnp.minimum(before, after) > 1.5 * resolution)
    chance = _share((after < 1.5 * resolution).astype(dtype), moves)
    usual = _typical(lengths, moving)
    brief = moving & (lengths <= 5 * usual)
    repeats = jnp.sum(brief & (lengths > 1))
    holds = (
        sampled & (repeats >= 4) & (repeats > jnp.minimum(chance, 0.4) * brief.sum())
    )
    period = jnp.where(holds, jnp.maximum(_share(lengths, brief), 1), 1)
    counts = jnp.where(holds & brief, 1, jnp.maximum(jnp.round(lengths / period), 1))
    # A stale reading ends in a large jump, when the sensor catches up.
    later = median_of(window[4:])
    stale = jnp.minimum(after, abs(later - values)) > _WILD * spread
    counts = jnp.where(sampled & moves & stale & (8 * lengths < total), 1, counts)

    position = (rank - starts[run]).astype(dtype)
    pace = (counts / lengths)[run]
    fresh = jnp.floor((position + 0.01) * pace) > jnp.floor((position - 0.99) * pace)
    dropped = observed & (outlying & (lengths > 1))[run]
    held = observed & ~fresh & ~dropped
    kept = observed & ~held & ~dropped

    winsorised = jnp.where(outlying, centre, values)
    elapsed = jnp.pad(since_observed(series.steps, kept), (1, 0))
    spacing = _typical(elapsed, kept & (index > jnp.argmax(kept)) & (elapsed > 0))
    beside = around(winsorised, runs, 2)
    change = winsorised - beside[1]
    lone = abs(change) > 3 * jnp.maximum(
        abs(beside[1] - beside[0]), abs(beside[3] - winsorised)
    )
    resting = ~sampled & (lengths > 2) & (jnp.roll(lengths, 1) > 2) & (resolution == 0)
    # A jump lasts, and stands out from the changes on both sides of it.
    nearby = jnp.max(jnp.stack(around(spread, runs, 8)[::8]), 0)
    bound = _JUMP * nearby * jnp.maximum(elapsed[first] / spacing, 1)
    lasts = jnp.minimum(abs(change), abs(beside[3] - beside[0])) > bound
    jumped = real & (index > 0) & (resting | (sampled & lone & lasts))
    jumps = heads & jumped[run] & (change[run] != 0)

    bound = 1e3 * spread + 10 * size
    bounded = jnp.where(outlying, clamp(values, centre - bound, centre + bound), values)
    y = jnp.where(kept, jnp.where(outlying[run], bounded[run], y), 0)
    scale = lax.stop_gradient(jnp.max(abs(y)))
    scale = jnp.where(scale > 0, scale, 1)
    shared = jnp.where(resolution > 0, jnp.maximum(counts / _RUN, 1), 1)
    fewer = series.without(~kept)
    return Readings(
        fewer._replace(
            y=y / scale,
            weights=fewer.weights / shared[run],
            scale=series.scale * scale,
            spacing=spacing,
        ),
        kept & outlying[run],
        jnp.roll(jumps, -1),
        resolution / scale,
        held,
    )
