"""The compiled part of a call: a smoother's `_fit`, on every series."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.chunks import in_chunks
from .._core.fill_values import without_fill_values
from .._core.samples import Samples
from .._core.series import Series, even_step, map_series
from .._core.status import Status, blank_unless
from .._numerics.platforms import by_platform
from .._numerics.shortcut import shortcut
from .._numerics.xla import barrier
from .fit import Fit


@partial(jax.jit, static_argnums=(0, 1))
def _smooth_columns(deriv: int, even: bool, method: Any, samples: Samples) -> tuple:
    def one(series: Series, status: Array, extra: Any) -> tuple:
        safe, status = extra[0]._made_safe(status)
        fit = (safe._fit_even if even else safe._fit)(series, deriv)
        status = jnp.where(status > 0, status, fit.status).astype(status.dtype)
        usable, scale, centre = barrier(
            (status <= Status.not_converged, series.scale, series.centre)
        )
        value = fit.value * scale + centre
        derivative = value if deriv == 0 else fit.derivative * scale
        std = None if fit.std is None else fit.std * scale
        overflowed = ~jnp.all(jnp.isfinite(derivative))
        if std is not None:
            # The noise level is common to all samples.
            overflowed |= jnp.isnan(std[0])
        overflowed &= status == Status.ok
        status = jnp.where(overflowed, Status.not_converged, status).astype(
            status.dtype
        )
        results = value, derivative, std, fit.weights, fit.choice
        return blank_unless(usable, results), status, fit.known

    if method._traits.robust:
        samples = without_fill_values(samples)
    traits = method._traits
    results, status, known = map_series(
        one, samples, traits.fewest_samples, method, share=traits.linear, even=even
    )
    if known is not None:
        results = *blank_unless(known, results[:3]), *results[3:]
    return results, status


def _takes_shortcut(method: Any, samples: Samples) -> Bool[Array, ""]:
    step = even_step(samples)
    return method._in_range() & (step > 0) & method._suits_even(step, samples.length)


def _smooth_all(deriv: int, even: bool, method: Any, samples: Samples) -> Fit:
    results, status = in_chunks(partial(_smooth_columns, deriv, even), method, samples)
    value, derivative, std, weights = jax.tree.map(samples.from_columns, results[:4])
    status, choice = jax.tree.map(
        lambda x: x.reshape(samples.batch), (status, results[4])
    )
    return Fit(value, derivative, std, status, weights, choice)


@partial(jax.jit, static_argnums=2)
def smooth(method: Any, samples: Samples, deriv: int) -> Fit:
    """Fit every series. The result has the user's units and shape, in time order."""
    general, quick = (partial(_smooth_all, deriv, even) for even in (False, True))
    alike = samples.weights is None and not any(map(np.ndim, jax.tree.leaves(method)))
    worthwhile = method._has_shortcut(samples.length, samples.offset.size)
    if not (alike and worthwhile) or samples.is_complex:
        return general(method, samples)

    def on_cpu(*args: Any) -> Fit:
        return shortcut(_takes_shortcut, quick, general, args)

    return by_platform(samples.length, on_cpu, general, method, samples)
