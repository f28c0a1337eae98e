"""The model of `SensorRTS` on the chain kernel.

The state is a value and its first `order` derivatives. It obeys

    x⁽ᵒʳᵈᵉʳ⁺¹⁾ + ω₀² x⁽ᵒʳᵈᵉʳ⁻¹⁾ = white noise of intensity Δ ω(t)^(2 order + 2),

and is read with noise of variance `1 / precision`. With a constant ω and ω₀ = 0 that is
the model of `RTS`, whose cutoff is ω / 2π.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.chain.general import Equations, Solution, solve
from ..._numerics.chain.varying import walk_steps
from ..._numerics.clamp import at_least, clamp
from ..._numerics.conventions import conventional
from ..._numerics.recurrence import shift
from ..._numerics.small import product


class Chain(NamedTuple):
    """A smoothing problem, with time in typical steps Δ.

    Attributes:
        precision: Zero where a sample is missing.
        steps: The step after each sample. The last is zero.
        gaps: For each step, the time between the observed samples round it.
        jumps: The steps across which the value is free to jump.
        log_cutoff: The logarithm of ω for each step.
        resonance: ω₀.
    """

    y: Float[Array, " n"]
    precision: Float[Array, " n"]
    steps: Float[Array, " n"]
    gaps: Float[Array, " n"]
    jumps: Bool[Array, " n"]
    log_cutoff: Float[Array, " n"]
    resonance: Float[Array, ""]


class Posterior(NamedTuple):
    """Variances are in units of that of a sample of precision one.

    Attributes:
        energy: The squared size of each step's smoothed, whitened process noise.
        edf: Each step's degrees of freedom, which is the expectation of `energy`.
        squares: The sum of the squared, whitened innovations.
    """

    value: Float[Array, " n"]
    value_variance: Float[Array, " n"]
    derivative: Float[Array, " n"]
    std: Float[Array, " n"]
    energy: Float[Array, " n"]
    edf: Float[Array, " n"]
    squares: Float[Array, ""]


def solution_of(room: int, order: Array, chain: Chain) -> tuple[Solution, Array, Array]:
    """With `room` states, of which the last `order + 1` are in use.

    The rate that is their unit comes second, and the steps in it third.
    """
    dtype, n, first = chain.y.dtype, len(chain.y), room - order - 1
    size, eps = (order + 1).astype(dtype), float(jnp.finfo(dtype).eps)
    # This deviation stands for no knowledge, at the start and across a jump or a gap.
    wide = min(0.1 / eps, 1e9)
    # Time in units of a middling 1/ω keeps the states of one size.
    middle = lax.stop_gradient(chain.log_cutoff.max() + chain.log_cutoff.min()) / 2
    rate = jnp.exp(middle)
    excess = clamp(chain.log_cutoff - middle, -17 / size, 17 / size)
    longest = 2 * (wide / 10) ** (1 / (size - 0.5))
    lengths = chain.gaps * rate * jnp.exp(excess)
    h = chain.steps * rate * (longest / at_least(lengths, longest))
    intensity = rate * jnp.exp(2 * size * excess)
    jumps = chain.jumps.astype(dtype) * (wide / 10) ** 2
    steps = walk_steps(room, order + 1, h, intensity, chain.resonance / rate, jumps)

    # A pilot may have more states than samples, so the first few bound one state each.
    bounded, column = room - 1 - jnp.arange(n), jnp.arange(room)[None]
    rows = jnp.stack(
        [column == first + 0 * bounded[:, None], column == bounded[:, None]], 1
    )
    weak = (bounded > first).astype(dtype) / wide**2
    pairs = (chain.precision, weak), (chain.y, 0 * weak)
    precisions, targets = (jnp.stack(x, 1) for x in pairs)
    return solve(Equations(precisions, rows.astype(dtype), targets), steps), rate, h


@conventional
def solve_chain(
    room: int, deriv: int, order: Int[Array, ""], chain: Chain
) -> Posterior:
    (found, rate, h), first = solution_of(room, order, chain), room - order - 1
    # Rotations keep sums of squares. So a step's part in the misfit, and in the total
    # leverage, is a difference between what is known before it and after it.
    rows, targets = found.triangle[..., :room], found.triangle[..., room]
    mean, covariance = (shift(x, True) for x in (found.mean, found.covariance))
    misses = jnp.sum(rows * mean[:, None], 2) - targets
    misfit = jnp.sum(found.precisions * misses * misses, 1)
    weighted = rows * found.precisions[..., None]
    leverage = jnp.sum(product(weighted, covariance) * rows, (1, 2))
    value, variances = found.mean[:, first], found.covariance.diagonal(0, 1, 2)
    energy = misfit - shift(misfit) + found.squares
    energy -= chain.precision * (chain.y - value) ** 2
    edf = shift(leverage) - leverage + chain.precision * variances[:, first]
    return Posterior(
        value,
        variances[:, first],
        found.mean[:, first + deriv] * rate**deriv,
        jnp.sqrt(variances[:, first + deriv]) * rate**deriv,
        jnp.where((h > 0) & (energy > 0), energy, 0),
        jnp.where((h > 0) & (edf > 0), edf, 0),
        jnp.sum(found.squares),
    )
