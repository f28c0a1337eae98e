"""Overlapping tapered windows, of a length that may be traced.

Windows come in a few layers. Those of one layer lie end to end, so a sum over each is
one pass along the series, however long they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.recurrence import recurrence, shift

LAYERS = 6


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
        blend = taper * jnp.cos(jnp.pi / 2 * jnp.clip(outside, 0, 1)) ** 2
        blend *= outside < 1
        label = (nearest - nearest[:, :1]).astype(jnp.int32)
        label = label * LAYERS + jnp.arange(LAYERS, dtype=jnp.int32)[:, None]
        return cls(
            label,
            taper * weights * (outside < 1),
            blend / jnp.sum(blend, 0),
            (len(rank) // least + 3) * LAYERS,
        )

    def total(self, x: Float[Array, "*k layers n"]) -> Array:
        """The weighted sum over each window, at each of its samples."""

        def one(x: Array) -> Array:
            # Layers take turns, so that no addition waits for the one before.
            places = jnp.zeros(self.bound, x.dtype).at[self.label.T]
            sums = places.add((x * self.weights).T, mode="promise_in_bounds")
            return sums.at[self.label].get(mode="promise_in_bounds")

        return jnp.stack([one(row) for row in x]) if x.ndim > 2 else one(x)

    def accumulate(self, increments: Float[Array, "layers n"]) -> Array:
        """Running sums that are zero at each window's first sample."""
        inside = (shift(self.label.T) == self.label.T).at[0].set(False)
        keep = inside.astype(increments.dtype)
        return recurrence(jax.lax.mul, keep, keep * increments.T).T

    def mix(self, fits: Float[Array, "*k layers n"]) -> Float[Array, "*k n"]:
        return jnp.sum(fits * self.blend, -2)
