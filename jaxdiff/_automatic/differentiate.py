"""A derivative with error bars, from the samples alone."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.angles import unwrap
from .._core.arguments import as_integer
from .._core.diagnosis import is_plain, report
from .._core.estimate import Estimate
from .._core.samples import Samples, take_samples
from .._core.series import Series, map_series
from .._core.status import Status, blank_unless
from .._smoothers.base import AbstractSmoother, as_estimate, rewrapped, smooth
from .._smoothers.rts import RTS
from .._tuning.candidates import as_candidates
from .._tuning.losses import AbstractMeasure, Evidence, HeldOut, measure_series
from .._tuning.search import Plan, choose, search


def differentiate(
    y: Any,
    t: Any = None,
    *,
    deriv: int = 1,
    axis: int | str = 0,
    weights: Any = None,
    period: Any = None,
) -> Estimate:
    """Differentiate noisy samples, choosing how to smooth each series from its data.

    Each order of [`RTS`][jaxdiff.RTS] gets its cutoff by marginal likelihood, and
    cross-validation picks among the orders. The estimate's `method` is a
    [`Mixture`][jaxdiff.Mixture] that records the choice and can be applied again.
    Gradients are those of that smoother: they hold the choice fixed.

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

    Raises:
        ValueError: For a wrong shape, or when no series is usable. Under a transform,
            and beside good series, a bad one gets NaN and a status.
        TypeError: For an argument of the wrong kind.

    Example:
        >>> t = jnp.arange(400) * 0.01
        >>> y = jd.signals.add_noise(jax.random.key(0), jnp.sin(t), scale=0.01)
        >>> round(float(jd.differentiate(y, t).derivative[314]), 1)
        -1.0
    """
    deriv = as_integer(deriv, "deriv", 0, 3)
    samples, source = take_samples(y, t, axis, weights)
    candidates = as_candidates(RTS, samples, deriv)
    samples, turns = unwrap(samples, period)
    needed = candidates[0]._fewest_samples
    method, searched = _choose(candidates, samples, needed)
    fit = rewrapped(smooth(method, samples, deriv), turns, deriv)
    status = jnp.where(searched == Status.ok, fit.status, searched)
    if is_plain(source, status):
        report(source, status, needed, f"differentiate with deriv={deriv}")
    return as_estimate(fit._replace(status=status), source, method)


def _loss(measure: AbstractMeasure, series: Series, method: AbstractSmoother) -> Array:
    return measure_series(measure, series, None, method)[0]


@partial(jax.jit, static_argnums=2)
def _choose(
    candidates: list[AbstractSmoother], samples: Samples, needed: int
) -> tuple[AbstractSmoother, Array]:
    def one(
        series: Series, status: Array, extra: Any
    ) -> tuple[AbstractSmoother, Array]:
        loss = eqx.Partial(_loss, Evidence(), series)
        rank = partial(_loss, HeldOut(), series) if len(extra[0]) > 1 else None
        found = choose(
            [search(loss, c, c._ranges(series), Plan(), rank) for c in extra[0]]
        )
        outcome = jnp.where(found.converged, Status.ok, Status.not_converged)
        method = blank_unless(status == Status.ok, found.method)
        return method, jnp.maximum(status, outcome).astype(status.dtype)

    frozen = lax.stop_gradient(samples)
    chosen = map_series(one, frozen, needed, candidates, share=False)
    return jax.tree.map(lambda x: x.reshape(samples.batch), chosen)
