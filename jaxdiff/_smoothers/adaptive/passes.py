"""One pass of `SensorRTS`: revise the cutoff and the weights, and fit again."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core.series import since_observed
from ..._numerics import loops
from ..._numerics.averages import mean
from ..._numerics.clamp import at_least, clamp
from ..._numerics.recurrence import fading_sums
from .chain import Chain, Posterior, solve_chain
from .irls import reweighted
from .readings import Readings

# The adaptation in each pass of the pilot, which finds outliers and the noise level.
PILOT = 0.0, 1.0, 2.0, 2.0


class Sensor(NamedTuple):
    """In units of the screened series and of its typical step.

    Attributes:
        noise: The deviation of the error, or zero if the fit is to estimate it.
        excess: The error's spectral density near the cutoff, over that of white noise
            of the same variance.
        ceiling: The logarithm of the highest cutoff allowed, in radians.
    """

    noise: Float[Array, ""]
    excess: Float[Array, ""]
    ceiling: Float[Array, ""]


class Model(NamedTuple):
    """Frequencies are in radians per typical step.

    Attributes:
        restart: The cutoff to begin with, or zero to go on from the pilot's.
    """

    order: Int[Array, ""]
    adaptation: Float[Array, ""]
    resonance: Float[Array, ""]
    restart: Float[Array, ""]


class State(NamedTuple):
    """A fit, and what it was made with.

    Attributes:
        log_cutoff: Of each step, for a sample of the usual noise level.
        irls_weights: The share of its weight that each sample kept.
        level: The precision of the noise round each sample, over the usual.
        variance: Of the white noise that acts as the usual error does.
    """

    order: Int[Array, ""]
    log_cutoff: Float[Array, " n"]
    irls_weights: Float[Array, " n"]
    level: Float[Array, " n"]
    variance: Float[Array, ""]
    posterior: Posterior


def chain_of(readings: Readings) -> Chain:
    """The model for this series, with no cutoff yet."""
    series = readings.series
    observed, steps = series.observed, series.steps / series.spacing
    since = jnp.pad(since_observed(steps, observed), (0, 1))
    until = jnp.pad(since_observed(steps[::-1], observed[::-1])[::-1], (0, 1))
    steps = jnp.pad(steps, (0, 1))
    return Chain(
        series.y,
        series.weights,
        steps,
        since + until - steps,
        readings.jumps,
        0 * series.y,
        0 * series.span,
    )


def first_state(readings: Readings, log_cutoff: Array) -> State:
    y, zero = readings.series.y, 0 * log_cutoff
    blank = Posterior._make([0 * y] * 6 + [zero])
    irls_weights = jnp.where(readings.suspect, 1e-12, jnp.ones_like(y))
    return State(
        jnp.int32(2), log_cutoff + 0 * y, irls_weights, 1 + 0 * y, 1 + zero, blank
    )


def _reweighed(readings: Readings, sensor: Sensor, state: State) -> State:
    """With the samples' weights revised by how far they lie from the fit."""
    series, posterior = readings.series, state.posterior
    precision = sensor.excess / state.variance
    irls_weights, level = reweighted(
        series,
        series.weights * (series.y - posterior.value) ** 2 * precision,
        series.weights * posterior.value_variance,
        (state.irls_weights, state.level),
        (1 + sensor.excess) / 2,
        sensor.excess,
        readings.resolution**2 / 12 * precision,
    )
    return state._replace(irls_weights=irls_weights, level=level)


def _revised_cutoff(sensor: Sensor, model: Model, state: State, count: Array) -> Array:
    """MacKay's update of the process noise's intensity q, pooled locally.

    The evidence is stationary where `q ← q · energy / edf`: the fitted noise's squared
    size over the effective degrees of freedom. Both are summed with weights that fade
    over `1 / adaptation` degrees of freedom. So the window is short through an impact
    and long through a rest.
    """
    edf, dtype = state.posterior.edf, state.level.dtype
    before, size = (2 * (x.order + 1).astype(dtype) for x in (state, model))
    level = jnp.log(state.level)
    # Another order takes over the frequency at which the gain is one half.
    own = state.log_cutoff + level * (1 / before - 1 / size)
    terms = jnp.stack([edf, edf * own, state.posterior.energy / state.variance], 1)
    weight, total, energy = fading_sums(model.adaptation * edf, terms).T
    revised = (total + 1e-3 * own) / (weight + 1e-3)
    revised += jnp.log((energy + 1e-3) / (weight + 1e-3)) / size
    return clamp(revised, jnp.log(0.3 / count), sensor.ceiling - level / size)


def revised_chain(chain: Chain, state: State, resonance: Array) -> Chain:
    """The model with the weights and cutoffs of `state`."""
    return chain._replace(
        precision=chain.precision * state.irls_weights * state.level,
        log_cutoff=state.log_cutoff,
        resonance=resonance,
    )


def _refit(
    readings: Readings,
    chain: Chain,
    room: int,
    deriv: int,
    sensor: Sensor,
    model: Model,
    state: State,
) -> State:
    series = readings.series
    log_cutoff = _revised_cutoff(sensor, model, state, series.span / series.spacing)
    chain = revised_chain(chain, state._replace(log_cutoff=log_cutoff), model.resonance)
    posterior = solve_chain(room, deriv, model.order, chain)

    spare = jnp.maximum(series.n_observed - model.order - 1, 1)
    found = at_least(posterior.squares / spare, readings.resolution**2 / 12)
    given = sensor.noise**2 / mean(1 / state.level, series.observed)
    variance = jnp.where(sensor.noise > 0, given, found) * sensor.excess
    variance += jnp.finfo(found.dtype).eps ** 2
    return State(
        model.order, log_cutoff, state.irls_weights, state.level, variance, posterior
    )


def advance(
    readings: Readings,
    chain: Chain,
    room: int,
    deriv: int,
    sensor: Sensor,
    model: Model,
    number: Array,
    state: State,
) -> State:
    """Make the pass of this number. The pilot's come first, and ignore `model`.

    The weights stay as the pilot leaves them. There is `room` for so many states.
    """
    dtype, piloting = state.level.dtype, number < len(PILOT)
    revises = (number > 0) & (number <= len(PILOT))
    state = loops.cond(
        revises, partial(_reweighed, readings, sensor), lambda x: x, state
    )
    restarts = (number == len(PILOT)) & (model.restart > 0)
    restart = jnp.log(jnp.where(restarts, model.restart, 1))
    state = state._replace(
        order=jnp.where(restarts, model.order, state.order),
        log_cutoff=jnp.where(restarts, restart, state.log_cutoff),
        posterior=state.posterior._replace(
            energy=state.posterior.energy * ~restarts,
            edf=state.posterior.edf * ~restarts,
        ),
    )
    model = model._replace(
        order=jnp.where(piloting, max(deriv, 2), model.order).astype(jnp.int32),
        adaptation=jnp.array([*PILOT, 0], dtype)[number] + ~piloting * model.adaptation,
        resonance=model.resonance * ~piloting,
    )
    return _refit(readings, chain, room, deriv, sensor, model, state)
