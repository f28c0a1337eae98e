"""The dtypes of results, and those to compute in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .containers import AnyArray


def float_dtype(x: AnyArray) -> np.dtype:
    """The dtype that JAX gives `x`, with integers and booleans promoted."""
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return jax.dtypes.canonicalize_dtype(float)
    widest = np.dtype(complex if x.dtype.kind == "c" else float)
    too_wide = x.dtype.itemsize > widest.itemsize
    return jax.dtypes.canonicalize_dtype(widest if too_wide else x.dtype)


def working_dtype(dtype: Any) -> np.dtype:
    """The real dtype to compute in. Half precision is too coarse for a recursion."""
    return jnp.promote_types(jnp.finfo(dtype).dtype, jnp.float32)


def cast(x: AnyArray, dtype: Any) -> AnyArray:
    if not isinstance(x, np.ndarray):
        return x.astype(dtype)
    with np.errstate(over="ignore"):
        return x.astype(dtype, copy=False)
