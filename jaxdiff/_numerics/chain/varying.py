"""The steps of a random walk whose intensity varies, which may ring and jump.

With s states, the value x obeys x⁽ˢ⁾ + ω₀² x⁽ˢ⁻²⁾ = white noise of intensity q.

Integrated over a step against a function K that the left side annihilates, that leaves
only terms in the states at the step's two ends, and a noise of variance q ∫K². The
functions Kₘ(τ) = τᵐ cₘ(ω₀²τ²), with τ from the step's middle and cₘ those of Stumpff,
give s such equations. Made orthogonal, they are independent. For ω₀ = 0 they are
Legendre's polynomials, and the equations are those of `factor.step_rows`.

References:
    Danby (1988), Fundamentals of Celestial Mechanics, section 6.9, for cₘ.
"""

import math
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..conventions import conventional
from .factor import divide
from .general import Equations

# Gauss's rule has twice so many nodes. By symmetry, half of them serve.
_NODES = 3


def _stumpff(count: int, z: Array) -> Array:
    """cₘ(z) = Σⱼ (−z)ʲ / (m + 2j)!, for each m below `count`, along a first axis."""
    shape = (count,) + (1,) * z.ndim
    small = z < 1
    terms = [
        np.array([1 / math.factorial(m + 2 * j) for m in range(count)], z.dtype)
        for j in reversed(range(9 if z.dtype == np.float64 else 6))
    ]
    near = jnp.where(small, z, 0)[None]
    series = reduce(lambda x, term: -near * x + term.reshape(shape), terms, 0 * near)
    far = jnp.where(small, 1, z)
    angle = jnp.sqrt(far)
    closed = [jnp.cos(angle), jnp.sin(angle) / angle]
    for m in range(count - 2):
        closed.append((1 / math.factorial(m) - closed[m]) / far)
    return jnp.where(small[None], series, jnp.stack(closed))


def _unit_step(room: int, z: Array) -> tuple[Array, Array]:
    """For a step of length one: each equation's terms at its end, and ∫K².

    Equation m involves the m + 1 highest derivatives, which are counted from the top.
    """
    nodes, weights = np.polynomial.legendre.leggauss(2 * _NODES)
    places = np.append(nodes[_NODES:] / 2, 0.5).astype(z.dtype)[:, None]
    m, i = np.indices((room, room))
    powers = (places ** m[:, :1, None]).astype(z.dtype)
    functions = powers * _stumpff(room, z[None] * places**2)
    ends = functions[:, -1]
    slopes = jnp.concatenate([-z[None] * ends[1:2], ends[:-1]])
    lower = (m >= i) * (-1.0) ** i * 0.5 ** (m - i)
    lower /= np.vectorize(math.factorial)(abs(m - i))
    table = jnp.hstack(
        [
            functions[:, :-1] * np.sqrt(weights[_NODES:, None]).astype(z.dtype)[None],
            jnp.stack([ends, -slopes], 1),
            lower[:, 2:, None].astype(z.dtype) + 0 * z[None, None],
        ]
    )

    def inner(a: Array, b: Array) -> Array:
        return reduce(jnp.add, [a[:, k] * b[:, k] for k in range(_NODES)])

    # Gram-Schmidt. Functions of opposite parity are orthogonal already.
    for j in range(room - 2):
        products = inner(table, table[j : j + 1])
        later = ((m > j) & ((m - j) % 2 == 0))[:, :1].astype(z.dtype)
        table -= (later * products / products[j : j + 1])[:, None] * table[j : j + 1]
    return table[:, _NODES:], inner(table, table)


@conventional
def walk_steps(
    room: int,
    size: Any,
    h: Float[Array, " n"],
    intensity: Float[Array, " n"],
    resonance: Float[Array, "..."],
    jumps: Float[Array, " n"] | float = 0,
) -> Equations:
    """The equations of the step after each sample. The last sample has none.

    Args:
        room: The number of states.
        size: How many of them, the last ones, are in use. It may be traced. The others
            are independent noise, so that one compiled kernel serves several orders.
        h: The steps' lengths.
        intensity: q.
        resonance: ω₀.
        jumps: A further variance for the change in the value.
    """
    dtype = h.dtype
    terms, norms = _unit_step(room, (resonance * h) ** 2)
    m, i = np.indices((room, room))
    inverse = divide(jnp.ones_like(h), jnp.where(h > 0, h, 1))
    powers = jnp.stack([inverse, *(h**k for k in range(room))])
    after = terms * powers[np.maximum(m - i + 1, 0)]
    before = after * (-((-1.0) ** (m - i))).astype(dtype)[..., None]
    variances = norms * powers[1:] * (powers[1:] * (h * intensity)[None])
    variances += jnp.where(m[:, :1] == size - 1, (jumps + 0 * h)[None], 0)
    # To within rounding, these bounds make a step of zero exact and a long one free.
    least = float(jnp.finfo(dtype).tiny) ** 0.63
    variances = jnp.where(variances > least, variances, least)
    variances = jnp.where(variances < 1 / least, variances, 1 / least)
    follows = (jnp.arange(len(h)) < len(h) - 1).astype(dtype)
    precisions = divide(jnp.broadcast_to(follows, variances.shape), variances)

    rows = jnp.hstack([before[:, ::-1], after[:, ::-1]])
    if not (isinstance(size, int) and size == room):
        spare = m[:, :1] >= size
        alone = np.eye(room, 2 * room, dtype=dtype)[::-1, :, None]
        rows = jnp.where(spare[..., None], alone, rows)
        precisions = jnp.where(spare, 1, precisions)
    precisions = precisions[::-1].T
    return Equations(precisions, rows[::-1].transpose(2, 0, 1), 0 * precisions)


def readings_of(precisions: Float[Array, "n k"]) -> Equations:
    """An equation for each state, which says with this precision that it is zero."""
    n, size = precisions.shape
    rows = jnp.eye(size, dtype=precisions.dtype)
    return Equations(
        precisions, jnp.broadcast_to(rows, (n, *rows.shape)), 0 * precisions
    )
