"""What the chooser sees: numbers that have no unit, and that ignore the sign of `y`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.averages import mean
from ..._numerics.recurrence import shift
from ..knots import around
from ..noise import median_of
from .readings import CELL, Readings, in_cells
from .variances import Variances, variances_of, widths_for


class Known(NamedTuple):
    """What the caller said, in the units of the readings. Zero stands for nothing.

    Attributes:
        bandlimit: In radians for a typical step.
    """

    deriv: Any
    bandlimit: Any
    noise: Any
    jumps: Any


class Features(NamedTuple):
    """Of each sample, of each cell at each level, and of each level.

    Attributes:
        floor: The logarithm of the typical variance at the finest scale.
        anchors: What each level's proposals are measured from. See `network.py`.
        lines: The frequency of the sine that would explain each level, or zero.
    """

    samples: Float[Array, "n 17"]
    cells: Float[Array, "levels cells 20"]
    levels: Float[Array, "levels 51"]
    anchors: Float[Array, "levels 5"]
    lines: Float[Array, " levels"]
    total: Int[Array, ""]
    floor: Float[Array, ""]


def _squash(x: Array) -> Array:
    """Linear for small logarithms, and slow to grow for large ones."""
    return x / jnp.sqrt(4 + 2 * abs(x))


def _of_samples(readings: Readings, deviation: Array) -> Array:
    y, gaps, inside = readings.y, readings.gaps, readings.inside
    index, last = jnp.arange(len(y)), readings.total - 1
    change = jnp.where(index < last, shift(y, True) - y, 0) / deviation
    slope = median_of(around(change / jnp.maximum(gaps, 0.1), last, 2))
    surprise = jnp.where(index < last, change - slope * gaps, 0)
    sizes = [
        change,
        surprise,
        surprise + shift(surprise),
        surprise - shift(surprise),
        readings.score * 3,
        readings.change * 3,
        readings.repeats,
        readings.run - 1,
        gaps,
    ]
    extremes = [f(jnp.where(inside, y, y[0])) for f in (jnp.min, jnp.max)]
    ends = jnp.stack([index / 3, index / 20, (last - index) / 3]).astype(y.dtype)
    others = [
        jnp.tanh(change) * jnp.tanh(shift(change)),
        jnp.log(readings.weights + 1e-6) / 3,
        (readings.repeats > 0) * 2,
        (y == extremes[0]) | (y == extremes[1]),
        abs(change) * deviation < 1.5 * readings.resolution,
    ]
    rows = [
        jnp.log1p(jnp.minimum(abs(jnp.stack(sizes)), 1e6)) / 2,
        jnp.exp(-abs(ends)),
        jnp.stack([x.astype(y.dtype) for x in others]),
    ]
    return jnp.where(inside[None], jnp.concatenate(rows), 0).T


def _lines(covariances: Array, widths: np.ndarray) -> tuple[Array, Array]:
    """A sine's frequency in radians for a sample, and its share of the variance.

    Its covariances at three even lags obey r₋ + r₊ = 2 cos(θ) r, as in Prony's method.
    """
    a, b, c, d = (covariances[:, 1:] / (covariances[:, :1] + 1e-30)).T
    size = b * b + c * c + 1e-12
    cosine = jnp.clip((b * (a + c) + c * (b + d)) / (2 * size), -0.999, 0.999)
    share = jnp.sqrt(abs(size - 2 * cosine * b * c) / (1.05 - cosine**2))
    return jnp.arccos(cosine) / np.ceil(widths / 2), jnp.minimum(share, 1.5)


def moments_of(readings: Readings) -> tuple[Variances, Array]:
    """What is quadratic in the samples: the variances by scale, and the total one."""
    y, inside = readings.y, readings.inside
    return variances_of(readings), mean((y - mean(y, inside)) ** 2, inside)


def describe(readings: Readings, known: Known, moments: Any = None) -> Features:
    """`moments` takes the place of the readings' own."""
    dtype, inside = readings.y.dtype, readings.inside
    (local, whole, lag, covariances), variance = moments or moments_of(readings)
    least = (4 * jnp.finfo(dtype).eps) ** 2 + readings.resolution**2 / 100
    local, whole = jnp.log(local + least), jnp.log(whole + least)
    marks = inside, readings.repeats == 0, readings.score > 4
    tallies = in_cells(jnp.stack([(x & inside).astype(dtype) for x in marks]))
    sizes, fresh, spikes = tallies
    # A geometric mean ignores brief events, which an arithmetic one is ruled by.
    typical = jnp.sum(local[:, 1] * fresh[None, None], -1) / jnp.sum(fresh)
    floor = typical[0, 3]
    local, whole, typical = (x - floor for x in (local, whole, typical))
    own, total, raw = local[:, 1], whole[:, 1], whole[:, 0]

    def from_finer(x: Array) -> Array:
        return x - jnp.concatenate([x[:1], x[:-1]])

    count, widths = readings.total.astype(dtype), widths_for(len(inside)).astype(dtype)
    middles = np.arange(len(sizes), dtype=dtype) * CELL + CELL / 2
    to_end = abs(jnp.minimum(middles, count - middles))[None] / widths[:, None]
    shares = jnp.stack([1 - fresh / jnp.maximum(sizes, 1), spikes])
    cells = [
        own - typical[..., None],
        own[:, 1:] - own[:, :-1],
        own[:, ::3],
        local[:, 0, ::3] - own[:, ::3],
        from_finer(own[:, 3:4]),
        jnp.maximum(own[:, 1::2] - total[:, 1::2, None], -2) * 2,
        jnp.stack([6 * jnp.exp(-to_end / 3), 3 * jnp.log(lag)], 1),
        jnp.broadcast_to(3 * shares, (len(widths), *shares.shape)),
    ]

    def told(x: Array, relative: Any) -> list:
        return [3 * (x > 0), jnp.where(x > 0, relative(jnp.log(x + (x == 0))), 0)]

    log_widths, finest = np.log(widths), total[:, 3] + floor
    lines, coherence = _lines(covariances, widths)
    facts = [
        6 * coherence,
        6 * coherence**4,
        3 * coherence * (lines * widths - 2),
        *told(known.bandlimit, lambda x: 3 * (x + log_widths - 1)),
        *told(known.noise, lambda x: finest - 2 * x),
        *told(readings.resolution, lambda x: finest - 2 * x + 2.5),
        *(3 * (known.deriv == k) for k in (0, 2, 3)),
        3 * known.jumps,
        3 / widths,
        3 / np.sqrt(widths),
        jnp.log(count / widths) - 3,
        12 * widths / count,
        finest - log_widths - jnp.log(variance + least) + 5,
        6 * (1 - jnp.sum(fresh) / count),
        6 * mean(abs(jnp.log(readings.gaps + 0.05)), inside & shift(inside, True)),
    ]
    levels = [
        total,
        total[:, 1:] - total[:, :-1],
        typical[:, 1:] - typical[:, :-1],
        2 * (total - typical),
        2 * from_finer(total),
        2 * from_finer(typical[:, 1:]),
        (raw - total)[:, 1:],
        jnp.stack(
            [jnp.broadcast_to(jnp.asarray(x, dtype), len(widths)) for x in facts], 1
        ),
    ]
    density = (typical - from_finer(typical))[:, 4:]
    anchors = jnp.hstack([-log_widths[:, None], total[:, :3], density])
    found = (
        _of_samples(readings, jnp.exp(floor / 2)),
        _squash(jnp.hstack(cells)).swapaxes(1, 2),
        _squash(jnp.hstack(levels)),
        anchors,
        jnp.where((known.bandlimit > 0) & (lines > known.bandlimit), 0, lines),
    )
    return Features(*found, readings.total, floor)
