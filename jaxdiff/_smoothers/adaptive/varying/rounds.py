"""The rounds of `AdaptiveRTS`: fit, then revise the smoothness and the weights."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._core.series import Series, previous, since_observed
from ...._numerics.clamp import at_least, clamp
from ...._numerics.recurrence import fading_sums, shift
from ...walk import walk_units
from ..irls import reweighted
from .chain import Readings, Solved, Walk, solve_varying
from .rounding import run_lengths
from .tone import waves

# Equal readings in a row share one error of rounding. Were they to count as more than
# so many, it would pay to fit the staircase.
_RUN = 6


class Model(NamedTuple):
    """The settings of `AdaptiveRTS`, all of which may be traced."""

    order: Any
    cutoff: Array
    adaptation: Array
    resonance: Array
    tone: Array
    correlation: Array
    resolution: Array


class Guess(NamedTuple):
    """What a round starts from.

    Attributes:
        profile: The logarithm of each step's intensity, over that of `cutoff`.
        irls_weights: Each sample's IRLS weight.
        level: The precision of the noise round each sample, over the usual.
        amplitudes: Of the tone's cosine and sine.
    """

    profile: Float[Array, " n-1"]
    irls_weights: Float[Array, " n"]
    level: Float[Array, " n"]
    amplitudes: Float[Array, " 2"]

    @classmethod
    def first(cls, series: Series, irls_weights: Array) -> "Guess":
        amplitudes = jnp.zeros(2, series.y.dtype)
        return cls(
            jnp.zeros_like(series.steps),
            irls_weights,
            jnp.ones_like(irls_weights),
            amplitudes,
        )


class Round(NamedTuple):
    """A round's fit, in units of `series.y` and the user's time.

    Attributes:
        kept: The share of its weight that each sample had.
    """

    value: Float[Array, " n"]
    derivative: Float[Array, " n"]
    std: Float[Array, " n"]
    kept: Float[Array, " n"]

    @classmethod
    def blank(cls, series: Series) -> "Round":
        return cls._make([0 * series.y] * 4)


def _readings(
    series: Series, y: Array, weights: Array, correlation: Array, unit: Array
) -> Readings:
    """With the AR(1) noise whitened: each sample less its regression on the last."""
    observed, last = series.observed, previous(series.observed)
    elapsed = jnp.pad(since_observed(series.steps, observed), (1, 0))
    on = observed & (last >= 0) & (correlation > 0)
    distance = at_least(elapsed / series.spacing, 1)
    rho = on * jnp.where(on, correlation, 0.5) ** distance
    weights = jnp.where(observed, weights, 1)
    regression, fresh = (
        rho * jnp.sqrt(weights[last] / weights),
        weights / (1 - rho * rho),
    )
    lag = jnp.where(rho > 1e-4, shift(elapsed * ~observed), 0) / unit
    return Readings(
        observed * (y - regression * y[last]), observed * fresh, regression, lag
    )


def _revised(profile: Array, solved: Solved, noise: Array, adaptation: Array) -> Array:
    """The update of `passes._revised_cutoff`, for the logarithm of the intensity."""
    edf = solved.edf
    terms = jnp.stack([edf, edf * profile, solved.energy / noise], 1)
    count, total, energy = fading_sums(adaptation * edf, terms).T
    pooled = (total + 1e-3 * profile) / (count + 1e-3)
    return pooled + jnp.log((energy + 1e-3) / (count + 1e-3))


def advance(
    model: Model, series: Series, room: int, deriv: int, guess: Guess
) -> tuple[Guess, Round, Solved]:
    eps, size, irls_weights = (
        jnp.finfo(series.y.dtype).eps,
        model.order + 1,
        guess.irls_weights,
    )
    unit, precision = walk_units(series, size, model.cutoff)
    resolution = model.resolution / series.scale
    base = series.weights / jnp.maximum(run_lengths(series, resolution) / _RUN, 1)
    weights, wave = base * irls_weights * guess.level, waves(series, model.tone)
    y = series.y - jnp.sum(guess.amplitudes[:, None] * wave, 0)
    readings = _readings(series, y, weights, model.correlation, unit)
    walk = Walk(
        room,
        size,
        2 * jnp.pi * model.resonance * unit,
        series.steps / unit,
        jnp.exp(guess.profile),
    )
    solved = solve_varying(
        walk, readings._replace(precision=readings.precision * precision)
    )

    spare = jnp.maximum(series.n_observed - size, 1)
    squares = solved.residual / precision
    noise = at_least(squares / spare, resolution**2 / 12) + eps**2
    noise = noise if series.sigma is None else series.noise_or(None) ** 2
    variances = noise * (precision * solved.variance)

    # The tone is fitted to the residual, of which the smoother has taken its share.
    residual, total = series.observed * (y - solved.mean[0]), jnp.sum(weights)
    on, f = model.tone > 0, model.tone / model.cutoff
    penalty = (f * f - (model.resonance / model.cutoff) ** 2) ** 2 * (f + ~on) ** (
        2 * size - 4
    )
    tone_variance = on * 2 / total * (1 + 1 / clamp(penalty, 1, 1e6))
    amplitudes = guess.amplitudes + tone_variance * jnp.sum(
        weights * residual * wave, 1
    )
    omega = 2 * jnp.pi * model.tone * unit
    turned = [wave, wave[::-1] * jnp.array([[-1], [1]], y.dtype)][deriv % 2]
    tone = (
        jnp.sum(guess.amplitudes[:, None] * turned, 0)
        * omega**deriv
        * (-1) ** (deriv // 2)
    )
    # The factor 1.5 allows for the uncertainty of the tone's frequency.
    variance = variances[deriv] + 1.5 * noise * tone_variance * omega ** (2 * deriv)

    highest = 2 * size * jnp.log(2 / (model.cutoff * series.spacing))
    profile = _revised(guess.profile, solved, noise * precision, model.adaptation)
    profile = clamp(profile, -25, clamp(highest, 0, 40)) * (model.adaptation > 0)
    miss, variance_ratio = (
        base * x / noise for x in (residual**2, series.observed * variances[0])
    )
    inflation = (1 + model.correlation**2) / (1 - model.correlation**2)
    following = reweighted(
        series, miss, variance_ratio, (irls_weights, guess.level), inflation
    )
    fit = Round(
        value=series.y - y + solved.mean[0],
        derivative=(solved.mean[deriv] + tone) * (1 / unit) ** deriv,
        std=jnp.sqrt(variance) * (1 / unit) ** deriv,
        kept=series.observed * irls_weights,
    )
    return Guess(profile, *following, amplitudes), fit, solved
