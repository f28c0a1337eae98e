"""Giving results the labels that the samples came with."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from .arguments import is_traced
from .clocks import clock_of
from .containers import as_array
from .extras import require
from .units import is_from


class Labels(NamedTuple):
    """Those of the samples, without the samples.

    Attributes:
        names: Of the axes, as far as they have any.
        indexes: By axis.
        others: xarray's coordinates that index no axis.
        attrs: xarray's attributes of each coordinate, and under None of the samples.
        moved: Whether the results are at other times than the samples.
    """

    axis: int = 0
    names: tuple[Any, ...] = ()
    indexes: tuple[tuple[int, Any], ...] = ()
    others: tuple[tuple[Any, Any], ...] = ()
    attrs: tuple[tuple[Any, dict], ...] = ()
    moved: bool = False

    def moved_to(self, times: Any) -> "Labels":
        name = self.names[self.axis] if self.names else None
        indexes = dict(self.indexes) | {self.axis: _as_index(times)}
        others = tuple((key, x) for key, x in self.others if name not in x.dims)
        return self._replace(indexes=tuple(indexes.items()), others=others, moved=True)


def _as_index(times: Any) -> Any:
    if is_from(times, "pandas", "Series", "Index"):
        return times
    array = np.atleast_1d(as_array(times, "t"))
    if array.dtype.kind in "mM" and clock_of(times) != clock_of(array):
        # NumPy has no zones and one calendar, so the objects themselves are kept.
        listed = next((x for x in ("to_list", "to_pylist") if hasattr(times, x)), None)
        times = times.to_index() if hasattr(times, "dims") and times.ndim else times
        return np.array(getattr(times, listed)() if listed else times, object, ndmin=1)
    return array.astype(float) if array.dtype == np.longdouble else array


def labels_of(y: Any, t: Any, axis: int) -> Labels:
    labels = Labels(axis)
    if is_from(y, "pandas", "Series", "DataFrame"):
        return Labels(axis, tuple(x.name for x in y.axes), tuple(enumerate(y.axes)))
    if is_from(y, "xarray", "DataArray"):
        indexes = [(k, y.indexes[x]) for k, x in enumerate(y.dims) if x in y.indexes]
        others = [
            (key, x.variable) for key, x in y.coords.items() if key not in y.xindexes
        ]
        attrs = [
            (None, dict(y.attrs)),
            *((k, dict(x.attrs)) for k, x in y.coords.items()),
        ]
        return Labels(axis, y.dims, tuple(indexes), tuple(others), tuple(attrs))
    if is_from(y, "polars", "DataFrame"):
        labels = labels._replace(indexes=((1, y.columns),))
    is_listed = np.ndim(t) == 1 if hasattr(t, "shape") else isinstance(t, Sized)
    if is_listed and not is_traced(t):
        return labels.moved_to(t)._replace(moved=False)
    return labels


def _listed(x: np.ndarray) -> Any:
    """pandas finds the type of objects only in a list."""
    return list(x) if x.dtype == object else x


def _indexes(curves: dict[str, Any], labels: Labels, pandas: Any) -> dict[int, Any]:
    if is_traced(curves):
        raise TypeError("Labels need concrete results. Ask outside the transform.")
    return {
        axis: x
        if isinstance(x, pandas.Index)
        else pandas.Index(
            x if is_from(x, "pandas", "Series") else _listed(np.asarray(x))
        )
        for axis, x in labels.indexes
        if np.ndim(x) == 1
    }


def as_frame(curves: dict[str, Any], labels: Labels) -> Any:
    pandas, ndim = require("pandas", "pandas"), curves["value"].ndim
    indexes = _indexes(curves, labels, pandas)
    if ndim > 2:
        raise ValueError(
            f"The estimate has {ndim} axes, too many for a table. Use to_xarray()."
        )
    if ndim == 1:
        return pandas.DataFrame(
            {k: np.array(x) for k, x in curves.items()}, indexes.get(0)
        )
    frames = {
        name: pandas.DataFrame(np.array(x), indexes.get(0), indexes.get(1))
        for name, x in curves.items()
    }
    return pandas.concat(frames, axis=1)


def as_dataset(curves: dict[str, Any], labels: Labels) -> Any:
    xarray = require("xarray", "xarray")
    indexes = _indexes(curves, labels, require("pandas", "xarray"))
    names = [f"dim_{k}" for k in range(curves["value"].ndim)]
    names[labels.axis] = "time"
    for k, name in enumerate(labels.names):
        names[k] = names[k] if name is None else name
    dataset = xarray.Dataset({key: (names, np.array(x)) for key, x in curves.items()})
    for k, index in indexes.items():
        if index.nlevels > 1:
            dataset = dataset.assign_coords(
                xarray.Coordinates.from_pandas_multiindex(index, names[k])
            )
        else:
            dataset = dataset.assign_coords({names[k]: index.rename(names[k])})
    dataset = dataset.assign_coords(dict(labels.others))
    # The samples' attributes, such as their units, are not true of the derivative.
    for key, attrs in labels.attrs:
        if key is None or key in dataset.coords:
            dataset["value" if key is None else key].attrs.update(attrs)
    return dataset
