"""A smoother with rules for what sensors do, which saved mixtures may hold."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arguments import as_integer, setting
from ..._core.series import Series
from ..._numerics import loops
from ..._numerics.chain.markov import Markov
from ..._numerics.clamp import at_least, at_most
from ..._numerics.recurrence import fading_sums
from ..base import Fit
from ..family import limit_of
from ..gaussian import Gaussian
from ..noise import digits_left
from .base import AbstractAdaptive
from .chain import Chain, solution_of
from .passes import (
    PILOT,
    Model,
    Sensor,
    State,
    advance,
    chain_of,
    first_state,
    revised_chain,
)
from .readings import Readings, screen

# In radians per step. A smoother with this cutoff all but interpolates.
_HIGHEST = 4 * np.pi


def _after_startup(readings: Readings, time: Array) -> Readings:
    """Without the readings within `time` of the first, unless that is nearly all."""
    series = readings.series
    times = jnp.pad(jnp.cumsum(series.steps), (1, 0))
    early = series.observed & (times - times[jnp.argmax(series.observed)] < time)
    early &= (time > 0) & (series.n_observed - jnp.sum(early) > 5)
    return readings._replace(
        series=series.without(early), jumps=readings.jumps & ~early
    )


def _as_fit(
    series: Series,
    readings: Readings,
    deriv: int,
    state: State,
    rival: Array,
    redness: Array,
) -> Fit:
    """The fit, with a band wide enough to cover `rival`, another estimate."""
    posterior, own = state.posterior, readings.series
    # Noise makes up about half of the posterior variance. If its spectrum falls as
    # f^−redness, that half grows by the factor `raised`.
    power = 2 * max(deriv, 1) + 1
    raised = power / (power - at_most(redness, 2))
    variance = posterior.std**2 * state.variance * (1 + raised) / 2
    # Student's 97.5% point over the normal's, for a noise level that is estimated.
    edf = jnp.sum(posterior.edf) + state.order + 1
    dof = at_least(jnp.where(redness > 0, edf / 2, own.n_observed - edf), 1)
    variance *= (1 + 1.2 / dof + 1.4 / dof**2) ** 2 if series.sigma is None else 1
    # The two derivatives are equal where they cross, though neither need be right
    # there. So their squared difference is also averaged over the neighbours.
    gap, seen = (rival - posterior.derivative) ** 2, own.observed.astype(rival.dtype)
    total, count = fading_sums(seen / 2, jnp.stack([seen * gap, seen], 1)).T
    variance += at_least(gap, total / (count + 1e-6)) / 3
    scale = own.scale / series.scale
    unit = scale / own.spacing**deriv
    std = own.if_measured(state.order + 1, jnp.sqrt(variance) * unit)
    weights = jnp.where(own.observed, state.irls_weights, readings.held)
    value, derivative = posterior.value * scale, posterior.derivative * unit
    return Fit(value, derivative, std, digits_left(series), weights)


class SensorRTS(AbstractAdaptive):
    """[`RTS`][jaxdiff.RTS] with a model of the sensor, and a cutoff that adapts.

    For new work, use [`differentiate`][jaxdiff.differentiate]. This class sets aside
    held readings and drop-outs, and lets the value jump where the readings do. Four
    passes of a pilot fit then find the outliers and how the noise level changes. After
    each, the cutoff at every step moves toward what the samples nearby make likeliest.

    In typical changes between readings, a spike lies 4 from the median of seven, and a
    jump is 6 and lasts. Readings are held if they repeat between changes of several
    steps of the rounding.

    Args:
        order: From 1 to 4, and at least the derivative wanted.
        cutoff: That of the first pass. Frequencies are in cycles per unit of `t`.
        adaptation: How fast the cutoff may change: over `1/adaptation` of the fit's
            degrees of freedom. 1 suits a chirp, and 4 kinks. Zero keeps it uniform.
        resonance: A frequency that passes at no cost, for a signal that rings. It needs
            order 3 or 4. Zero for none.
        restart: The cutoff to begin with after the pilot. Zero keeps the pilot's.
        noise: The standard deviation of the sensor's error. Zero estimates it.
        excess: The error's spectral density near the cutoff, over that of white noise
            of the same variance. It is (1 + ρ) / (1 − ρ) for a correlation ρ.
        redness: From 0 to 2: that density falls with this power of the frequency. It
            only widens the band.
        ceiling: The highest cutoff allowed. Zero for no limit.
        rival: Another cutoff, whose derivative the band must cover. Zero for none.
        startup: Readings within this time of the first are ignored.
        rounds: How many passes follow the pilot.

    References:
        Wecker and Ansley (1983), doi:10.2307/2287113, for the model.
        MacKay (1992), doi:10.1162/neco.1992.4.3.415, for the update of the cutoff.

    Examples:
        >>> t = jnp.linspace(-1, 1, 201)
        >>> y = jd.signals.add_noise(jax.random.key(0), jnp.abs(t), scale=0.01)
        >>> slope = jd.SensorRTS(1, cutoff=3.0, adaptation=4)(y, t).derivative
        >>> [round(float(slope[k]), 1) for k in (50, 150)]
        [-1.0, 1.0]
    """

    order: int = eqx.field(
        static=True,
        default=2,
        converter=partial(as_integer, name="order", low=1, high=4),
    )
    cutoff: Float[Array, "..."] = setting("cutoff")
    adaptation: Float[Array, "..."] = setting(
        "adaptation", default=1.0, allow_zero=True
    )
    resonance: Float[Array, "..."] = setting("resonance", default=0.0, allow_zero=True)
    restart: Float[Array, "..."] = setting("restart", default=0.0, allow_zero=True)
    noise: Float[Array, "..."] = setting("noise", default=0.0, allow_zero=True)
    excess: Float[Array, "..."] = setting("excess", default=1.0)
    redness: Float[Array, "..."] = setting("redness", default=0.0, allow_zero=True)
    ceiling: Float[Array, "..."] = setting("ceiling", default=0.0, allow_zero=True)
    rival: Float[Array, "..."] = setting("rival", default=0.0, allow_zero=True)
    startup: Float[Array, "..."] = setting("startup", default=0.0, allow_zero=True)
    rounds: int = eqx.field(
        static=True,
        default=2,
        kw_only=True,
        converter=partial(as_integer, name="rounds", low=1, high=100),
    )

    def _constraints(self) -> dict[str, Any]:
        return {
            "resonance needs order 3 or 4.": (self.order > 2) | (self.resonance == 0)
        }

    def _fit(self, series: Series, deriv: int) -> Fit:
        return self._passes(series, deriv)[0]

    def _posterior(self, series: Series, deriv: int) -> Gaussian:
        fit, chain, spacing = self._passes(series, deriv)
        found, rate, _ = solution_of(self.order + 1, jnp.int32(self.order), chain)
        errors = Markov.of_arrays(found.gain, found.own, found.covariance)
        return Gaussian(fit, errors, spacing / rate)

    def _passes(self, series: Series, deriv: int) -> tuple[Fit, Chain, Array]:
        """The fit, the problem of the last pass, and its unit of time."""
        readings = _after_startup(screen(series), self.startup)
        chain, radians = chain_of(readings), 2 * jnp.pi * readings.series.spacing
        noise = readings.series.noise_or(self.noise / readings.series.scale)
        sensor = Sensor(noise, self.excess, _log_ceiling(self.ceiling * radians))
        frequencies = self.resonance * radians, self.restart * radians
        own = Model(jnp.int32(self.order), self.adaptation, *frequencies)
        last, room = len(PILOT) + self.rounds, max(limit_of(self, "order"), 2) + 1

        @jax.checkpoint
        def step(states: tuple[State, State], k: Array) -> tuple[Any, None]:
            """The rival takes the pass after the last."""
            rivals = k == last
            model, heard = _rival_or(rivals, self.rival * radians, deriv, own, sensor)
            number = jnp.where(rivals, len(PILOT), k)

            def work() -> tuple[State, State]:
                start = _where(rivals, states[1], states[0])
                new = advance(readings, chain, room, deriv, heard, model, number, start)
                kept = rivals | (k == len(PILOT) - 1)
                return _where(rivals, states[0], new), _where(kept, new, states[1])

            wanted = (k < last) | (rivals & (self.rival > 0))
            return loops.cond(wanted, work, lambda: states), None

        start = first_state(readings, jnp.log(self.cutoff * radians))
        passes = jnp.arange(len(PILOT) + limit_of(self, "rounds") + 1)
        state, other = loops.scan(step, (start, start), passes)[0]
        rival = _where(self.rival > 0, other, state).posterior.derivative
        fit = _as_fit(series, readings, deriv, state, rival, self.redness)
        return fit, revised_chain(chain, state, own.resonance), readings.series.spacing


def _where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


def _log_ceiling(ceiling: Array) -> Array:
    return jnp.log(jnp.where(ceiling > 0, jnp.minimum(ceiling, _HIGHEST), _HIGHEST))


def _rival_or(
    rivals: Array, cutoff: Array, deriv: int, model: Model, sensor: Sensor
) -> tuple[Model, Sensor]:
    """The rival is plain `RTS` at its cutoff, on the pilot's weights."""
    plain = Model(jnp.int32(max(deriv, 2)), 0 * cutoff, 0 * cutoff, cutoff)
    free = sensor._replace(ceiling=_log_ceiling(0 * cutoff))
    return _where(rivals, (plain, free), (model, sensor))
