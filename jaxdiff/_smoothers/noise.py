"""A level of noise that outliers do not inflate."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.series import Series, since_observed
from .._core.status import Status
from .._numerics.averages import deviation, normalised, sorted_rows
from .._numerics.clamp import at_least, clamp
from .knots import packed, rank

# Runs of outliers up to this long are trimmed before the trial fit.
_RUN = 3


def root_weights(series: Series) -> Float[Array, " n"]:
    return series.observed * jnp.sqrt(jnp.where(series.observed, series.weights, 1))


def scatter_of(series: Series) -> Float[Array, ""]:
    """The noise, from each sample's distance to the line through its neighbours."""
    kept, regular = series.observed, series.pattern.regular
    y = packed(series.y, kept, 0, regular)
    variance = 1 / packed(series.weights, kept, 1, regular)
    gaps = series.steps if regular else since_observed(series.steps, kept)
    gaps = packed(jnp.pad(gaps, (1, 0)), kept, 1, regular)[1:]
    span = gaps[:-1] + gaps[1:]
    late = jnp.where(span > 0, gaps[:-1] / jnp.where(span > 0, span, 1), 0.5)
    miss = (1 - late) * (y[:-2] - y[1:-1]) + late * (y[2:] - y[1:-1])
    spread = (1 - late) ** 2 * variance[:-2] + variance[1:-1] + late**2 * variance[2:]
    counted = jnp.arange(len(miss)) < series.n_observed - 2
    found = deviation(
        jnp.append(miss / jnp.sqrt(spread), 0), jnp.append(counted, False)
    )
    return jnp.where(series.n_observed > 2, found, 0)


def neighbours(series: Series, half: int) -> list[Float[Array, " n"]]:
    """The observed samples so far either side of each, and itself."""
    kept, regular = series.observed, series.pattern.regular
    y, place = packed(series.y, kept, 0, regular), rank(kept, regular)
    last = jnp.maximum(place[-1], 0)
    # Mirrored at the ends, so that an outlier there is outvoted too.
    places = (last - abs(last - abs(place + k)) for k in range(-half, half + 1))
    return [y[jnp.maximum(place, 0)] for place in places]


def median_of(rows: list[Array]) -> Array:
    return sorted_rows(rows)[len(rows) // 2]


def running_median(series: Series) -> Float[Array, " n"]:
    return sorted_rows(neighbours(series, _RUN))[_RUN]


def winsorise(series: Series, centre: Array, noise: Array) -> Series:
    """The series with no sample further than three deviations from `centre`."""
    bound = 3 * noise / jnp.where(series.observed, root_weights(series), 1)
    y = clamp(series.y, centre - bound, centre + bound)
    return series._replace(y=jnp.where(series.observed, y, 0))


def rescaled(series: Series) -> Series:
    """The series at size one again, after outliers that set its scale were cut."""
    y, size = normalised(series.y)
    return series._replace(y=y, scale=series.scale * size)


def has_digits(noise: Any) -> Bool[Array, ""]:
    """False if an outlier is so large that, on its scale, the rest underflows."""
    return noise * jnp.finfo(noise.dtype).eps > jnp.finfo(noise.dtype).tiny


def digits_left(series: Series) -> Array:
    """The status: an outlier may be so large that the other samples underflow."""
    size = jnp.sum(jnp.abs(running_median(series)))
    sound = (size == 0) | has_digits(size / series.n_observed)
    return jnp.where(sound, Status.ok, Status.not_converged)


def rough_winsorise(series: Series) -> tuple[Series, Float[Array, ""]]:
    """The series without its spikes, and the scatter of the samples."""
    scatter = scatter_of(series)
    return winsorise(series, running_median(series), scatter), scatter


def noise_level(
    series: Series, winsorised: Series, scatter: Array, fit: Array
) -> Float[Array, ""]:
    """The deviation of a sample of weight one, in units of `series.y`.

    It is the samples' `scatter`, or their typical distance from a trial `fit` of the
    `winsorised` ones if that is greater. By scatter alone, whatever is smoothed away
    from clean or quantised samples would count as outliers.
    """
    misfit = deviation(root_weights(series) * (series.y - fit), series.observed)
    rounding = 16 * jnp.finfo(misfit.dtype).eps * normalised(winsorised.y)[1]
    return at_least(at_least(scatter, misfit), rounding)
