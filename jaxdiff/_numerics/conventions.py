"""The JAX settings under which every kernel is traced, whatever the user's are.

Types promote and shapes broadcast as in NumPy: kernels multiply by masks, and complex
numbers by real ones. Their results' dtypes are cast explicitly. Matrix products run at
full precision, which a GPU or TPU would lower, unless the user has chosen a precision.

JAX traces a derivative or batching rule long after the call that it belongs to, so each
such rule is marked `conventional` as well.
"""

import contextvars
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax

from .meshes import on_users_mesh

F = TypeVar("F", bound=Callable)

_CONFIG: Any = jax.config
_USERS: contextvars.ContextVar = contextvars.ContextVar("promotion", default=None)


def _users_promotion() -> tuple[Any, Any]:
    current = _CONFIG.jax_numpy_dtype_promotion, _CONFIG.jax_numpy_rank_promotion
    return _USERS.get() or current


def _under(
    promotion: tuple[Any, Any], function: Callable, /, *args: Any, **named: Any
) -> Any:
    with (
        jax.numpy_dtype_promotion(promotion[0]),
        jax.numpy_rank_promotion(promotion[1]),
        jax.default_matmul_precision(_CONFIG.jax_default_matmul_precision or "highest"),
    ):
        return function(*args, **named)


def conventional(function: F) -> F:
    """`function`, run under these settings."""

    @wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        token = _USERS.set(_users_promotion())
        try:
            return _under(("standard", "allow"), function, *args, **named)
        finally:
            _USERS.reset(token)

    return call  # type: ignore[return-value]


def call_here(function: Callable, *args: Any) -> Any:
    """Call a user's function at that precision, but with their promotion."""
    return _under(_users_promotion(), function, *args)


def call_back(function: Callable, *args: Any) -> Any:
    """Like `call_here`, and on their mesh too."""
    return call_here(on_users_mesh, function, *args)


def allowing_nan(function: Callable, *args: Any) -> Any:
    """Call a function whose results hold NaN or infinity even if all is well."""
    if not (_CONFIG.jax_debug_nans or _CONFIG.jax_debug_infs):
        return function(*args)
    with jax.debug_nans(False), jax.debug_infs(False):
        return function(*args)
