"""From the chooser's opinion to a Gaussian model, and its equations on the chain.

With ω the cutoff and ω₀ the resonance, both of which vary, the fit minimises

    Σ w (y − x)²  +  ∫ (x⁗ + ω₀² x″)² / (Δ ω⁴ (ω² − ω₀²)²) dt  +  Σ Σₖ pₖ (x⁽ᵏ⁾ / ωᵏ)².

The integral alone has a gain of one half at ω. The last sum, over the samples and k
from 1 to 3, lowers the order where the signal is rough, straight or at rest. A steady
tone is a resonance far above ω, which passes a narrow band round it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.averages import mean
from ..._numerics.chain.general import Equations
from ..._numerics.chain.varying import readings_of, walk_steps
from ..._numerics.clamp import at_most, clamp
from ..._numerics.recurrence import shift
from .features import Known
from .network import Opinion
from .readings import Readings

STATES = 4


class Model(NamedTuple):
    """Settings for each of the readings. Frequencies are in radians per typical step.

    Attributes:
        log_cutoff: Of ω.
        share: The log odds of ω₀² / ω².
        log_priors: Of pₖ.
        weights: What the user's weights are multiplied by.
        labels: As in `Opinion`, decided.
        tone: ω₀ if there is a steady tone, and otherwise zero.
        cutoff: The mean of the frequency at which the gain falls to about one half.
    """

    log_cutoff: Float[Array, " n"]
    share: Float[Array, " n"]
    log_priors: Float[Array, "n 3"]
    weights: Float[Array, " n"]
    labels: Bool[Array, "n 4"]
    tone: Float[Array, ""]
    cutoff: Float[Array, ""]

    def with_cutoff(self, cutoff: Array) -> "Model":
        """With ω scaled to give this mean cutoff, unless that is zero."""
        ratio = jnp.where(cutoff > 0, cutoff / self.cutoff, 1)
        return self._replace(log_cutoff=self.log_cutoff + jnp.log(ratio))


def noise_levels(opinion: Opinion, readings: Readings) -> Float[Array, " n"]:
    """The factor on `std` at each sample of the series. Replicates share one."""
    index = jnp.arange(len(readings.y))
    first = lax.cummax(jnp.where(shift(readings.gaps) > 0, index, 0))
    return jnp.exp(opinion.density)[first[readings.rank]]


def allowed(readings: Readings, known: Known) -> Bool[Array, "n 4"]:
    """Only a repeat can be held, and only a step that takes time can have a jump."""
    inside = readings.inside
    jumps = (readings.gaps > 0) & known.jumps
    return jnp.stack([inside, inside & (readings.repeats > 0), inside, jumps], 1)


def model_of(opinion: Opinion, readings: Readings, known: Known) -> Model:
    dtype, inside = readings.y.dtype, readings.inside
    labels = (opinion.labels > 0) & allowed(readings, known)
    weights = jnp.exp(clamp(2 * opinion.weight, -25, 10))
    weights *= jnp.where(jnp.any(labels[:, :3], 1), 1e-12, 1)
    weights /= mean(weights, readings.weights)

    log_cutoff = clamp(opinion.cutoff + 1, -25, 4)
    log_priors = clamp(opinion.priors - np.array([[3, 2, 1]], dtype), -50, 12)
    lowered = jnp.max(log_priors / np.array([[2, 4, 6]], dtype), 1, initial=0)
    # Nothing passes from more than an octave above a stated bandlimit.
    highest = jnp.log(jnp.where(known.bandlimit > 0, 2 * known.bandlimit, jnp.inf))
    log_cutoff = at_most(log_cutoff, highest + lowered)
    cutoff = mean(jnp.exp(log_cutoff - lowered), inside)
    share = clamp(2 * opinion.resonance - 1, -20, 12)
    return Model(log_cutoff, share, log_priors, weights, labels, opinion.tone, cutoff)


def equations_of(
    model: Model, readings: Readings, steps: Array, weights: Array
) -> tuple[Equations, Equations, Array]:
    """Those of the samples, those of the steps, and the unit of time that they have.

    A missing sample takes the settings of the step that it lies in, so that it changes
    nothing at the others.
    """
    dtype, observed = steps.dtype, weights > 0
    # Time in units of a middling 1/ω keeps the states of one size.
    middle = lax.stop_gradient(mean(model.log_cutoff, readings.inside))
    log_cutoff = clamp(model.log_cutoff - middle, -5, 5)
    orders = np.array([[2, 4, 6]], dtype)
    rate = jnp.exp(middle)
    tone = jnp.minimum(model.tone / rate, 1e3)
    highest = jnp.log(jnp.exp(2 * log_cutoff) + tone**2)[:, None] / 2
    priors = jnp.exp(clamp(model.log_priors - orders * highest, -50, 40))
    ends = jnp.stack([log_cutoff, model.share], 1)
    follows = shift(readings.inside, True)[:, None]
    between = (ends + jnp.where(follows, shift(ends, True), ends)) / 2
    jump = model.labels[:, 3] * 1e12
    own = jnp.stack([model.weights, jump.astype(dtype)], 1)
    table = jnp.hstack([between, own, priors])[readings.rank]
    log_cutoff, share, factor, jump = table[:, :4].T

    cutoff = jnp.exp(log_cutoff)
    resonance = jnp.where(tone > 0, tone, cutoff * jnp.sqrt(jax.nn.sigmoid(share)))
    intensity = rate * (cutoff**2 * (cutoff**2 * jax.nn.sigmoid(-share) + tone**2)) ** 2
    h = jnp.pad(steps, (0, 1)) * (rate / readings.step)
    h = jnp.minimum(h, float(jnp.finfo(dtype).eps) ** -0.5)
    jump *= (shift(readings.rank, True) > readings.rank).astype(dtype)
    seen = jnp.where(observed[:, None], table[:, 4:], 0)
    samples = readings_of(jnp.hstack([(weights * factor)[:, None], seen]))
    walk = walk_steps(STATES, STATES, h, intensity, resonance, jump)
    return samples, walk, readings.step / rate
