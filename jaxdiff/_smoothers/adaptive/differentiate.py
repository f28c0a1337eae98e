"""A derivative with error bars, from the samples alone."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.angles import unwrap
from ..._core.arguments import as_integer
from ..._core.diagnosis import is_plain, report, require_length
from ..._core.estimate import Estimate
from ..._core.new_times import after, with_new_times
from ..._core.samples import Samples, take_samples
from ..base import Fit, as_estimate, rewrapped, smooth
from ..mixture import Mixture
from .padding import cropped, padded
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
) -> Estimate:
    """Differentiate noisy samples, choosing how to smooth each series from its data.

    It fits up to twelve kinds of [`AdaptiveRTS`][jaxdiff.AdaptiveRTS], and averages
    them by their evidence. It copes with outliers, rounded readings, and noise that
    changes or is correlated. `std` includes the disagreement among the models. The
    estimate's `method` is a [`Mixture`][jaxdiff.Mixture] of them, which can be applied
    again. Gradients are those of that smoother: they hold the choice fixed.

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
    needed = Weighing(deriv)._fewest_samples
    who = f"differentiate with deriv={deriv}"
    require_length(samples, needed, who)
    if samples.is_complex:
        raise TypeError(
            "y is complex, which differentiate cannot take because it is not linear. "
            "Pass the real and imaginary parts as separate series."
        )
    samples, turns = unwrap(samples, period)
    method, fit = _estimate(deriv, padded(samples))
    fit = rewrapped(cropped(fit, samples), turns, deriv)
    if is_plain(source, fit.status):
        report(source, fit.status, needed, who)
    if at is None:
        return as_estimate(fit, source, method)
    y, t, weights = with_new_times(source, y, t, at)
    merged, order = take_samples(y, t, source.axis, weights)
    merged, turns = unwrap(merged, period)
    again = cropped(smooth(method, padded(merged), deriv), merged)
    status = jnp.where(fit.status > 0, fit.status, again.status)
    fit = rewrapped(again._replace(status=status), turns, deriv)
    estimate = after(as_estimate(fit, order, method), samples)
    return estimate._labelled(source.labels.moved_to(at))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _held_fixed(deriv: int, samples: Samples) -> tuple[Mixture, Fit]:
    weighing = Weighing(deriv)
    fit = smooth(weighing, samples, deriv)
    return weighing.mixture(fit.choice), fit._replace(choice=None)


@_held_fixed.defjvp
def _held_fixed_jvp(deriv: int, primals: tuple, tangents: tuple) -> tuple:
    method, fit = _held_fixed(deriv, *lax.stop_gradient(primals))
    again, change = jax.jvp(lambda x: smooth(method, x, deriv), primals, tangents)
    still = jax.tree.map(jnp.zeros_like, method)
    return (method, again._replace(status=fit.status)), (still, change)


_estimate = jax.jit(_held_fixed, static_argnums=0)
