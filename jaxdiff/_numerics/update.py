"""The measurement update in square-root form.

Before a sample is seen, its state is `mean + root z`, with z standard normal. The
update gives z in terms of the whitened innovation e, and of what the sample leaves
unknown.

References:
    Kalman (1960), doi:10.1115/1.3662552.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .roots import eliminate, solve_lower


class Update(NamedTuple):
    """What a sample says of `z`.

    Attributes:
        whiten: Turns the innovation into `e`. Zero for missing sensors.
        posterior_root: A root of the covariance of `z` given the sample.
        log_normaliser: The log density of the sample if its innovation were zero.
    """

    whiten: Float[Array, "m m"]
    cross_cov: Float[Array, "n m"]
    posterior_root: Float[Array, "n _"]
    log_normaliser: Float[Array, ""]


def measurement_update(
    slope: Float[Array, "m _"],
    chol_R: Float[Array, "m m"],
    present: Bool[Array, " m"],
    size: int | None = None,
    redundant: bool = False,
) -> Update:
    """Condition on a reading whose deviation from its forecast is `slope z` + noise.

    Args:
        slope: Columns beyond the first `size` are further noise.
        chol_R: A root of the sensors' noise, with a column of zeros if that is
            singular.
        present: Which sensors were read.
        size: The length of `z`, by default the width of `slope`.
        redundant: Whether an exact sensor may read what is known exactly. Its row of
            `whiten` then gives its discrepancy, and is marked by a negative diagonal
            for `check_redundant`. Otherwise it makes `log_normaliser` NaN.
    """
    count, size = len(slope), size or slope.shape[1]
    readings = jnp.where(present[:, None], jnp.hstack([slope, chol_R]), 0)
    states = jnp.eye(size, readings.shape[1], dtype=slope.dtype)
    exact = jnp.any(jnp.all(chol_R == 0, 0))
    # Gram-Schmidt gives every row in terms of the readings, and what is left of it.
    columns, posterior_root = eliminate(
        jnp.vstack([readings, states]), count, drop=exact
    )
    identity = jnp.eye(count, dtype=slope.dtype)
    innovation_root = jnp.where(present, columns[:count], identity)
    pivots = jnp.sum(innovation_root * identity, 1)

    # An exact sensor that reads what is known exactly has no density.
    spare = exact & (pivots == 0) & redundant
    pivots = jnp.where(spare, 1, jnp.where(pivots > 0, pivots, jnp.nan))
    constant = jnp.where(present & ~spare, math.log(math.tau) / 2, 0)
    log_normaliser = -jnp.sum(jnp.log(pivots) + constant)
    whiten = solve_lower(innovation_root - identity * spare, identity * present)
    return Update(whiten, columns[count:], posterior_root[count:], log_normaliser)
