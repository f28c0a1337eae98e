"""One quantity and its derivative, from several sensors."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arguments import as_integer, is_traced
from ..._core.diagnosis import has_failed
from ..._core.errors import first_of, refuse, warn
from ..._core.labels import Labels, as_dataset, as_frame
from ..._core.notes import Noted, note_of, with_note
from ..._core.padding import is_plain_call, on_host
from ..._core.programs import program
from ..._core.status import Outcome, Status
from .agreement import Agreement
from .fit import FEWEST, Fusion, fuse_one
from .readings import (
    Layout,
    Merged,
    Readings,
    Taken,
    as_sensors,
    layout_of,
    take_readings,
)


class Fused(Outcome, Noted, eqx.Module):
    """What several sensors say together, at the first one's times or at `at`.

    Attributes:
        value: The quantity. NaN if no sensor reads it without a bias.
        derivative: The derivative asked for.
        std: Its posterior standard deviation. Infinite if the sensors disagree.
        status: A [`Status`][jaxdiff.Status] for each series. It is `not_converged` if
            the sensors disagree.
        noise: The standard deviation of each sensor's error, correlated or not, in its
            own units. With a `sigma` for each sample, it is the smallest. NaN for a
            sensor that was left out.
        bias: What each sensor reads too high. Zero without `bias=True`, and NaN if
            nothing fixes it.
        disagrees: Whether each sensor contradicts the first one of the lowest
            derivative. Either may be the one that is wrong.
    """

    value: Float[Array, "n ..."]
    derivative: Float[Array, "n ..."]
    std: Float[Array, "n ..."]
    status: Int[Array, "..."]
    noise: Float[Array, "k ..."]
    bias: Float[Array, "k ..."]
    disagrees: Bool[Array, "k ..."]

    def _curves(self) -> tuple[dict[str, Any], Labels]:
        curves = {"value": self.value, "derivative": self.derivative, "std": self.std}
        return curves, note_of(self, Labels())

    def to_pandas(self) -> Any:
        """As for an [`Estimate`][jaxdiff.Estimate], with the first sensor's labels.

        Returns:
            A DataFrame of `value`, `derivative` and `std`.
        """
        return as_frame(*self._curves())

    def to_xarray(self) -> Any:
        """Like `to_pandas`.

        Returns:
            A Dataset of `value`, `derivative` and `std`.
        """
        return as_dataset(*self._curves())


@partial(program, static=(0, 2, 3))
def _fuse_all(layout: Layout, merged: Merged, batch: tuple, dtype: Any) -> Fusion:
    axes = Merged(1, 1, None, None, 1, 1)  # type: ignore[arg-type]
    if batch:
        found = jax.vmap(partial(fuse_one, layout), (axes,), -1)(merged)
        found = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *batch), found)
    else:
        found = fuse_one(
            layout, Merged._make(x[:, 0] if x.ndim > 1 else x for x in merged)
        )
    return jax.tree.map(
        lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, found
    )


def _picked(xp: Any, places: Any, x: Any) -> Any:
    timed = (places >= 0).reshape(-1, *[1] * (x.ndim - 1))
    return xp.where(timed, x[places], xp.asarray(np.nan, x.dtype))


@program
def _picked_on_device(places: Array, curves: tuple) -> tuple:
    return jax.tree.map(partial(_picked, jnp, places), curves)


def _explain(taken: Taken, status: np.ndarray) -> None:
    for k, source in enumerate(taken.sources):
        y = np.asarray(source.y)
        refuse(y, np.isinf(y), f"sensors[{k}].y", "Mark unusable samples with NaN.")
    if (status == Status.invalid_input).all():
        raise ValueError(
            f"The readings or their times do not fit {taken.dtype}, or a sigma is not "
            "positive. Rescale them."
        )
    counts = [int(np.isfinite(np.asarray(x.y)).sum(0).min()) for x in taken.sources]
    raise ValueError(
        f"The sensors have {counts} observed readings, too few to fix the curve. Each "
        f"needs {FEWEST} at distinct times, or a sigma. Those of the lowest derivative "
        "must fix every constant of integration, and every bias."
    )


def _how(agreement: Agreement, at: tuple) -> str:
    gain, offset = float(agreement.gain[at]), float(agreement.offset[at])
    if agreement.apart[at]:
        return "their times hardly overlap. Check the origin and the unit of the clocks"
    if gain == 0:
        return "it shows nothing of their motion. Check that it works, and its axis"
    if gain < 0:
        return f"it reads {gain:.2g} times what they imply. Check the signs"
    if gain != 1:
        return f"it reads {gain:.3g} times what they imply. Check the units"
    if offset:
        return f"it is off by a constant, {offset:.3g}. Pass bias=True for one of them"
    return "it is out of step with them. Check the clocks, the units and each deriv"


def _report(taken: Taken, found: Fusion) -> None:
    status, agreement = jax.tree.map(np.asarray, (found.status, found.agreement))
    if has_failed(status):
        _explain(taken, status)
    if agreement.disagrees.any():
        at = first_of(agreement.disagrees)
        warn(
            f"sensors[{at[0]}] disagrees with the others"
            f"{f' in series {at[1:]}' if at[1:] else ''}: {_how(agreement, at)}. The "
            "result is not to be trusted, and its std is infinite."
        )
    elif (status == Status.not_converged).any():
        warn("fuse overflowed. Rescale the readings or the times, or use float64.")


def fuse(sensors: Sequence[Readings], *, deriv: int = 1, at: Any = None) -> Fused:
    """Combine sensors that read one quantity or its derivatives, each at its own times.

    It is a Kalman smoother that finds its own settings: each sensor's noise and bias,
    how far its errors are correlated, the outliers, and how sharply the quantity moves
    at each time. Gradients hold those settings fixed, and so are those of a linear
    smoother.

    Args:
        sensors: A list of [`Readings`][jaxdiff.Readings], with times of one kind and
            origin. Their units must match: metres, with metres per unit of `t`.
        deriv: Which derivative, up to 3. With 0, `std` is that of the value.
        at: Times, in 1-D, at which to give the results instead of the first sensor's.

    Returns:
        The `value`, `derivative` and `std`, and each sensor's `noise` and `bias`.

    Raises:
        ValueError: If nothing fixes the derivative asked for, or no series is usable.
            Under a transform, and beside good series, a bad one gets NaN and a status.

    Warns:
        RuntimeWarning: If the sensors plainly disagree, as through a wrong sign, unit
            or clock. The status is then `not_converged`, and `std` is infinite.

    Examples:
        >>> slow, fast = jnp.arange(20.0), jnp.arange(400) / 20
        >>> height = jd.signals.add_noise(jax.random.key(0), jnp.sin(slow), scale=0.1)
        >>> force = jd.signals.add_noise(jax.random.key(1), -jnp.sin(fast), scale=0.1)
        >>> accelerometer = jd.Readings(force + 9.8, fast, deriv=2, bias=True)
        >>> est = jd.fuse([jd.Readings(height, slow), accelerometer])
        >>> round(float(est.bias[1]), 1)
        9.8
    """
    sensors = as_sensors(sensors)
    layout = layout_of(sensors, as_integer(deriv, "deriv", 0, 3))
    taken = take_readings(sensors, at)
    if max(len(x.y) for x in taken.sources) < FEWEST:
        raise ValueError(f"No sensor has {FEWEST} readings, which fuse needs.")
    found = _fuse_all(layout, taken.merged, taken.batch, taken.dtype)
    curves: Any = found[:3]
    if is_plain_call(taken.places, curves):
        curves = on_host(partial(_picked, np, taken.places), curves)
    else:
        curves = _picked_on_device(taken.places, curves)
    if not is_traced((found, taken.merged)):
        _report(taken, found)
    value, derivative, std = curves
    result = Fused(value, derivative, std, *found[3:6], found.agreement.disagrees)
    return with_note(result, taken.labels)
