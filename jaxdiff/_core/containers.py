"""From lists, masked arrays, pandas, Polars and xarray to plain arrays.

Concrete input stays on the host at its full precision. None of those libraries is
imported here: an object of theirs can only exist if its library is loaded already.
"""

import datetime
import numbers
import sys
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .arguments import as_integer, is_traced

AnyArray: TypeAlias = Any  # A NumPy array, a JAX array or a tracer.


def is_from(x: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(
        x, tuple(getattr(module, name) for name in classes)
    )


def _is_blank(x: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return x is None or x is np.ma.masked or (pandas is not None and x is pandas.NA)


def is_number(dtype: Any) -> bool:
    return dtype.kind not in "mM" and (
        jnp.issubdtype(dtype, jnp.number) or dtype.kind == "b"
    )


def _unbox(x: np.ndarray, name: str) -> np.ndarray:
    """An array of Python numbers, dates or durations, with blanks as NaN or NaT."""
    items = [None if _is_blank(item) else item for item in x.flat]
    present = [item for item in items if item is not None]
    for kind, dtype in (
        ((datetime.date, np.datetime64), "datetime64"),
        ((datetime.timedelta, np.timedelta64), "timedelta64"),
    ):
        if present and all(isinstance(item, kind) for item in present):
            moments = [_moment(item, dtype) for item in items]
            return np.array(moments).reshape(x.shape)
    for index, item in enumerate(items):
        if item is not None and not isinstance(item, numbers.Number | np.bool_):
            raise TypeError(
                f"{name} must hold numbers, but entry {index} is {item!r}. Convert it "
                "first, for example with pandas.to_numeric or pandas.to_datetime."
            )
    number = complex if any(isinstance(item, complex) for item in present) else float
    values = [np.nan if item is None else number(item) for item in items]
    return np.array(values, dtype=number).reshape(x.shape)


def _moment(item: Any, dtype: str) -> Any:
    convert = np.dtype(dtype).type
    if item is None or item != item:
        return convert("NaT", "s")
    if hasattr(item, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
        return item.to_numpy()
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return convert(item)


def _from_pandas(x: Any) -> np.ndarray:
    if is_from(x.dtype, "pandas", "PeriodDtype"):
        x = sys.modules["pandas"].PeriodIndex(x).to_timestamp()
    if is_from(x.dtype, "pandas", "DatetimeTZDtype"):
        return x.to_numpy(dtype=x.dtype.base)
    return np.asarray(x)


def as_array(x: Any, name: str) -> AnyArray:
    """Numbers, datetimes or timedeltas, with whatever is missing as NaN or NaT."""
    if is_from(x, "xarray", "DataArray"):
        x = x.data
    if isinstance(x, jax.Array):
        return x
    if is_from(x, "xarray", "Dataset") or isinstance(x, dict):
        raise TypeError(f"{name} must be one array. Pass one of its variables.")
    if is_from(x, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a LazyFrame. Pass its collect().")
    if is_from(x, "polars", "DataFrame"):
        # Taken whole, dates beside numbers would become numbers, and one more series.
        for column, kind in x.schema.items():
            if kind.is_temporal():
                raise TypeError(
                    f"{name} has the column {column!r} of {kind}. Pass that as t, and "
                    "the others as y."
                )
    if is_from(x, "pandas", "Series", "Index"):
        x = _from_pandas(x)
    elif isinstance(x, list | tuple):
        if x and is_traced(x):
            return jnp.asarray(x)
        if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, x))):
            x = [as_array(item, name) for item in x]
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(
            f"{name} is not rectangular. Pad its series to one length with NaN."
        ) from error
    if np.ma.is_masked(x):
        blank = array.dtype.type("NaT") if array.dtype.kind in "mM" else np.nan
        array = np.where(np.ma.getmaskarray(x), blank, array)
    if not (array.dtype.kind in "mM" or is_number(array.dtype)):
        array = _unbox(array.astype(object), name)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_numbers(x: Any, name: str) -> AnyArray:
    array = as_array(x, name)
    if not is_number(array.dtype):
        raise TypeError(
            f"{name} must hold numbers, not {array.dtype}. Times belong in t, the "
            "second argument."
        )
    return array


def resolve_axis(y: Any, ndim: int, axis: int | str) -> int:
    if not isinstance(axis, str):
        return as_integer(axis, f"axis, for {ndim}-D y,", -ndim, ndim - 1) % ndim
    if not is_from(y, "xarray", "DataArray"):
        raise TypeError(f"axis={axis!r} needs y to be an xarray object. Pass an int.")
    if axis not in y.dims:
        raise ValueError(f"axis={axis!r} is not among the dimensions of y, {y.dims}.")
    return y.dims.index(axis)


def own_times(y: Any, axis: int) -> Any:
    """The index or coordinate that `y` carries along `axis`, or None."""
    if is_from(y, "pandas", "Series", "DataFrame"):
        return y.axes[axis]
    if is_from(y, "xarray", "DataArray") and y.dims[axis] in y.coords:
        return y.get_index(y.dims[axis])
    return None


def in_dimension_order(x: Any, y: Any) -> Any:
    """Match `x` to `y` by position, unless their labels say that would be wrong."""
    if all(is_from(z, "pandas", "Series", "DataFrame") for z in (x, y)):
        a, b = x.index, y.index
        if len(a) == len(b) and not a.equals(b) and a.isin(b).all() and b.isin(a).all():
            raise ValueError(
                "Two pandas arguments have the same labels in different orders, but "
                "are paired by position. Reindex one like the other."
            )
    labelled = is_from(x, "xarray", "DataArray") and is_from(y, "xarray", "DataArray")
    return x.transpose(*y.dims) if labelled and set(x.dims) == set(y.dims) else x
