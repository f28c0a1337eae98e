"""∇·(k∇u) by finite volumes, with a cell round each node.

A wall cuts its nodes' cells in half. The flux between neighbours is their difference
times the harmonic mean of their k, and what leaves one cell enters the next. So the sum
over the cells is the flux through the walls, exactly.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..finite_difference import FiniteDifference
from .conditions import Face, pinned_nodes, with_given_values


def along(x: Array, axis: int, ndim: int) -> Array:
    return x.reshape([-1 if k == axis else 1 for k in range(ndim)])


def cell_shares(
    shape: tuple[int, ...], periodic: tuple[bool, ...], dtype: jnp.dtype
) -> list[Array]:
    """For each axis, the cells' widths over the spacing: the trapezoid rule."""
    shares = [jnp.ones(n, dtype) for n in shape]
    shares = [
        x if wraps else x.at[:: len(x) - 1].set(0.5)
        for x, wraps in zip(shares, periodic, strict=True)
    ]
    return [along(x, axis, len(shape)) for axis, x in enumerate(shares)]


def harmonic_mean(a: Array, b: Array) -> Array:
    """NaN if either is negative."""
    mean = 2 * a * (b / jnp.where(a + b > 0, a + b, 1))
    return jnp.where((a >= 0) & (b >= 0), mean, jnp.nan)


def _insulated(u: Array, k: Array, axis: int, step: Array, periodic: bool) -> Array:
    """∂(k ∂u) along one axis, with no flux through its walls."""
    if k.ndim == 0:
        ends = "periodic" if periodic else "even"
        second = FiniteDifference(step, 2, boundary=ends, axis=axis)
        return jnp.where(k >= 0, k, jnp.nan) * second._apply(u)

    def neighbours(x: Array) -> tuple[Array, Array]:
        widths = [(int(j == axis),) * 2 for j in range(x.ndim)]
        wide, n = jnp.pad(x, widths, "wrap" if periodic else "reflect"), x.shape[axis]
        return lax.slice_in_dim(wide, 0, n, axis=axis), lax.slice_in_dim(
            wide, 2, n + 2, axis=axis
        )

    pairs = zip(neighbours(u), neighbours(k), strict=True)
    before, after = (harmonic_mean(k, other) * (x - u) for x, other in pairs)
    return (before + after) * (1 / step) ** 2


def laplacian(
    u: Array,
    k: Array,
    faces: list[Face],
    spacing: Float[Array, " dim"],
    periodic: tuple[bool, ...],
) -> Array:
    """It is zero at pinned nodes, and reads their given values in place of `u`'s."""
    u = with_given_values(u, faces)
    first, *others = (
        _insulated(u, k, axis, spacing[axis], wraps)
        for axis, wraps in enumerate(periodic)
    )
    result = sum(others, first)
    for face in faces:
        if face.pinned is not True:
            slope = (
                face.flux if face.transfer is None else face.flux - face.transfer * u
            )
            result += jnp.where(
                face.nodes(u.shape), slope * k * (2 / spacing[face.axis]), 0
            )
    return jnp.where(pinned_nodes(faces, u.shape), 0, result)
