"""Overlapping tapered windows, of a length that may be traced.

Windows come in a few layers. Those of one layer lie end to end, so a sum over each is
one pass along the series, however long they are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.clamp import clamp
from ..._numerics.recurrence import recurrence, shift
from ..._numerics.xla import barrier
from .orthogonal import Column, orthonormal

LAYERS = 6
_IN_BOUNDS: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


class Windows(NamedTuple):
    """Arrays have a row for each layer, and a column for each sample.

    Attributes:
        label: Of the window that holds the sample.
        weights: The taper, times the sample's own weight.
        blend: The window's share in the result at the sample.
        bound: More than any label.
    """

    label: Int[Array, "layers n"]
    weights: Float[Array, "layers n"]
    blend: Float[Array, "layers n"]
    bound: int

    @classmethod
    def of(cls, rank: Array, weights: Array, length: Array, unknowns: int) -> "Windows":
        """Windows that are `length` long in `rank`, and symmetric about its middle.

        They are lengthened so that even half of one can fix so many `unknowns`.
        """
        least, last = 3 * unknowns, rank[-1]
        length = jnp.maximum(length, least)
        stagger = jnp.arange(LAYERS, dtype=rank.dtype)[:, None] / LAYERS
        phase = (rank - last / 2) / length - stagger
        nearest = jnp.round(phase)
        taper = jnp.cos(jnp.pi * (phase - nearest)) ** 2
        # Windows whose centres pass an end fade out, so results vary smoothly.
        outside = (jnp.abs(nearest + stagger) - last / 2 / length) * LAYERS
        blend = taper * jnp.cos(jnp.pi / 2 * clamp(outside, 0, 1)) ** 2
        blend *= outside < 1
        label = (nearest - nearest[:, :1]).astype(jnp.int32)
        label = label * LAYERS + jnp.arange(LAYERS, dtype=jnp.int32)[:, None]
        arrays = label, taper * weights * (outside < 1), blend / jnp.sum(blend, 0)
        return cls(*barrier(arrays), (len(rank) // least + 3) * LAYERS)

    def totals(self, terms: list[Array]) -> list[Float[Array, "layers n"]]:
        """The weighted sum of each term over each window, at each of its samples."""

        def one(x: Array) -> Array:
            # Layers take turns, so that no addition waits for the one before.
            places = jnp.zeros(self.bound, x.dtype).at[self.label.T]
            sums = places.add((x * self.weights).T, **_IN_BOUNDS)
            return sums.at[self.label].get(**_IN_BOUNDS)

        return [one(x) for x in terms]

    def polynomials(self, u: Array, degree: int, orders: int) -> list[Column]:
        """Orthonormal in each window, each with its first `orders` derivatives."""

        def times_u(jet: Column) -> Column:
            return [u * x + k * jet[k - 1] if k else u * x for k, x in enumerate(jet)]

        one = [jnp.ones_like(u)] + [jnp.zeros_like(u)] * orders
        return orthonormal(one, times_u, self.totals, degree)

    def accumulate(self, increments: Float[Array, "layers n"]) -> Array:
        """Running sums that are zero at each window's first sample."""
        inside = (shift(self.label.T) == self.label.T).at[0].set(False)
        keep = inside.astype(increments.dtype)
        return recurrence(jax.lax.mul, keep, keep * increments.T).T

    def mix(self, fits: Float[Array, "layers n"]) -> Float[Array, " n"]:
        first, *rest = fits * self.blend
        return sum(rest, first)
