"""Orientations in the forms that users have them."""

from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core.arguments import as_flag
from ..._core.containers import as_numbers
from ..._core.errors import first_of
from ..._core.units import is_from
from .quaternions import as_matrix, identity, nearest_to, unit

Form: TypeAlias = Literal["scalar first", "scalar last", "matrix"]

# The most by which a matrix may miss a rotation, in the Frobenius norm.
_FURTHEST = 0.25
_FAULTS = {
    1: "is infinite. Mark samples that are unusable with NaN.",
    2: "is zero, which is no rotation. Mark samples that are missing with NaN.",
    3: "is a reflection. Make both frames right-handed, by negating one axis.",
    4: "is far from a rotation. Pass matrices whose columns are orthonormal.",
}


def take_orientations(q: Any, scalar_first: Any) -> tuple[Any, Form]:
    """A row of four or nine numbers for each sample, with any labels, and the form."""
    if is_from(q, "scipy.spatial.transform", "Rotation"):
        q = q.as_matrix()
    values = as_numbers(q, "q")
    if values.dtype.kind == "c":
        raise TypeError("q is complex. Pass real quaternions or rotation matrices.")
    if values.shape[1:] == (3, 3):
        return values.reshape(len(values), 9), "matrix"
    if values.shape[1:] != (4,):
        raise ValueError(
            f"q has shape {values.shape}, but must be quaternions (N, 4), matrices "
            "(N, 3, 3) or a SciPy Rotation. Convert Euler angles with "
            "Rotation.from_euler, and use jax.vmap for several bodies."
        )
    if scalar_first is None:
        raise TypeError(
            "Quaternions need scalar_first, which no data can reveal. Pass True for "
            "(w, x, y, z), or False for (x, y, z, w), as SciPy and ROS have them."
        )
    first = as_flag(scalar_first, "scalar_first")
    return values, "scalar first" if first else "scalar last"


def as_quaternions(
    rows: Float[Array, "n k"], present: Array, form: Form
) -> tuple[Float[Array, "n 4"], Int[Array, " n"]]:
    """Of unit length, and each row's fault or zero. Absent or bad rows are no turn."""
    finite = jnp.all(jnp.isfinite(rows), 1)
    rows = jnp.where((present & finite)[:, None], rows, 0)
    fault = jnp.where(finite, 0, 1)
    if form == "matrix":
        matrix, eye = rows.reshape(-1, 3, 3), np.eye(3, dtype=rows.dtype)
        volume = jnp.sum(matrix[:, 0] * jnp.cross(matrix[:, 1], matrix[:, 2]), 1)
        stretch = (
            jnp.linalg.matrix_norm(lax.stop_gradient(matrix @ matrix.mT - eye)) / 2
        )
        fault += finite * jnp.where(stretch < _FURTHEST, 3 * (volume < 0), 4)
        q = nearest_to(jnp.where((fault == 0)[:, None, None], matrix, eye))
    else:
        size = lax.stop_gradient(jnp.max(abs(rows), 1, keepdims=True))
        fault += finite * 2 * (size[:, 0] == 0)
        q = rows if form == "scalar first" else jnp.roll(rows, 1, 1)
        q = jnp.where(size > 0, q / jnp.where(size > 0, size, 1), identity(q.dtype))
    return unit(q), jnp.where(present, fault, 0)


def as_rows(q: Float[Array, "n 4"], form: Form) -> Float[Array, "n k"]:
    if form == "matrix":
        return as_matrix(q).reshape(-1, 9)
    return q if form == "scalar first" else jnp.roll(q, -1, 1)


def refuse_faults(faults: np.ndarray) -> None:
    if faults.any():
        (index,) = first_of(faults > 0)
        raise ValueError(f"q at index {index} {_FAULTS[int(faults[index])]}")
