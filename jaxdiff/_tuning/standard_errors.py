"""Standard errors of a fitted model, from the observed information.

The curvature is taken in numbers that move the entries linearly. In the logarithms that
the search uses, a variance that has gone to zero would seem to be known exactly.

References:
    Efron and Hinkley (1978), doi:10.1093/biomet/65.3.457.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._kalman.models.matrices import COVARIANCES
from .._numerics.averages import safe_sqrt
from .._numerics.information import covariance_root
from .free_entries import FreeEntries, entry_sizes, flat_part, origin, scatter


def _nudged_covariance(cov: Array, entries: Any, scale: Array, shear: Array) -> Array:
    size = cov.shape[-1]
    deviations = jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))
    if len(shear):
        below = (
            jnp.zeros((size, size), cov.dtype).at[np.tril_indices(size, -1)].set(shear)
        )
        cov += (below + below.T) * deviations[..., None] * deviations[..., None, :]
    stretch = jnp.sqrt(1 + scatter(scale, entries, size))
    return cov * (stretch * stretch[:, None])


def _nudged(model: Any, free_entries: FreeEntries, numbers: dict[str, Any]) -> Any:
    def nudge(name: str, entries: Any) -> Any:
        flat, rebuilt = flat_part(model, name)
        own = jax.tree.map(lambda x: x.astype(flat.dtype), numbers[name])
        if name in COVARIANCES:
            return _nudged_covariance(getattr(model, name), entries, **own)
        return rebuilt(
            flat + entry_sizes(flat) * scatter(own["shift"], entries, len(flat))
        )

    return eqx.tree_at(
        lambda m: [getattr(m, name) for name, _ in free_entries],
        model,
        [nudge(*x) for x in free_entries],
    )


def _free_mask(model: Any, name: str, entries: Any) -> np.ndarray:
    """Shaped like the part, or like its ravelled arrays."""
    part, count = getattr(model, name), len(flat_part(model, name)[0])
    shape = (count,) if name in ("f", "h") else part.shape
    if entries is None:
        return np.ones(shape, bool)
    if name in COVARIANCES:
        return np.broadcast_to(np.diag(np.isin(np.arange(shape[-1]), entries)), shape)
    return np.isin(np.arange(count), entries).reshape(shape)


def standard_errors(
    loss: Callable[[Any], Array], model: Any, free_entries: FreeEntries, dtype: Any
) -> tuple[dict[str, Array], Float[Array, "p p"]]:
    """`loss` is the negative log likelihood of a model, and `model` its minimum."""
    numbers = jax.tree.map(lambda x: jnp.asarray(x, dtype), origin(model, free_entries))
    zero, unravel = ravel_pytree(numbers)

    def at(x: Array) -> Any:
        return _nudged(model, free_entries, unravel(x))

    def curvature(direction: Array) -> Array:
        return jax.jvp(jax.grad(lambda x: loss(at(x))), (zero,), (direction,))[1]

    root, _ = covariance_root(lax.map(curvature, jnp.eye(len(zero), dtype=dtype)))
    std, rows = {}, []
    for name, entries in sorted(free_entries):
        free = _free_mask(model, name, entries)
        slopes = jax.jacfwd(lambda x, name=name: flat_part(at(x), name)[0])(zero)
        spread = (slopes @ root).reshape(*free.shape, -1)
        std[name] = jnp.where(free, safe_sqrt(jnp.sum(spread**2, -1)), 0)
        varies = name in COVARIANCES and free.ndim == 3
        rows.append(spread[0][free[0]] if varies else spread[free])
    whole = jnp.concatenate(rows)
    return std, whole @ whole.T
