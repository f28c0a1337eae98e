"""What a smoother does to each frequency, and which frequencies the data hold."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._core.arguments import as_integer, as_scalar
from ._core.diagnosis import is_plain, report, require_length
from ._core.programs import program
from ._core.samples import Samples, take_samples
from ._core.series import Series, map_series
from ._core.status import Status, blank_unless
from ._numerics.averages import mean, median
from ._smoothers.base import AbstractSmoother
from ._smoothers.filters.grid import deposit
from ._smoothers.regular import drift

__all__ = ["Response", "Spectrum", "frequency_response", "power_spectrum"]


class Response(NamedTuple):
    """The `gain` at each `frequency`, in cycles per unit of time.

    Examples:
        >>> jd.diagnostics.frequency_response(jd.RTS(cutoff=2.0), 0.01).gain.shape
        (2049,)
    """

    frequency: Float[Array, " f"]
    gain: Float[Array, " f"]


class Spectrum(NamedTuple):
    """Of each series. Frequency takes the place of time among the axes.

    Attributes:
        frequency: In cycles per unit of `t`.
        power: The one-sided density, in units of `y²` per unit of frequency.
        noise: The density of the white floor.
        bandlimit: The frequency beyond which there seems to be only that floor.

    Examples:
        >>> jd.diagnostics.power_spectrum(jnp.ones(400), 0.01).power.shape
        (201,)
    """

    frequency: Float[Array, "..."]
    power: Float[Array, "..."]
    noise: Float[Array, "..."]
    bandlimit: Float[Array, "..."]


def frequency_response(
    method: AbstractSmoother, step: Any = 1.0, *, deriv: int = 0, length: int = 4096
) -> Response:
    """How much of a sine comes through a linear smoother, far from the ends.

    Args:
        method: The smoother.
        step: Between the samples that it is meant for.
        deriv: Which result. An exact derivative has the gain `(2π·frequency)^deriv`.
        length: Of the impulse response that is taken. It should be several times the
            smoother's reach.

    Returns:
        The `frequency` and the `gain`, each shaped `(length // 2 + 1,)`.

    Examples:
        >>> response = jd.diagnostics.frequency_response(jd.RTS(cutoff=2.0), 0.01)
        >>> round(float(jnp.interp(2.0, *response)), 2)
        0.5
    """
    if not isinstance(method, AbstractSmoother) or not method._traits.linear:
        raise TypeError(
            f"method must be a linear smoother, such as jd.RTS(cutoff=1.0). {method!r} "
            "is not, and so has no frequency response."
        )
    length, step = as_integer(length, "length", 8, 2**24), as_scalar(step, "step")
    impulse = (np.arange(length) == length // 2).astype(step.dtype)
    return _response(method(impulse, step, deriv=deriv).derivative, step)


@program
def _response(ringing: Array, step: Array) -> Response:
    gain = jnp.abs(jnp.fft.rfft(ringing))
    return Response(jnp.arange(len(gain)) / (len(ringing) * step), gain)


def power_spectrum(
    y: Any, t: Any = None, *, axis: int | str = 0, weights: Any = None
) -> Spectrum:
    """The periodogram, and a bandlimit for [`tune`][jaxdiff.tune].

    A straight line is taken off, and a tenth of the series is tapered at each end.
    Uneven samples are shared out to an even grid, and missing ones count as zero, so
    gaps raise the floor. The floor comes from the median of the upper half of the
    spectrum. The bandlimit best divides modes that stand above it from those that do
    not. The arguments are those of a smoother, and a bad series gives NaN.

    Returns:
        A [`Spectrum`][jaxdiff.diagnostics.Spectrum], with `n // 2 + 1` frequencies.

    Examples:
        >>> t = jnp.arange(400) * 0.01
        >>> y = jd.signals.add_noise(jax.random.key(0), jnp.sin(2 * jnp.pi * 3 * t))
        >>> bool(3 <= jd.diagnostics.power_spectrum(y, t).bandlimit < 6)
        True
    """
    samples, source = take_samples(y, t, axis, weights)
    require_length(samples, 8, "power_spectrum")
    if samples.is_complex:
        raise TypeError("y is complex. Pass its real and imaginary parts separately.")
    spectrum, status = _spectrum(samples)
    if is_plain(source, status):
        report(source, status, 8, "power_spectrum")
    return spectrum


def _periodogram(series: Series) -> Spectrum:
    n, weights = len(series.y), series.weights
    step, beyond = jnp.mean(series.steps), drift(series.steps)
    place = (jnp.arange(n) + beyond + 0.5) / n
    taper = (
        jnp.sin(jnp.pi / 2 * jnp.minimum(10 * jnp.minimum(place, 1 - place), 1)) ** 2
    )
    x, y = place - mean(place, weights), series.y - mean(series.y, weights)
    y -= x * mean(x * y, weights) / mean(x * x, weights)
    modes = jnp.fft.rfft(deposit(taper * weights * y, beyond, n))
    power = 2 * step * (modes * modes.conj()).real / jnp.sum((taper * weights) ** 2)

    frequency = jnp.arange(len(power), dtype=step.dtype) / (n * step)
    floor = median(power, jnp.arange(len(power)) >= len(power) // 2) / jnp.log(2.0)
    floor = jnp.maximum(floor, jnp.finfo(step.dtype).eps ** 2 * step)
    # The log likelihood that a mode gains by a variance of its own, less a penalty.
    ratio = jnp.maximum(power / floor, 1)
    evidence = jnp.cumsum(ratio - 1 - jnp.log(ratio) - 2)[1:]
    bandlimit = frequency[1 + jnp.argmax(evidence)]
    size = series.scale
    return Spectrum(frequency, power * size * size, floor * size * size, bandlimit)


@program
def _spectrum(samples: Samples) -> tuple[Spectrum, Array]:
    def one(series: Series, status: Array, _: Any) -> tuple[Spectrum, Array]:
        return blank_unless(status == Status.ok, _periodogram(series)), status

    found, status = map_series(one, samples, 8, share=False)
    curves = map(samples.from_columns, found[:2])
    figures = (x.reshape(samples.batch) for x in found[2:])
    return Spectrum(*curves, *figures), status.reshape(samples.batch)
