"""Series of different lengths, in one call."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._core.arguments import as_flag, as_integer
from .._core.containers import widened
from .._core.dtypes import float_dtype
from .._core.estimate import Estimate, labelled
from .._core.extras import require
from .._core.padding import pad_to, rounded_up
from .._core.samples import Source, take_samples
from .._core.times import differences
from .._core.units import magnitude, units_of
from .tolerant import check_method, on_rows

# The greediest method holds fewer working numbers than this for each sample.
_NUMBERS_PER_SAMPLE = 400


def _each(x: Any, name: str, count: int) -> Sequence[Any]:
    if not isinstance(x, list | tuple):
        if np.ndim(x):
            raise TypeError(f"{name} must be a list with an entry for each series.")
        return [x] * count
    if len(x) != count:
        raise ValueError(f"{name} has {len(x)} entries, but there are {count} series.")
    return x


def _read(y: Any, t: Any, weights: Any, index: int) -> Source:
    try:
        source = take_samples(y, t, 0, weights)[1]
    except (TypeError, ValueError) as error:
        raise type(error)(f"In series {index}: {error}") from error
    if source.y.ndim != 1:
        raise ValueError(
            f"Series {index} has shape {source.y.shape}. Each must be 1-D."
        )
    return source


def _rows(sources: Sequence[Source], length: int) -> tuple:
    """Samples, times and weights, padded by missing samples at the last time."""
    values = [widened(np.asarray(x.y)) for x in sources]
    dtype = np.result_type(*values)
    rows = []
    for y, source in zip(values, sources, strict=True):
        n, t = len(y), np.asarray(source.t)
        t = t * np.arange(n) if t.ndim == 0 else t
        if (t.dtype.kind != "f" or t.dtype == np.longdouble) and n:
            t = np.append(0, np.cumsum(differences(t)))
        y = y.astype(dtype if dtype.kind in "fc" else float)
        weights = np.ones(n) if source.weights is None else source.weights
        rows.append(
            (
                pad_to(y, length, np.nan),
                pad_to(t.astype(float), length, t.max() if n else 0),
                pad_to(np.asarray(weights, float), length, 1),
            )
        )
    return tuple(map(np.stack, zip(*rows, strict=True)))


def _parts(method: Any, sources: list[Source], memory: int) -> Iterator[tuple]:
    """The series of each call, with its length and width."""
    groups: dict[tuple, list[int]] = {}
    traits = getattr(method, "_traits", None)
    for k, source in enumerate(sources):
        # To a filter, missing samples are not padding. Each call pads by itself then.
        n = len(source.y)
        pads = traits is None or traits.ignores_padding or n < traits.fewest_samples
        length = rounded_up(n) if pads else n
        groups.setdefault((length, float_dtype(source.y)), []).append(k)
    for (length, dtype), members in groups.items():
        size = length * dtype.itemsize * _NUMBERS_PER_SAMPLE
        if 2 * size > memory:
            raise ValueError(
                f"Series {members[0]} may need {2 * size:,} bytes, but memory is "
                f"{memory:,}. Raise it."
            )
        count = min(len(members), memory // size - 1, 255)
        for start in range(0, len(members), count):
            yield members[start : start + count], length, count + 1


def batched(
    method: Any,
    ys: Sequence[Any],
    ts: Any = None,
    *,
    deriv: int = 1,
    weights: Any = None,
    period: Any = None,
    memory: int = 2**30,
    progress: bool = False,
) -> list[Estimate]:
    """Smooth a list of series of any lengths, a few at a time, outside transforms.

    Series of similar length share compiled code, and most methods work them side by
    side. A filter, `SavitzkyGolay` or a `blur` does so only for equal lengths. A
    series with too few or infinite samples gets NaN and a status. One whose times are
    not all finite is named in an error before any work starts.

    Args:
        method: A smoother with scalar settings, or `jd.differentiate`.
        ys: The series, each 1-D.
        ts: One step for all, or a list with a `t` for each.
        deriv: Which derivative.
        weights: A list with those of each series.
        period: That of wrapped angles.
        memory: The most bytes of working arrays. The results come on top.
        progress: Whether to show a bar, which needs the extra `progress`.

    Returns:
        An [`Estimate`][jaxdiff.Estimate] for each series, of its length.

    Examples:
        >>> short, long = jd.batched(jd.RTS(1, cutoff=0.1), [[0, 2, 4], range(50)])
        >>> round(float(short.derivative[0]), 3), long.derivative.shape
        (2.0, (50,))
    """
    check_method(method)
    if not isinstance(ys, list | tuple):
        raise TypeError(
            "ys must be a list of series. For an array, call the method itself."
        )
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(method)):
        raise ValueError("method has settings for each series. Pass scalar ones.")
    given = zip(
        ys, _each(ts, "ts", len(ys)), _each(weights, "weights", len(ys)), strict=True
    )
    sources = [_read(*x, k) for k, x in enumerate(given)]
    for source in sources:
        source.check_units(getattr(method, "_units", {}) | units_of({"period": period}))
    method, period = jax.tree.map(lambda x: x, method), magnitude(period)
    parts = list(_parts(method, sources, as_integer(memory, "memory", 1)))
    if as_flag(progress, "progress"):
        parts = require("tqdm.auto", "progress").tqdm(parts, unit="part")

    results = {}
    for members, length, width in parts:
        y, t, weights = _rows([sources[k] for k in members], length)
        with warnings.catch_warnings():
            # Each series has had its own warning, and padding may look like a restart.
            warnings.filterwarnings("ignore", "t goes back")
            found = on_rows(method, y, t, weights, width, deriv=deriv, period=period)
        whole = jax.device_get(found)
        for row, k in enumerate(members):
            n = len(sources[k].y)
            # Rows have their samples, a status has none, and a setting may be shared.
            own = jax.tree.map(
                lambda x, row=row, n=n: (
                    x[row, :n] if x.ndim == 2 else x[row] if x.ndim else x
                ).copy(),
                whole,
            )
            results[k] = labelled(jax.device_put(own), sources[k].labels)
    return [results[k] for k in range(len(ys))]
