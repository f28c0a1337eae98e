"""A square-root Kalman smoother for a random walk whose cutoff varies in time.

The state is a value and its first `order` derivatives. It obeys

    x⁽ᵒʳᵈᵉʳ⁺¹⁾ + ω₀² x⁽ᵒʳᵈᵉʳ⁻¹⁾ = white noise of intensity Δ ω(t)^(2 order + 2),

and is read with noise of variance `1 / precision`. With a constant ω and ω₀ = 0 that is
the model of `RTS`, whose cutoff is ω / 2π.

The kernel of `RTS` works on scalars. This one works on small arrays, which compile
several times faster. The order is traced, so that one kernel serves several: states
beyond it are spare, and are coupled to nothing.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.clamp import clamp
from ..._numerics.platforms import by_platform
from ..._numerics.small import apply, dot
from ..._numerics.tangents import sparse_jvp
from ..._numerics.xla import barrier, scalar_loop
from .parallel import in_blocks
from .steps import RESONANT, responses_after, run_back, run_filter, transition_of

ORDERS = 4


class Chain(NamedTuple):
    """A smoothing problem, with time in typical steps Δ.

    Attributes:
        precision: Zero where a sample is missing.
        steps: The step after each sample. The last is zero.
        gaps: For each step, the time between the observed samples round it.
        lead: For the samples before the first observed one, how long before. The steps
            between them are zero.
        jumps: The steps across which the value is free to jump.
        log_cutoff: The logarithm of ω for each step.
        resonance: ω₀.
    """

    y: Float[Array, " n"]
    precision: Float[Array, " n"]
    steps: Float[Array, " n"]
    gaps: Float[Array, " n"]
    lead: Float[Array, " n"]
    jumps: Bool[Array, " n"]
    log_cutoff: Float[Array, " n"]
    resonance: Float[Array, ""]


class Posterior(NamedTuple):
    """Variances are in units of that of a sample of precision one.

    Attributes:
        energy: The squared size of each step's smoothed, whitened process noise.
        edf: Each step's degrees of freedom, which is the expectation of `energy`.
        squares: The sum of the squared, whitened innovations.
        log_determinant: Of their covariance, without the prior's part.
        sizes: The mean square of each state, in the prior's units. Zero if unused.
    """

    value: Float[Array, " n"]
    value_variance: Float[Array, " n"]
    derivative: Float[Array, " n"]
    std: Float[Array, " n"]
    energy: Float[Array, " n"]
    edf: Float[Array, " n"]
    squares: Float[Array, ""]
    log_determinant: Float[Array, ""]
    sizes: Float[Array, " 5"]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(deriv: int, order: Int[Array, ""], chain: Chain) -> Posterior:
    """The posterior at every sample, by the smaller of two kernels that has room."""
    wide = partial(solve_with, ORDERS + 1, deriv)
    if deriv > 2:
        return wide(order, chain)
    return lax.cond(order > 2, wide, partial(solve_with, 3, deriv), order, chain)


@partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(deriv: int, primals: tuple, tangents: tuple) -> tuple:
    # Both kernels compute one function, so only the larger need be differentiated.
    moving = partial(solve_with, ORDERS + 1, deriv, primals[0])
    return sparse_jvp(moving, primals[1:], tangents[1:])


def _in_turn(order: Array, root: Array, rule: tuple, ring: Any, inputs: tuple) -> tuple:
    """The covariance of the first z; what `step_back` gives; shrinks; innovations."""
    start = 0 * root[0], root
    filtered, innovation = scalar_loop(run_filter, order, start, rule, ring, inputs)[1]
    first, smoothed = scalar_loop(
        run_back, jnp.eye(len(root), dtype=root.dtype), filtered
    )
    return first[1], smoothed, filtered.shrink, innovation


def solve_with(room: int, deriv: int, order: Array, chain: Chain) -> Posterior:
    """With `room` states, from a prior as wide as the dtype allows."""
    dtype = chain.y.dtype
    size, index = (order + 1).astype(dtype), np.arange(room, dtype=dtype)
    # A wider prior would lose more to rounding than it gains in being diffuse.
    eps = float(jnp.finfo(dtype).eps)
    wide = min(0.1 / eps, 1e9)
    # Time in units of a middling 1/ω keeps the states of one size.
    middle = lax.stop_gradient(chain.log_cutoff.max() + chain.log_cutoff.min()) / 2
    rate = jnp.exp(middle)
    excess = clamp(chain.log_cutoff - middle, -17 / size, 17 / size)
    # A gap is shortened once it makes the state as uncertain as the prior does.
    longest = 2 * (wide / 10) ** (1 / (size - 0.5))
    lengths = chain.gaps * rate * jnp.exp(excess)
    h = chain.steps * rate * (longest / jnp.maximum(lengths, longest))
    resonance = chain.resonance / rate

    nodes, weights = np.polynomial.legendre.leggauss(room)
    rule = ((nodes + 1) / 2).astype(dtype), np.sqrt(weights / 2).astype(dtype)
    spread = (h > 0) * jnp.sqrt(jnp.where(h > 0, h * rate, 1)) * jnp.exp(size * excess)
    jumps = chain.jumps.astype(dtype) * (wide / 10)
    # Before the first observed sample, the model runs backward from there.
    back = jnp.minimum(chain.lead * rate, longest)
    responses = barrier(responses_after(room, h - back, resonance))
    ahead = jnp.where(back[:, None] > 0, index == 0, responses)

    widths = min(wide, 0.02 / eps) * jnp.exp(index * excess[0])
    widths = lax.stop_gradient(jnp.where(index < size, widths, 1))
    inputs = chain.y, chain.precision, h, ahead, spread, jumps
    # `scalar_loop` must not get an argument that its function leaves unused.
    ring = resonance if room >= RESONANT else None
    covariance, smoothed, shrink, innovation = by_platform(
        len(h), _in_turn, in_blocks, order, jnp.diag(widths), rule, ring, inputs
    )
    states, variances, energy, edf = smoothed

    rows = transition_of(order, responses, -back, resonance)
    roots = widths[:, None] * covariance * widths

    def at(k: int) -> tuple[Array, Array]:
        row = [jnp.where(back > 0, x, j == k) for j, x in enumerate(rows[k])]
        own = sum(
            jnp.where(order - k == m, back ** (2 * m + 1), 0)
            / ((2 * m + 1) * math.factorial(m) ** 2)
            for m in range(room - k)
        )
        carried = dot(row, apply([list(x) for x in roots], row))
        early = carried + own * rate * jnp.exp(2 * size * excess[0])
        return dot(row, states.T), jnp.where(back > 0, early, variances[:, k])

    derivative, variance = at(deriv)
    observed = chain.precision > 0
    sizes = jnp.sum(observed[:, None] * states**2, 0) / jnp.sum(observed)
    return Posterior(
        *at(0),
        derivative * rate**deriv,
        jnp.sqrt(variance) * rate**deriv,
        jnp.maximum(energy, 0) * (h > 0),
        jnp.maximum(edf, 0) * (h > 0),
        jnp.sum(chain.precision * (innovation * shrink) ** 2),
        -2 * (jnp.sum(jnp.log(shrink)) + jnp.sum(jnp.log(widths))),
        jnp.pad(sizes, (0, ORDERS + 1 - room)),
    )
