"""`maximum`, `minimum` and `clip` for a sum of products that will be differentiated.

JAX 0.10 finds which operand won by comparing each with the result. XLA may work an
operand out twice, once with a fused multiply-add, and then neither equals the result
and the derivative is zero. These compare the operands. Ties and NaN go as in JAX.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def at_least(x: Array, low: ArrayLike) -> Array:
    return jnp.where(x > low, x, jnp.where(x < low, low, x / 2 + low / 2))


def at_most(x: Array, high: ArrayLike) -> Array:
    return jnp.where(x < high, x, jnp.where(x > high, high, x / 2 + high / 2))


def clamp(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    return at_most(at_least(x, low), high)
