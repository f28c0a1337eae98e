"""A derivative with error bars, from the samples alone."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.angles import unwrap
from ..._core.arguments import as_integer, as_setting
from ..._core.diagnosis import check_hertz, is_plain, report, require_length
from ..._core.estimate import Estimate, labelled
from ..._core.findings import Findings
from ..._core.new_times import after, with_new_times
from ..._core.programs import program
from ..._core.samples import Samples, take_samples
from ..._core.survey import prepared
from ..._core.units import units_of
from ..base import Fit, as_estimate, check_fits, rewrapped, smooth
from ..mixture import Mixture
from .weigh import Weighing


def differentiate(
    y: Any,
    t: Any = None,
    *,
    deriv: int = 1,
    axis: int | str = 0,
    weights: Any = None,
    period: Any = None,
    at: Any = None,
    bandlimit: Any = None,
    noise: Any = None,
) -> Estimate:
    """Differentiate noisy samples, choosing how to smooth each series from its data.

    It works out what the sensor did: held and rounded readings, drop-outs, outliers,
    jumps, and noise that changes or is correlated. The estimate's `findings` report
    that. It then fits up to six kinds of [`SensorRTS`][jaxdiff.SensorRTS] and averages
    them, and `std` includes their disagreement. The estimate's `method` is their
    [`Mixture`][jaxdiff.Mixture], which can be applied again. Gradients are those of
    that smoother: they hold the choice fixed.

    Args:
        y: The samples: an array, list, masked array, or pandas or xarray object. NaN,
            masked and `pd.NA` entries are missing, and get filled in.
        t: A step, or a time for each sample (1-D, or shaped like `y`). Datetimes and
            timedeltas count in seconds. By default the index or coordinate of `y`, or
            else a step of 1.
        deriv: Which derivative, up to 3. With 0, `std` is that of the value.
        axis: The axis of time, or its name in xarray. Other axes hold independent
            series.
        weights: Relative precisions of the samples (1-D, or shaped like `y`). Zero
            marks a missing sample.
        period: Declares `y` to be angles that wrap with this period.
        at: Concrete times, in 1-D, at which to give the results instead of at `t`.
        bandlimit: The highest frequency in the signal, in cycles per unit of `t`, if
            you know it. A scalar, or one for each series.
        noise: The standard deviation of the sensor's error, in units of `y`, if you
            know it. A scalar, or one for each series.

    Returns:
        An [`Estimate`][jaxdiff.Estimate], whose curves are shaped like `y`, or have the
        times of `at` along `axis`.

    Raises:
        ValueError: For a wrong shape, or when no series is usable. Under a transform,
            and beside good series, a bad one gets NaN and a status.
        TypeError: For an argument of the wrong kind.

    Examples:
        >>> t = jnp.arange(400) * 0.01
        >>> y = jd.signals.add_noise(jax.random.key(0), jnp.sin(t), scale=0.01)
        >>> round(float(jd.differentiate(y, t).derivative[314]), 1)
        -1.0
    """
    deriv = as_integer(deriv, "deriv", 0, 3)
    samples, source = take_samples(y, t, axis, weights)
    given = {"bandlimit": bandlimit, "noise": noise}
    source.check_units(units_of(given | {"period": period}))
    known = {k: as_setting(x, k) for k, x in given.items() if x is not None}
    weighing = Weighing(deriv, **known)
    needed = weighing._traits.fewest_samples
    who = f"differentiate with deriv={deriv}"
    require_length(samples, needed, who)
    if samples.is_complex:
        raise TypeError(
            "y is complex, which differentiate cannot take because it is not linear. "
            "Pass the real and imaginary parts as separate series."
        )
    check_fits(weighing, samples)
    check_hertz(known.get("bandlimit"), "bandlimit", samples, source)
    padded, turns = unwrap(prepared(samples, weighing, period, inspect=False), period)
    method, findings, fit = _estimate(weighing, padded)
    fit = rewrapped(fit, turns, deriv)
    if is_plain(source, weighing, fit.status):
        report(source, fit.status, needed, who)
    if at is None:
        return as_estimate(fit, source, method, findings)
    y, t, weights = with_new_times(source, y, t, at)
    merged, order = take_samples(y, t, source.axis, weights, merged=True)
    merged, turns = unwrap(prepared(merged, method, period, inspect=False), period)
    again = smooth(method, merged, deriv)
    status = jnp.where(fit.status > 0, fit.status, again.status)
    fit = rewrapped(again._replace(status=status), turns, deriv)
    estimate = after(as_estimate(fit, order, method, findings), samples)
    return labelled(estimate, source.labels.moved_to(at))


@jax.custom_jvp
def _held_fixed(weighing: Weighing, samples: Samples) -> tuple[Mixture, Findings, Fit]:
    fit = smooth(weighing, samples, weighing.deriv)
    return *weighing.reported(fit.choice), fit._replace(choice=None)


@_held_fixed.defjvp
def _held_fixed_jvp(primals: tuple, tangents: tuple) -> tuple:
    # The choice is piecewise smooth at best, so it counts as a constant.
    method, findings, fit = _held_fixed(*lax.stop_gradient(primals))
    again, change = jax.jvp(
        lambda x: smooth(method, x, primals[0].deriv), primals[1:], tangents[1:]
    )
    still = jax.tree.map(jnp.zeros_like, (method, findings))
    return (method, findings, again._replace(status=fit.status)), (*still, change)


@program
def _estimate(weighing: Weighing, samples: Samples) -> tuple[Mixture, Findings, Fit]:
    method, findings, fit = _held_fixed(weighing, samples)
    # It travels as a number, so that a series that fails can be blanked with NaN.
    return method, replace(findings, ambiguous=findings.ambiguous > 0), fit
