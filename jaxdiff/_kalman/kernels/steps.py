"""The square-root steps from which every estimator is assembled.

Before sample n is seen, its state is `mean + root z`, with z standard normal. The
sample and the next state are then linear in z and in further standard normals.
Orthogonalising those rows gives z in terms of the whitened innovation e, the z′ of the
next sample, and noise r of which no later sample tells anything:

    z = cross_cov e + gain z′ + noise r

`measurement_update` finds the first term, and the time update the other two. The
smoother runs this equation backward. That is Rauch, Tung and Striebel's recursion in
whitened coordinates, where it inverts no covariance of the state, so singular ones need
no special care.

References:
    Kalman (1960), doi:10.1115/1.3662552.
    Rauch, Tung and Striebel (1965), doi:10.2514/3.3166.
    Björck (1967), doi:10.1007/BF01934122, for the orthogonalisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.roots import (
    leeway,
    product,
    split,
    square,
    triangular,
)


class Conditional(NamedTuple):
    """The distribution of `z` given `z′` and the samples so far, less its `e` term.

    Attributes:
        root: The state's prior root, which maps `z` to the state.
    """

    root: Float[Array, "n n"]
    gain: Float[Array, "n n"]
    noise: Float[Array, "n _"]


def check_redundant(
    whitened: Float[Array, "*t m b"],
    whiten: Float[Array, "*t m m"],
    magnitudes: Float[Array, "m b"],
) -> Float[Array, "*t m b"]:
    """With a redundant sensor's discrepancy zeroed, or NaN if it exceeds rounding.

    `magnitudes` are those of the readings.
    """
    spare = jnp.diagonal(whiten, 0, -2, -1)[..., None] < 0
    size_of_terms = sum(
        abs(whiten[..., k, None]) * magnitudes[k] for k in range(len(magnitudes))
    )
    agrees = abs(whitened) <= leeway(whitened.dtype) * size_of_terms
    return jnp.where(spare, jnp.where(agrees, 0, jnp.nan), whitened)


def time_update(
    root: Float[Array, "n n"],
    posterior_root: Float[Array, "n _"],
    forecast: Float[Array, "n _"],
    smooth: bool,
) -> tuple[Float[Array, "n n"], Conditional | None]:
    """The root of the next state, and if `smooth`, this one's conditional on it.

    Args:
        root: Of this state, before its sample.
        posterior_root: See `Update`.
        forecast: A root of the next state. Its first columns match `posterior_root`.
        smooth: Whether a backward pass will follow.
    """
    if not smooth:
        return triangular(forecast), None
    size = len(root)
    posterior_root = jnp.pad(
        posterior_root, ((0, 0), (0, forecast.shape[1] - posterior_root.shape[1]))
    )
    columns, noise = split(jnp.vstack([forecast, posterior_root]), size)
    return columns[:size], Conditional(root, columns[size:], noise[size:])


def backward_step(
    later: Float[Array, "n n"], conditional: Conditional
) -> tuple[Array, Array]:
    """From a root of `z'` given all samples, one of `z`, and the state's covariance."""
    own = triangular(jnp.hstack([product(conditional.gain, later), conditional.noise]))
    return own, square(product(conditional.root, own))
