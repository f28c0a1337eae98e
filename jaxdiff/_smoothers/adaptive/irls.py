"""Iteratively reweighted least squares, for outliers and a changing noise level."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.series import Series
from ..._numerics.averages import mean
from ..._numerics.clamp import at_least, at_most
from ..._numerics.recurrence import fading_sums

# A sample this many deviations from the fit is as likely an outlier as not.
_OUTLIER = 4.0


def outlier_weights(square: Array) -> tuple[Array, Array]:
    """From a squared standard score: the chance of an outlier, and the IRLS weight."""
    odds = at_most(square / _OUTLIER**2, 100) ** 8
    chance = odds / (1 + odds)
    return chance, 1 / (1 + chance * square)


def reweighted(
    series: Series,
    squares: Float[Array, " n"],
    variance: Float[Array, " n"],
    previous: tuple[Array, Array],
    inflation: Array,
    excess: Any = 1,
    least: Any = 0,
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Each sample's IRLS weight, and the precision of the noise round it.

    A sample of leverage h has a residual of variance 1 − h, and is scored against the
    fit without it. The local variance is `Σ squares / Σ (1 − h)` in a window of about
    √n samples. Its logarithm is shrunk toward the mean by James and Stein's factor,
    which leaves the level constant unless it varies by more than chance would make it.

    Args:
        series: The samples.
        squares: The fit's squared residuals, over the variance that weights imply.
        variance: The fit's posterior variance, likewise.
        previous: The two results with which the fit was made.
        inflation: The factor by which correlation raises the variance of a variance.
        excess: See `Sensor`.
        least: A floor on the local variance.
    """
    (weights, level), observed = previous, series.observed.astype(squares.dtype)
    leverage = variance * level
    free = at_least(1 - leverage * weights, 0.02)
    score = observed * squares * level / free / (free + leverage * excess)
    chance, weights = outlier_weights(score)

    window = 8 + jnp.sqrt(series.n_observed * excess) / 2
    inliers = observed * (1 - chance)
    terms = jnp.stack([inliers * squares, inliers * free], 1)
    pooled, count = fading_sums(observed / window, terms).T
    average = mean(squares, inliers) / mean(free, inliers) + 1e-3
    logs = jnp.log(at_least((pooled + 0.1 * average) / (count + 0.1), least))
    logs -= mean(logs, observed)
    expected = 1.5 / window * inflation
    shrinkage = 1 - expected / at_least(mean(logs * logs, observed), expected)
    return weights, jnp.exp(-shrinkage * logs)
