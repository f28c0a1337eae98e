"""Dates, durations and times of day that come as Python objects."""

import datetime
import sys
from typing import Any

import numpy as np

from .units import is_from

_ZONED, _PLAIN = "has a time zone", "has no time zone"


def is_moment(x: Any) -> bool:
    kinds = datetime.date, datetime.time, datetime.timedelta
    return isinstance(x, (*kinds, np.datetime64, np.timedelta64)) or is_from(
        x, "cftime", "datetime"
    )


def _clock(x: Any) -> str:
    if is_from(x, "cftime", "datetime"):
        return f"is in the {x.calendar} calendar"
    zone = _PLAIN if getattr(x, "tzinfo", None) is None else _ZONED
    return f"is a time of day that {zone}" if isinstance(x, datetime.time) else zone


def clock_of(times: Any) -> str:
    """Their zone or calendar, in words. Only times that share it can be compared."""
    if is_from(times, "xarray", "DataArray"):
        times = times.to_index() if times.ndim == 1 else times.data
    kind = getattr(times, "dtype", getattr(times, "type", None))
    if is_from(kind, "pandas", "CategoricalDtype"):
        return clock_of(kind.categories)  # type: ignore[union-attr]
    kind = getattr(kind, "pyarrow_dtype", kind)
    if getattr(kind, "tz", None) or getattr(kind, "time_zone", None):
        return _ZONED
    if getattr(kind, "kind", "O") in "fiumM":
        return _PLAIN
    items = np.asarray(times, object).flat
    return next((_clock(x) for x in items if is_moment(x) and x == x), _PLAIN)


def _as_numpy(x: Any) -> Any:
    if is_from(x, "cftime", "datetime"):
        options = {"calendar": x.calendar, "has_year_zero": x.has_year_zero}
        x -= sys.modules["cftime"].datetime(1970, 1, 1, **options)
    elif isinstance(x, datetime.time):
        day = datetime.datetime.combine(datetime.date.min, x, None)
        x = day - datetime.datetime.min - (x.utcoffset() or datetime.timedelta())
    if hasattr(x, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
        return x.to_numpy()
    if getattr(x, "tzinfo", None) is not None:
        x = x.astimezone(datetime.UTC).replace(tzinfo=None)
    lasts = isinstance(x, datetime.timedelta | np.timedelta64)
    return np.timedelta64(x) if lasts else np.datetime64(x)


def as_moments(items: list[Any], name: str) -> np.ndarray:
    """Datetimes or timedeltas, with NaT for None.

    A time of day counts from midnight, and a cftime date from its calendar's 1970.
    """
    present = {k: x for k, x in enumerate(items) if x is not None and x == x}
    moments = {k: _as_numpy(x) for k, x in present.items()}
    clocks = {(_clock(x), moments[k].dtype.kind): k for k, x in present.items()}
    if len(clocks) > 1:
        a, b = (items[k] for k in list(clocks.values())[:2])
        raise ValueError(
            f"{name} holds both {a!r} and {b!r}, which cannot be compared. Give all "
            "its times one kind and one calendar, and a time zone to all or none."
        )
    blank = next(iter(moments.values()), np.datetime64("NaT", "s")).dtype.type(
        "NaT", "s"
    )
    return np.array([moments.get(k, blank) for k in range(len(items))])
