"""From a fit's information matrix to its covariance."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def covariance_root(
    information: Float[Array, "p p"],
) -> tuple[Float[Array, "p p"], Bool[Array, " p"]]:
    """R, with R Rᵀ the inverse, and which of its columns are lost in rounding.

    Those get a huge variance. A curvature that is negative, as it may be on a boundary,
    counts by its size.
    """
    eps = jnp.finfo(information.dtype).eps
    sizes = jnp.sqrt(abs(jnp.diag(information)))
    sizes = jnp.where(sizes == 0, 1, sizes)
    scaled = (information + information.T) / 2 / sizes / sizes[:, None]
    values, vectors = jnp.linalg.eigh(scaled)
    lost = abs(values) < 100 * eps
    return vectors / sizes[:, None] / jnp.sqrt(
        jnp.where(lost, eps**2, abs(values))
    ), lost
