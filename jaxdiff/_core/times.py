"""From the user's times to the steps between sorted samples."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .arguments import is_traced
from .containers import AnyArray
from .errors import refuse


class Timing(NamedTuple):
    """Sorted sampling times. An unusable step is NaN.

    Attributes:
        steps: One for all samples, or one fewer than there are samples along axis 0.
        order: The permutation that sorts the samples, or None if they are sorted.
    """

    steps: AnyArray
    order: np.ndarray | None


def _seconds(durations: np.ndarray) -> np.ndarray:
    if np.datetime_data(durations.dtype)[0] in ("Y", "M"):
        raise ValueError(
            "t is in months or years, whose length varies. Pass the dates themselves."
        )
    return np.asarray(durations / np.timedelta64(1, "s"))


def _single_step(t: np.ndarray) -> np.ndarray:
    if t.dtype.kind == "M":
        raise TypeError("t is a single date. Pass one time per sample, or a step.")
    step = _seconds(t) if t.dtype.kind == "m" else t.astype(np.float64)
    if not 0 < step < np.inf:
        raise ValueError(
            f"t is a step, so it must be positive and finite, but is {t}. For "
            "descending samples, pass one time per sample."
        )
    return step


def _blank_collapsed(t: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Refuse repeats that a narrow float made, by rounding distinct times together."""
    repeated = steps == 0
    if not repeated.any():
        return steps
    resolution = float(jnp.finfo(t.dtype).eps) * np.abs(t[1:].astype(np.float64))
    coarse = ((steps > 0) & (steps <= resolution)).any(0) | repeated.all(0)
    collapsed = repeated & coarse & (resolution > 0)
    if t.ndim == 1 and collapsed.any():
        value = t[1:][collapsed][0]
        raise ValueError(
            f"t repeats the time {value}, where {t.dtype} cannot tell the samples "
            f"apart (sorted index {collapsed.argmax() + 1}). Pass the times as NumPy "
            "float64 or datetimes, or subtract the first before converting them."
        )
    return np.where(collapsed, np.nan, steps)


def differences(t: np.ndarray) -> np.ndarray:
    """Along axis 0 in float64, taken before any rounding. Dates give seconds."""
    if t.dtype.kind == "M" and np.datetime_data(t.dtype)[0] in ("Y", "M"):
        t = t.astype("datetime64[D]")
    if t.dtype.kind in "mM":
        return _seconds(np.diff(t, axis=0))
    if t.dtype.kind in "iu":
        # Unsigned differences of ordered integers are exact, whatever their range.
        a, b = t[:-1].astype(np.uint64), t[1:].astype(np.uint64)
        return np.where(t[1:] >= t[:-1], 1.0 * (b - a), -1.0 * (a - b))
    with np.errstate(invalid="ignore"):
        return np.diff(t.astype(np.float64, copy=False), axis=0)


def _concrete_steps(t: np.ndarray) -> Timing:
    if t.ndim == 1:
        advice = "Every sample needs a finite time; drop those that have none."
        refuse(t, ~np.isfinite(t), "t", advice)
    order = None
    if not (t[1:] >= t[:-1]).all():
        order = np.argsort(t, axis=0, kind="stable")
        t = np.take_along_axis(t, order, 0)
    steps = differences(t)
    if t.dtype.kind not in "iu" and t.dtype.itemsize < 8:
        steps = _blank_collapsed(t, steps)
    return Timing(steps, order)


def take_times(t: AnyArray) -> Timing:
    """Difference times that run along axis 0, before any cast can round them."""
    if t.dtype.kind in "bc":
        raise TypeError(
            f"t must be real numbers, datetimes or timedeltas, not {t.dtype}."
        )
    if not is_traced(t):
        t = np.asarray(t)
        return Timing(_single_step(t), None) if t.ndim == 0 else _concrete_steps(t)
    if t.ndim == 0:
        return Timing(jnp.where(t > 0, t, jnp.nan), None)
    # Sorting is not the danger here: a repeat may be all that a cast left of two times.
    return Timing(jnp.where(t[1:] > t[:-1], t[1:] - t[:-1], jnp.nan), None)
