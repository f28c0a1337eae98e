"""What each sensor's readings show by themselves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.averages import deviation, mean
from ..._numerics.recurrence import shift
from ..._smoothers.automatic.readings import Readings, read


class Survey(NamedTuple):
    """Noise is that of a reading of weight one, and like `size` is in units of `y`.

    Attributes:
        noise: A first guess, which takes any roughness for noise.
        floor: The least that rounding leaves.
        size: Of the largest reading that is not wild.
        step: The typical time from one reading to the next.
        times: How many distinct ones it has.
        held: For each reading, whether it only repeats an earlier one.
        stuck: Whether it is one of a long run that its noise would have broken.
        wild: Whether it is far from its neighbours.
    """

    noise: Float[Array, " k"]
    floor: Float[Array, " k"]
    size: Float[Array, " k"]
    step: Float[Array, " k"]
    times: Int[Array, " k"]
    held: Bool[Array, " n"]
    stuck: Bool[Array, " n"]
    wild: Bool[Array, " n"]


def _roughness(readings: Readings, changed: Array) -> Array:
    """From each reading's distance to the line through its two neighbours.

    References:
        Gasser, Sroka and Jennen-Steinmetz (1986), doi:10.1093/biomet/73.3.625.
    """
    y, gaps, inside = readings.y, readings.gaps + 1e-3, readings.inside
    share = gaps / (gaps + shift(gaps))
    variances = 1 / jnp.where(inside, readings.weights, 1)
    spread = share**2 * shift(variances) + (1 - share) ** 2 * shift(variances, True)
    misses = y - share * shift(y) - (1 - share) * shift(y, True)
    counted = shift(inside) & shift(inside, True) & changed
    found = deviation(misses / jnp.sqrt(variances + spread), counted)
    return jnp.where(jnp.any(counted), found, 0)


def _survey_one(y: Array, steps: Array, weights: Array) -> Survey:
    readings = read(y, steps[:-1], weights)
    inside, repeated = readings.inside, readings.inside & (readings.repeats > 0)
    fresh = jnp.sum(inside & ~repeated)
    # A slow sensor in a fast log repeats itself in runs of about one length.
    slow = (3 * fresh < 2 * readings.total) & (fresh >= 8) & (readings.resolution == 0)
    usual = jnp.exp(mean(jnp.log(jnp.maximum(readings.run, 1)), inside & ~repeated))
    held = repeated & slow & (usual > 1.5) & (readings.run <= 3 * usual)
    wild = (readings.score > 8) & (readings.total > 7)

    size = jnp.max(jnp.where(inside & ~wild, abs(readings.y), 0))
    floor = jnp.hypot(readings.resolution / 12**0.5, jnp.finfo(y.dtype).eps * size)
    noise = _roughness(readings, ~repeated)
    # A sensor that rounds coarsely repeats itself in short runs as well.
    brief = jnp.sum(repeated & (readings.run < 8))
    stuck = repeated & (readings.run >= 8) & (5 * brief <= fresh)
    return Survey(
        noise * readings.scale,
        floor * readings.scale,
        size * readings.scale,
        readings.step * readings.total / jnp.sum(inside & ~held),
        jnp.sum(inside & (shift(readings.gaps) > 0)) + jnp.any(weights > 0),
        held[readings.rank] & (weights > 0),
        stuck[readings.rank] & (weights > 0),
        wild[readings.rank] & (weights > 0),
    )


def survey(y: Array, steps: Array, weights: Float[Array, "k n"]) -> Survey:
    """`weights` has a row for each sensor, which is zero at the others' readings."""
    found = jax.vmap(_survey_one, (0, None, 0))(
        jnp.where(weights > 0, y, 0), steps, weights
    )
    # Where every sensor stands still, so does the quantity.
    latest = lax.cummax(jnp.where(weights > 0, jnp.arange(len(y)), 0), 1)
    still = jnp.take_along_axis(found.stuck, latest, 1) | (found.times == 0)[:, None]
    return found._replace(
        held=jnp.any(found.held, 0),
        stuck=jnp.any(found.stuck, 0) & ~jnp.all(still, 0),
        wild=jnp.any(found.wild, 0),
    )
