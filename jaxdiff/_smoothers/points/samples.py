"""Taking samples at scattered points."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arguments import as_integer, is_traced
from ..._core.containers import AnyArray, as_array, widened
from ..._core.dtypes import cast
from ..._core.pairing import in_dimension_order
from ..._core.times import differences
from ..._core.units import is_from


class Places(NamedTuple):
    """Coordinates as a rounded part and the rest, so that an offset costs no digits."""

    rounded: Float[Array, "n dim"]
    rest: Float[Array, "n dim"]

    def less(self, origin: "Places") -> Float[Array, "n dim"]:
        return (self.rounded - origin.rounded) + (self.rest - origin.rest)


def column_names(points: Any) -> list | None:
    if is_from(points, "pandas", "DataFrame") or is_from(points, "polars", "DataFrame"):
        return list(points.columns)
    if is_from(points, "pandas", "MultiIndex"):
        return list(points.names)
    if isinstance(points, dict) or is_from(points, "xarray", "Dataset"):
        return list(points.keys())
    return None


def own_points(z: Any) -> Any:
    """The index of a pandas object, or the numeric coordinates of an xarray one."""
    if is_from(z, "pandas", "Series") and not is_from(z.index, "pandas", "RangeIndex"):
        return z.index
    if is_from(z, "xarray", "DataArray"):
        found = {
            k: x for k, x in z.coords.items() if x.ndim and x.dtype.kind in "fiumM"
        }
        # Beside other coordinates, that of the dimension only numbers the stations.
        if found := {k: x for k, x in found.items() if k not in z.dims} or found:
            return found
    raise TypeError("points was left out, and z has no coordinates. Pass (N, dim).")


def _as_numbers(x: Any, name: str) -> AnyArray:
    """Dates count in seconds."""
    x = as_array(x, name)
    if x.dtype.kind in "bc":
        raise TypeError(f"{name} must be real numbers or times, not {x.dtype}.")
    if x.dtype.kind in "mM":
        return differences(np.stack([np.zeros_like(x), x]))[0]
    return x if is_traced(x) else widened(np.asarray(x))


def take_places(
    points: Any, name: str, dtype: Any, order: list | None = None
) -> Places:
    """`order` holds the names that the columns must have, if they have any."""
    if (names := column_names(points)) is not None:
        if order is not None and set(order) - set(names):
            raise ValueError(f"{name} has the columns {names}, but needs {order}.")
        levels = getattr(points, "get_level_values", points.__getitem__)
        keys = range(len(names)) if None in names else order or names
        columns = [_as_numbers(levels(k), f"{name}[{k!r}]") for k in keys]
        if len({x.shape for x in columns}) != 1 or columns[0].ndim != 1:
            raise ValueError(f"The columns of {name} must be 1-D, and of one length.")
        x = (jnp if is_traced(columns) else np).stack(columns, 1)
    else:
        x = _as_numbers(points, name)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2:
        raise ValueError(f"{name} has shape {x.shape}, but must be (N, dim).")
    rounded = cast(x, dtype)
    if is_traced(x):
        return Places(rounded, jnp.zeros_like(rounded))
    with np.errstate(invalid="ignore"):
        return Places(rounded, cast(np.nan_to_num(x - rounded), dtype))


def take_points(points: Any, z: Any, count: int, dtype: Any) -> Places:
    if is_from(points, "pandas", "DataFrame", "Series"):
        in_dimension_order(points, z)
    places = take_places(points, "points", dtype)
    if len(places.rounded) != count:
        hint = " Transpose it." if places.rounded.shape[1] == count else ""
        raise ValueError(
            f"points has shape {places.rounded.shape}, but z has {count} samples. Pass "
            f"a row for each.{hint}"
        )
    as_integer(places.rounded.shape[1], "The number of columns of points", 1, 4)
    return places
