"""Taking the fields that the methods of a `Grid` are given."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._core.arguments import broadcasts_to, is_traced
from ..._core.dtypes import working_dtype
from ..._core.errors import refuse
from ..._core.grids import take_coefficient, take_values


def take_field(grid: Any, x: Any, name: str, *lead: int, blind: bool = False) -> Any:
    """A number, or an array with an axis for each of the grid's."""
    shape = (*lead, *grid.shape)
    x = take_values(
        x,
        name,
        range(len(lead), len(shape)) if blind and np.ndim(x) == len(shape) else (),
    )
    fits = (
        x.ndim == len(shape)
        and broadcasts_to(x.shape, shape)
        and x.shape[: len(lead)] == lead
    )
    if not fits and (x.ndim or lead):
        raise ValueError(
            f"{name} has shape {x.shape}, but must have shape {shape} on this "
            "grid. For several fields, use jax.vmap."
        )
    return x


def take_velocity(grid: Any, v: Any) -> list[Any]:
    """A number or a field for each axis. On a line, that one may stand alone."""
    dim = len(grid.shape)
    listed = isinstance(v, tuple | list)
    shape = (len(v),) if listed else np.shape(v)
    if dim == 1 and shape in ((), grid.shape):
        return [take_field(grid, v, "v")]
    if shape[:1] != (dim,) or len(shape) not in (1, dim + 1):
        raise ValueError(
            f"v has shape {shape}, but needs {dim} components along its first axis, "
            f"each a number or a field of shape {grid.shape}."
        )
    return [take_field(grid, v[k], f"v[{k}]") for k in range(dim)]


def take_conductivity(grid: Any, k: Any, allow_zero: bool) -> Any:
    k = take_field(grid, take_coefficient(k), "coefficient")
    if k.dtype.kind == "c":
        raise TypeError("coefficient must be real. Multiply the result instead.")
    if not is_traced(k):
        given = np.atleast_1d(k)
        usable = ((given >= 0) if allow_zero else (given > 0)) & (given < np.inf)
        refuse(given, ~usable, "coefficient", "It must be positive and finite.")
    return k


def is_in_range(spacing: Any, count: Any, k: Any, dtype: Any) -> Any:
    """Whether `1 / x²` and `k / x²` fit the dtype, from a cell's x to an axis's."""
    most = float(jnp.finfo(working_dtype(dtype)).max) / 64
    high, low = 1 / spacing / spacing, 1 / (count * spacing) / (count * spacing)
    return (high < most) & (k * high < most) & (low > 1 / most) & (k * low > 1 / most)


def check_range(grid: Any, dtype: Any, k: float = 1.0) -> None:
    if is_traced(grid.spacing):
        return
    for step, count in zip(grid.spacing.tolist(), grid.shape, strict=True):
        if 0 < step < math.inf and not is_in_range(step, count, k, dtype):
            raise ValueError(
                f"Second derivatives at a spacing of {step:.3g}, or their product with "
                f"the coefficient, do not fit {dtype}. Rescale the problem to other "
                "units, or enable float64."
            )
