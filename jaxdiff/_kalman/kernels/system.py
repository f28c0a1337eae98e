"""A model as the kernels see it: finite, in one dtype, with roots for covariances."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics.recurrence import shift
from ..._numerics.roots import product, root_of, triangular
from ..models.matrices import COVARIANCES, STEPWISE, matrices_of


class Flow(eqx.Module):
    """Dynamics `f(x, u, step)` that depend on the time between samples."""

    steps: eqx.AbstractVar[Array]


def steps_of(model: Any) -> Array | None:
    f = getattr(model, "f", None)
    return f.steps if isinstance(f, Flow) else None


class System(NamedTuple):
    """Matrices, of which those with three axes vary in time.

    Attributes:
        root: The Cholesky factor of `P0`.
        chol_Q: A root of `G Q Gᵀ`.
        chol_R: A root of `R`.
        setting: A matrix of the estimator's own.
        step: For an ODE, the time since the sample before, as a 1×1 matrix.
        inside: False for each sample of padding, if there is any. The state is held
            there, so that it cannot overflow.
    """

    m0: Array
    root: Array
    chol_Q: Array
    chol_R: Array
    A: Any = None
    B: Any = None
    C: Any = None
    setting: Any = None
    step: Any = None
    inside: Any = None

    @property
    def varies(self) -> bool:
        return any(x.ndim == 3 for x in jax.tree.leaves(self))

    def varying(self) -> "System":
        """Only the matrices that vary, to scan over. `at` puts the others back."""
        return eqx.filter(self, lambda x: x.ndim == 3)

    def at(self, now: "System") -> "System":
        return eqx.combine(now, self)

    def ahead(self) -> "System":
        """Entry `n` then leads out of sample `n`. Nothing follows the last."""
        stepwise = {
            name: shift(x, reverse=True)
            for name in ("A", "B", "chol_Q", "step")
            if (x := getattr(self, name)) is not None and x.ndim == 3
        }
        return self._replace(**stepwise)


def held(inside: Array | None, new: Any, old: Any) -> Any:
    """`new`, unless this sample is padding."""
    return new if inside is None else jax.tree.map(partial(jnp.where, inside), new, old)


def each(function: Callable, *matrices: Array) -> Any:
    """Apply a function of matrices, at every time if any of them varies."""
    axes = [0 if x.ndim == 3 else None for x in matrices]
    return (jax.vmap(function, axes) if 0 in axes else function)(*matrices)


def clean_matrices(model: Any) -> tuple[dict[str, Array], Bool[Array, ""]]:
    """A model's matrices with anything that is not finite replaced; and if none was."""
    valid, clean = jnp.asarray(True), {}
    for name, x in matrices_of(model).items():
        x = jnp.asarray(x)
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        x = x.at[0].set(0) if x.ndim == 3 and name in STEPWISE else x
        valid &= jnp.all(jnp.isfinite(x))
        clean[name] = jnp.where(jnp.isfinite(x), x, 0)
    return clean, valid


def as_system(
    model: Any, dtype: Any, root: Callable = root_of
) -> tuple[System, Bool[Array, ""]]:
    """The system, and whether the model is valid. If not, the system is harmless."""
    given, valid = clean_matrices(model)
    for name in COVARIANCES:
        given[name], sound = each(root, given[name])
        valid &= jnp.all(sound)
    given = {name: x.astype(dtype) for name, x in given.items()}
    steps = steps_of(model)
    if steps is not None:
        steps = jnp.asarray(steps, dtype)[..., None, None]
        valid &= jnp.all(steps >= 0)
        steps = jnp.where(valid, steps, 0)

    chol_Q = each(product, given["G"], given["Q"]) if "G" in given else given["Q"]
    chol_R = jnp.where(valid, given["R"], jnp.eye(given["R"].shape[-1], dtype=dtype))
    linear = given.get("A"), given.get("B"), given.get("C")
    start = given["m0"], triangular(given["P0"])
    return System(*start, chol_Q, chol_R, *linear, step=steps), valid
