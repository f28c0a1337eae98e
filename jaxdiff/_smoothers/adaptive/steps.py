"""The steps of the filter and smoother in `kernel`.

Before a sample is seen, the state is `a + L z`, with `L` lower triangular and `z`
standard normal. The sample reads `z₀` alone, so the update scales one column of `L`.
The prediction orthogonalises the rows of `[Φ L, G]` by modified Gram-Schmidt, as in
Thornton and Bierman's filter. Rows of the identity, carried along beneath them, come
out as the regression `z = J z′ + N e` on the next sample's `z′`. The backward pass

    mean = J mean′,    covariance = J covariance′ Jᵀ + N Nᵀ

then subtracts nothing, which float32 needs.

References:
    Björck (1967), doi:10.1007/BF01934122, for modified Gram-Schmidt.
    Rauch, Tung and Striebel (1965), doi:10.2514/3.3166, for the backward pass.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.xla import barrier

# The fewest states with which there may be a resonance.
RESONANT = 4


class Filtered(NamedTuple):
    """A state, given its sample and the earlier ones.

    Attributes:
        shift: How far the sample moved z₀.
        shrink: The factor by which it narrowed z₀.
        gain: J.
        own: N Nᵀ.
    """

    mean: Float[Array, " k"]
    root: Float[Array, "k k"]
    shift: Float[Array, ""]
    shrink: Float[Array, ""]
    gain: Float[Array, "k k"]
    own: Float[Array, "k k"]


def _total(terms: Any) -> Array:
    """The sum along the first axis, written out: a reduction slows a small loop."""
    return reduce(jnp.add, list(terms))


def _product(a: Array, b: Array) -> Array:
    return barrier(reduce(jnp.add, [a[:, k, None] * b[k] for k in range(len(b))]))


def _stumpff(size: int, z: Array) -> list[Array]:
    """Stumpff's functions cₖ(z) = Σⱼ (−z)ʲ / (k + 2j)!, for z up to about π².

    The repeated integrals of cos ω₀s are sᵏ cₖ(ω₀²s²).
    """
    c: dict[int, Array] = {}
    for k in reversed(range(size)):
        terms = [1 / math.factorial(k + 2 * j) for j in reversed(range(8))]
        series: list = terms if k + 2 >= size else [c[k + 2], terms[-1]]
        c[k] = reduce(lambda x, term: term - z * x, series)
    return [c[k] for k in range(size)]


def responses_after(size: int, h: Array, resonance: Array) -> Array:
    """After a time `h`, the states that began with only the last being one."""
    if size < RESONANT:
        return jnp.stack([h**k / math.factorial(k) for k in range(size)], -1)
    z = (resonance * h) ** 2
    angle = jnp.sqrt(jnp.maximum(z, 4))
    closed = [jnp.cos(angle), jnp.sin(angle) / angle]
    for k in range(size - 2):
        closed.append((1 / math.factorial(k) - closed[k]) / angle**2)
    pairs = enumerate(zip(_stumpff(size, jnp.minimum(z, 4)), closed, strict=True))
    return jnp.stack([jnp.where(z < 4, *both) * h**k for k, both in pairs], -1)


def transition_of(
    order: Array, responses: Array, h: Array, resonance: Array
) -> list[list[Array]]:
    """Φ. The columns of the two highest derivatives feel the resonance."""
    size = responses.shape[-1]

    def entry(i: int, j: int) -> Array:
        if j < i:
            if i + 1 < RESONANT or j < i - 1:
                return 0 * h
            return jnp.where(order == i, -(resonance**2) * responses[..., 1], 0)
        plain = h ** (j - i) / math.factorial(j - i)
        if j < 2:
            return plain
        own = jnp.where(j >= order - 1, responses[..., j - i], plain)
        return jnp.where(j <= order, own, i == j)

    return [[entry(i, j) for j in range(size)] for i in range(size)]


def run_filter(
    order: Array, start: tuple, rule: tuple, resonance: Any, inputs: tuple
) -> tuple[tuple, tuple[Filtered, Array]]:
    """From a mean and a root: those at the end, and each sample and innovation."""
    size, (nodes, weights) = len(start[1]), rule
    first = lax.iota(jnp.int32, size) == 0
    index = [lax.broadcasted_iota(jnp.int32, (size, 2 * size + 1), k) for k in (0, 1)]
    identity = (index[0] == index[1]).astype(start[1].dtype)

    def step(state: tuple, now: tuple) -> tuple:
        (mean, root), (y, precision, h, responses, spread, jump) = state, now
        shrink = barrier(lax.rsqrt(1 + precision * root[0, 0] ** 2))
        innovation = y - mean[0]
        shift = barrier(innovation * shrink * (precision * root[0, 0] * shrink))
        mean = barrier(mean + root[:, 0] * shift)
        root = barrier(root * jnp.where(first, shrink, 1))

        transition = barrier(jnp.array(transition_of(order, responses, h, resonance)))
        # The step's noise is a kick to the last state at each node of Gauss's rule.
        s = h * nodes
        z: Any = jnp.minimum((resonance * s) ** 2, 10) if size >= RESONANT else 0
        kicks = [c * s**k * (spread * weights) for k, c in enumerate(_stumpff(size, z))]
        below = order - lax.iota(jnp.int32, size)[:, None]
        noise = barrier(
            _total([jnp.where(below == k, x, 0) for k, x in enumerate(kicks)])
        )

        parts = _product(transition, root), noise, (first * jump)[:, None]
        rows = jnp.concatenate(parts, 1)
        rows, columns = barrier(jnp.concatenate([rows, identity])), []
        for k in range(size):
            inner = barrier(_total((rows * rows[0]).T))
            inverse = 1 / (inner[0] + jnp.finfo(inner.dtype).tiny)
            rows = barrier(rows[1:] - inner[1:, None] * (rows[0] * inverse))
            columns.append(jnp.pad(inner * jnp.sqrt(inverse), (k, 0)))
        factor = barrier(jnp.stack(columns, 1))
        following = _product(transition, mean[:, None])[:, 0], factor[:size]
        kept = Filtered(
            mean, root, shift, shrink, factor[size:], _product(rows, rows.T)
        )
        return following, (kept, innovation)

    return lax.scan(step, start, inputs)


def step_back(later: tuple, now: Filtered) -> tuple[tuple, tuple]:
    """From the mean and covariance of z′, and the variances of its state."""
    mean, root, shift, shrink, gain, own = now
    first, eps = lax.iota(jnp.int32, len(mean)) == 0, jnp.finfo(mean.dtype).eps
    z = _product(gain, later[0][:, None])[:, 0]
    covariance = barrier(own + _product(_product(gain, later[1]), gain.T))
    # The step's noise and this z are together a rotation of z′ and e.
    energy = _total((later[0] - z) * (later[0] + z))
    edf = sum(covariance[k, k] - later[1][k, k] for k in range(len(z)))
    state = mean + _product(root, z[:, None])[:, 0]
    variances = _total((_product(root, covariance) * root).T)
    if eps > 1e-10:
        # Just after the start or a gap, close samples leave `root` nearly singular.
        # A variance that has lost its digits to that is close to the next one.
        bound = _total((_product(abs(root), abs(covariance)) * abs(root)).T)
        variances = jnp.where(variances > 100 * eps * bound, variances, later[2])
    scale = jnp.where(first, shrink, 1)
    before = jnp.where(first, shift, 0) + z * scale
    earlier = before, covariance * scale * scale[:, None], variances
    return earlier, (state, variances, energy, edf)


def run_back(start: Array, filtered: Filtered) -> tuple[tuple, tuple]:
    """`start` is the identity, which `scalar_loop` cannot take as a constant."""
    later = 0 * start[0], start, 0 * start[0]
    return lax.scan(step_back, later, filtered, reverse=True)
