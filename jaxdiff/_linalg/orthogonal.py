"""Least squares by polynomials that are orthonormal on the samples themselves."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Sums weighted entries over each window, in a shape that broadcasts against them.
Total = Callable[[Array], Array]


def inverse_root(square: Array) -> Array:
    """Zero for an empty window."""
    filled = square > jnp.finfo(square.dtype).tiny ** 0.5
    return filled * lax.rsqrt(jnp.where(filled, square, 1))


def orthonormal(
    u: Array, total: Total, degree: int, at: Array, orders: int
) -> tuple[Array, Array]:
    """Arnoldi's process, which unlike a Vandermonde matrix survives any degree.

    Returns:
        The polynomials at the nodes `u`, stacked by degree; and their value and first
        `orders` derivatives at the points `at`, stacked by degree and then by order.
    """
    rank = jnp.arange(orders + 1, dtype=u.dtype).reshape(-1, *[1] * at.ndim)
    new, jet = jnp.ones_like(u), (rank == 0) * jnp.ones_like(at)
    basis: list[Array] = []
    jets: list[Array] = []
    for _ in range(degree + 1):
        # A second round removes what rounding left, which matters beside a gap.
        for _ in range(min(len(basis), 2)):
            shares = total(jnp.stack(basis) * new)
            new -= sum(share * x for share, x in zip(shares, basis, strict=True))
            jet -= sum(share * x for share, x in zip(shares, jets, strict=True))
        scale = inverse_root(total(new * new))
        basis.append(new * scale)
        jets.append(jet * scale)
        new, jet = u * basis[-1], at * jets[-1] + rank * jnp.roll(jets[-1], 1, 0)
    return jnp.stack(basis), jnp.stack(jets)
