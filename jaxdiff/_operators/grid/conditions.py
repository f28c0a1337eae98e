"""Boundary conditions, and what they say of the nodes on each face of a grid."""

import abc
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..._core.arguments import broadcasts_to, is_traced
from ..._core.errors import refuse
from ..._core.grids import as_leaf, take_values


def _as_value(value: Any, name: str) -> Array:
    x = take_values(value, name)
    if name != "value" and x.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex.")
    if not is_traced(x):
        flat = np.atleast_1d(x)
        refuse(flat, ~np.isfinite(flat), name, "A boundary condition must be finite.")
    return as_leaf(x)


def _value(name: str) -> Any:
    default: Any = {"default": 0.0} if name == "value" else {}
    return eqx.field(converter=partial(_as_value, name=name), **default)


class AbstractCondition(eqx.Module):
    """It holds on a face. Its numbers are scalars, or arrays shaped like the face."""

    value: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _as_face(self, axis: int, end: int) -> "Face":
        """Its leaves have the grid's number of axes already."""


class Face(NamedTuple):
    """`u = value` where `pinned`, and elsewhere `∂u/∂n = flux − transfer·u`.

    Attributes:
        end: 0 for the first nodes along `axis`, and 1 for the last.
        pinned: True, False, or an array of booleans.
        transfer: None if it is known to be zero.
        slip: Where `pinned`, `u = value − slip·∂u/∂n`. It is zero, but its derivative
            need not be. None for a condition that has no such term.
    """

    axis: int
    end: int
    pinned: Any
    value: Any = None
    flux: Any = None
    transfer: Any = None
    slip: Any = None

    def nodes(self, shape: tuple[int, ...]) -> Array:
        """Whether each node lies on it, in a shape that broadcasts to the grid's."""
        line = [n if k == self.axis else 1 for k, n in enumerate(shape)]
        index = lax.broadcasted_iota(jnp.int32, line, self.axis)
        return index == self.end * (shape[self.axis] - 1)


class Dirichlet(AbstractCondition):
    """The boundary condition `u = value`.

    Args:
        value: A number, or an array shaped like the face.

    Examples:
        >>> jd.Grid(3, (0, 1)).constrain(jnp.zeros(3), jd.Dirichlet(2.0)).tolist()
        [2.0, 0.0, 2.0]
    """

    value: Inexact[Array, "..."] = _value("value")

    def _as_face(self, axis: int, end: int) -> Face:
        return Face(axis, end, True, self.value)


class Neumann(AbstractCondition):
    """The boundary condition `∂u/∂n = value`, where the normal n points outward.

    Args:
        value: A number, or an array shaped like the face. Zero is an insulated wall.

    Examples:
        >>> jd.Grid(3, (0, 2)).laplacian(jnp.zeros(3), jd.Neumann(1.0)).tolist()
        [2.0, 0.0, 2.0]
    """

    value: Inexact[Array, "..."] = _value("value")

    def _as_face(self, axis: int, end: int) -> Face:
        return Face(axis, end, False, flux=self.value)


class Robin(AbstractCondition):
    """The boundary condition `a·u + b·∂u/∂n = value`, where n points outward.

    Args:
        a: A number, or an array shaped like the face. For a wall that loses heat, it
            has the sign of `b`.
        b: Likewise. Where it is zero, the value is pinned.
        value: Likewise.

    Examples:
        >>> jd.Grid(3, (0, 2)).laplacian(jnp.ones(3), jd.Robin(1, 1, 0)).tolist()
        [-2.0, 0.0, -2.0]
    """

    a: Inexact[Array, "..."] = _value("a")
    b: Inexact[Array, "..."] = _value("b")
    value: Inexact[Array, "..."] = _value("value")

    def __check_init__(self) -> None:
        if not is_traced((self.a, self.b)) and np.any(
            (np.asarray(self.a) == 0) & (np.asarray(self.b) == 0)
        ):
            raise ValueError("a and b are both zero, so the condition says nothing.")

    def _as_face(self, axis: int, end: int) -> Face:
        pinned = self.b == 0
        a, b = jnp.where(pinned, self.a, 1), jnp.where(pinned, 1, self.b)
        slip = jnp.where(pinned, self.b / a, 0)
        return Face(axis, end, pinned, self.value / a, self.value / b, self.a / b, slip)


Boundary = tuple[tuple[AbstractCondition, AbstractCondition] | None, ...]


def _on_face(x: Array, axis: int, shape: tuple[int, ...], name: str) -> Array:
    """A face's values, with as many axes as the grid. They may have those already."""
    face = shape[:axis] + shape[axis + 1 :]
    thin = (*shape[:axis], 1, *shape[axis + 1 :])
    if x.ndim == len(shape) and broadcasts_to(x.shape, thin):
        return x
    if x.ndim == 0 or (x.ndim == len(face) and broadcasts_to(x.shape, face)):
        return jnp.expand_dims(x, axis) if x.ndim else x
    raise ValueError(
        f"{name} has shape {x.shape}, but a face of axis {axis} has shape {face}. Pass "
        "a number, or one for each node of the face."
    )


def take_boundary(boundary: Any, periodic: tuple[bool, ...]) -> Boundary:
    """A pair of conditions for each axis, or None if it is periodic."""
    if boundary is None or isinstance(boundary, AbstractCondition):
        if boundary is not None and all(periodic):
            raise ValueError(
                "boundary is given, but every axis is periodic. Pass None."
            )
        boundary = [None if wraps else boundary for wraps in periodic]
    if not isinstance(boundary, tuple | list):
        raise TypeError(f"boundary must be like jd.Dirichlet(0.0), not {boundary!r}.")
    if len(periodic) == 1 and len(boundary) == 2:
        boundary = [boundary]
    if len(boundary) != len(periodic):
        raise ValueError(
            f"boundary has {len(boundary)} entries, but the grid has {len(periodic)} "
            "axes. For each pass a condition, a pair of them, or None if it is "
            "periodic."
        )
    pairs: list[Any] = []
    for axis, (entry, wraps) in enumerate(zip(boundary, periodic, strict=True)):
        if wraps != (entry is None):
            advice = (
                "is periodic. Pass None" if wraps else "has walls. Pass a condition"
            )
            raise ValueError(f"boundary is {entry!r} for axis {axis}, which {advice}.")
        pair = tuple(entry) if isinstance(entry, tuple | list) else (entry, entry)
        if not wraps and len(pair) != 2:
            raise ValueError(
                f"boundary has {len(pair)} conditions for axis {axis}, which has 2 "
                "faces."
            )
        if not wraps and not all(isinstance(x, AbstractCondition) for x in pair):
            raise TypeError(
                f"boundary is {entry!r} for axis {axis}. Pass a jd.Dirichlet, "
                "jd.Neumann or jd.Robin, or a pair of them."
            )
        pairs.append(None if wraps else pair)
    return tuple(pairs)


def faces_of(boundary: Boundary, shape: tuple[int, ...], dtype: Any) -> list[Face]:
    """The faces, with arrays that broadcast to the grid and match `dtype`."""

    def prepared(axis: int, path: tuple, x: Any) -> Array:
        x = jnp.asarray(x)
        x = x.astype(
            jnp.result_type(dtype, 1j)
            if x.dtype.kind == "c"
            else jnp.finfo(dtype).dtype
        )
        return _on_face(x, axis, shape, f"The boundary's {path[0].name}")

    return [
        jax.tree.map_with_path(partial(prepared, axis), condition)._as_face(axis, end)
        for axis, pair in enumerate(boundary)
        for end, condition in enumerate(pair or ())
    ]


def pinned_nodes(faces: list[Face], shape: tuple[int, ...]) -> Array:
    pinned = jnp.zeros((1,) * len(shape), bool)
    for face in faces:
        pinned = (
            pinned if face.pinned is False else pinned | face.nodes(shape) & face.pinned
        )
    return pinned


def with_given_values(u: Array, faces: list[Face]) -> Array:
    """`u` with the pinned values. Where pinned faces meet, the last one counts."""
    for face in faces:
        if face.pinned is not False:
            u = jnp.where(face.nodes(u.shape) & face.pinned, face.value, u)
    return u


def constrained(u: Array, faces: list[Face]) -> Array:
    """Where pinned faces meet, a node takes the mean of their values."""
    held = [x for x in faces if x.pinned is not False]
    if not held:
        return u
    masks = [x.nodes(u.shape) & x.pinned for x in held]
    count = sum(mask.astype(u.real.dtype) for mask in masks)
    total = sum(
        jnp.where(mask, x.value, 0) for mask, x in zip(masks, held, strict=True)
    )
    return jnp.where(count > 0, total / jnp.maximum(count, 1), u)
