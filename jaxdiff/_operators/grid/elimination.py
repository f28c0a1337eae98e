"""Thomas's algorithm for (2 + e) xᵢ − xᵢ₋₁ − xᵢ₊₁ = bᵢ, with x zero at both ends.

Each column has its own e = 2 cosh θ − 2. The pivots are sinh((i + 1)θ) / sinh(iθ). They
are written as 1 + sᵢ, so that a small e is not rounded away:

    sᵢ = exp(θ) − 1 + 2 sinh θ / (exp(2iθ) − 1),
    yᵢ = (bᵢ + yᵢ₋₁) / (1 + sᵢ),      xᵢ = yᵢ + xᵢ₊₁ / (1 + sᵢ).

References:
    Hockney (1965), doi:10.1145/321250.321259, for its use after a transform.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..._numerics import loops
from .fluxes import along


def _advanced(row: tuple[Array, Array], term: Array, s: Array) -> tuple[Array, Array]:
    """(row + term) / (1 + s), where each row is a rounded part and a remainder.

    Without the remainder, rounding errors would add up along a smooth column.
    """
    rounded = (row[0] + term) / (1 + s)
    return rounded, ((row[0] - rounded) + term + row[1] - s * rounded) / (1 + s)


def _excess(e: Array, n: int) -> Callable[[Array], Array]:
    """sᵢ as a function of i. Two tables of √n rows take the place of exp(2iθ) − 1."""
    a = e / 2 + jnp.sqrt(e) * jnp.sqrt(1 + e / 4)
    # Beyond these limits sᵢ no longer changes, but the tables would leave float32.
    theta = jnp.clip(jnp.log1p(a), jnp.finfo(e.dtype).eps ** 2, 20)
    size = math.isqrt(n) + 1
    angles = 2 * along(jnp.arange(size, dtype=e.dtype), 0, e.ndim + 1) * theta
    fine, coarse = (jnp.expm1(jnp.minimum(k * angles, 40)) for k in (1, size))
    numerator = 2 * jnp.sinh(theta)

    def at(i: Array) -> Array:
        u, v = fine[i % size], coarse[i // size]
        return a + numerator / (u + v + u * v)

    return at


def _sweeps(b: Array, e: Array) -> Array:
    """In place, which is several times as fast as scans that stack their rows."""
    n, excess, zeros = len(b), _excess(e, len(b)), (jnp.zeros_like(b[0]),) * 2

    def step(backward: bool, count: Array, state: tuple) -> tuple:
        (row, rows), i = state, n - 1 - count if backward else count
        s = excess(i)
        row = _advanced(row, rows[i] * (1 + s) if backward else rows[i], s)
        return row, lax.dynamic_update_index_in_dim(rows, jnp.add(*row), i, 0)

    for backward in False, True:
        b = loops.fori_loop(1, n - 1, partial(step, backward), (zeros, b))[1]
    return b.at[0].set(0).at[n - 1].set(0)


def eliminate(
    b: Inexact[Array, "n ..."], e: Float[Array, "..."]
) -> Inexact[Array, "n ..."]:
    """The first and last rows of `b` are ignored."""

    def product(x: Array) -> Array:
        inner = (2 + e) * x[1:-1] - x[:-2] - x[2:]
        return jnp.pad(inner, [(1, 1)] + [(0, 0)] * e.ndim)

    frozen = lax.stop_gradient(e)
    return loops.custom_linear_solve(
        product, b, lambda _, b: _sweeps(b, frozen), symmetric=True
    )
