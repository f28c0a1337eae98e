"""The weights that `AdaptiveRTS` starts from."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._core.series import Series
from ...._numerics.averages import normalised
from ...._numerics.clamp import at_least, clamp
from ...noise import (
    neighbours,
    rescaled,
    root_weights,
    running_median,
    scatter_of,
    sorted_rows,
)
from ..irls import outlier_weights


def screened(series: Series) -> tuple[Series, Float[Array, " n"]]:
    """Judge the samples by a running median, which leaves steps and kinks alone.

    Those that are so wild as to use up the dtype's digits are pulled in too.
    """
    centre, observed = running_median(series), series.observed
    window = neighbours(series, 4)
    jumps = sorted_rows([abs(a - b) for a, b in zip(window[1:], window, strict=False)])
    root = jnp.where(observed, root_weights(series), 1)
    size = normalised(observed * centre)[1]
    spread = at_least(scatter_of(series) / root, (jumps[3] + jumps[4]) / 2)
    # Among equal samples a lone change has nothing to be measured by, and stays.
    judged = observed & (spread > 0) & (series.n_observed > 8)
    spread = jnp.where(judged, spread + 16 * jnp.finfo(size.dtype).eps * size, 1)
    bound = 1e3 * spread + 10 * size
    y = jnp.where(judged, clamp(series.y, centre - bound, centre + bound), series.y)
    weights = outlier_weights(judged * jnp.square((y - centre) / spread))[1]
    return rescaled(series._replace(y=y)), weights
