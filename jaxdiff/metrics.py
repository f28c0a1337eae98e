"""Measures of how good a derivative is. Each gives one number per series."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._core.arguments import as_scalar
from ._core.containers import as_numbers
from ._core.diagnosis import is_plain, report, require_length
from ._core.dtypes import cast, float_dtype
from ._core.padding import on_host
from ._core.pairing import in_dimension_order, resolve_axis
from ._core.programs import program
from ._core.samples import Samples, take_companion, take_samples
from ._core.series import Series, map_series
from ._core.status import Status
from ._core.units import check_same_unit, check_units, unit_of, units_of
from ._numerics.averages import mean, normalised, root_mean_square
from ._tuning import proxy as _proxy

__all__ = [
    "error_correlation",
    "gamma_from_bandlimit",
    "proxy_loss",
    "rmse",
    "total_variation",
]


def _time_first(x: Any, name: str, like: Any, axis: int | str) -> Array:
    values = as_numbers(in_dimension_order(x, like), name)
    if values.ndim == 0:
        raise ValueError(f"{name} is a single number. Pass an array of samples.")
    axis = resolve_axis(like, values.ndim, axis)
    order = axis, *(k for k in range(values.ndim) if k != axis)
    return on_host(lambda x: x.transpose(order), cast(values, float_dtype(values)))


def _compare(estimate: Any, truth: Any, axis: int | str) -> tuple[Array, Array]:
    """Both, with time first."""
    check_same_unit(estimate=estimate, truth=truth)
    a = _time_first(estimate, "estimate", estimate, axis)
    b = _time_first(truth, "truth", estimate, axis)
    if a.shape != b.shape:
        raise ValueError(
            f"With time first, truth has shape {b.shape} but estimate has {a.shape}. "
            "Pass one true value for each estimated one."
        )
    return a, b


def _errors(estimate: Array, truth: Array) -> tuple[Array, Array, Array]:
    """The error, the truth, and where the truth is known."""
    known = ~jnp.isnan(truth)
    truth = jnp.where(known, truth, 0)
    return estimate - truth, truth, known


def rmse(estimate: Any, truth: Any, *, axis: int | str = 0) -> Float[Array, "..."]:
    """Root mean square error. Samples whose `truth` is NaN are left out.

    Returns:
        One number for each series.

    Examples:
        >>> float(jd.metrics.rmse([1.0, 5.0], [2.0, 4.0]))
        1.0
    """
    return _rmse(*_compare(estimate, truth, axis))


@program
def _rmse(estimate: Array, truth: Array) -> Array:
    error, _, known = _errors(estimate, truth)
    return root_mean_square(error, known)


def error_correlation(
    estimate: Any, truth: Any, *, axis: int | str = 0
) -> Float[Array, "..."]:
    """The squared correlation between the error and the truth, from 0 to 1.

    Smoothing flattens peaks, so that errors grow with the truth: a high value shows
    bias. It is 0 if either is constant. Samples whose `truth` is NaN are left out.

    Returns:
        One number for each series.

    References:
        van Breugel, Kutz and Brunton (2020), doi:10.1109/ACCESS.2020.3034077.

    Examples:
        >>> round(float(jd.metrics.error_correlation([0, 1, 2], [0, 2, 4])), 3)
        1.0
    """
    return _error_correlation(*_compare(estimate, truth, axis))


@program
def _error_correlation(estimate: Array, truth: Array) -> Array:
    error, true, known = _errors(estimate, truth)
    a, b = (
        normalised(jnp.where(known, x - mean(x, known), 0))[0] for x in (error, true)
    )
    cross = mean(a * b.conj(), known)
    spread = mean((a * a.conj()).real, known) * mean((b * b.conj()).real, known)
    return (cross * cross.conj()).real / jnp.where(spread == 0, 1, spread)


def total_variation(x: Any, *, axis: int | str = 0) -> Float[Array, "..."]:
    """The sum of the sizes of successive differences, over the number of samples.

    Returns:
        One number for each series.

    Examples:
        >>> float(jd.metrics.total_variation([0, 2, 0, 0]))
        1.0
    """
    return program(_proxy.total_variation)(_time_first(x, "x", x, axis))


def gamma_from_bandlimit(bandlimit: Any, step: Any) -> Float[Array, ""]:
    """The weight of roughness in `proxy_loss` that suits a signal's highest frequency.

    It is `0.01012 · step · (bandlimit · step)^−1.6`. That equals the paper's regression
    at its step of 0.01 s, and unlike it does not depend on the unit of time.

    Returns:
        A scalar, in units of `step`.

    References:
        van Breugel, Kutz and Brunton (2020), doi:10.1109/ACCESS.2020.3034077.

    Examples:
        >>> round(float(jd.metrics.gamma_from_bandlimit(3.0, 0.01)), 3)
        0.028
    """
    check_units(units_of({"bandlimit": bandlimit}), unit_of(step), clock="step")
    return _proxy.gamma_for(as_scalar(bandlimit, "bandlimit"), as_scalar(step, "step"))


def proxy_loss(
    derivative: Any,
    y: Any,
    t: Any = None,
    *,
    bandlimit: Any = None,
    gamma: Any = None,
    huber: Any = 6.0,
    axis: int | str = 0,
    weights: Any = None,
) -> Float[Array, "..."]:
    """Judge a first derivative without knowing the truth.

    The loss is the error between the derivative's trapezoid integral and `y`, at the
    best constant of integration, plus `gamma` times the derivative's total variation.

    Args:
        derivative: The estimate, shaped like `y`.
        y: The noisy samples, as a smoother takes them. A bad series gives NaN.
        t: Their times, likewise.
        bandlimit: The highest frequency that is signal, which sets `gamma`.
        gamma: Or the weight itself, in units of `t`.
        huber: Errors beyond this many robust deviations count linearly, not squared.
            None gives the plain RMS error.
        axis: The axis of time.
        weights: Relative precisions of the samples.

    Returns:
        One number for each series.

    References:
        van Breugel, Kutz and Brunton (2020), doi:10.1109/ACCESS.2020.3034077.

    Examples:
        >>> round(float(jd.metrics.proxy_loss([2, 2, 2], [0, 2, 4], gamma=1)), 3)
        0.0
    """
    if (bandlimit is None) == (gamma is None):
        raise ValueError("Pass either bandlimit or gamma.")
    samples, source = take_samples(y, t, axis, weights)
    source.check_units(units_of({"bandlimit": bandlimit, "derivative": derivative}))
    require_length(samples, 2, "proxy_loss")
    derivative = take_companion(derivative, "derivative", y, source)
    if samples.is_complex or jnp.iscomplexobj(derivative):
        raise TypeError(
            "proxy_loss cannot take complex input. Pass each part as a series."
        )
    loss, status = _proxy_loss(
        derivative,
        samples,
        None if bandlimit is None else as_scalar(bandlimit, "bandlimit"),
        None if gamma is None else as_scalar(gamma, "gamma", allow_zero=True),
        _proxy.as_threshold(huber, "huber"),
    )
    if is_plain(source, loss):
        report(source, status, 2, "proxy_loss")
    return loss


@program
def _proxy_loss(
    derivative: Array, samples: Samples, bandlimit: Any, gamma: Any, huber: Any
) -> tuple[Array, Array]:
    def one(series: Series, status: Array, extra: Any) -> tuple[Array, Array]:
        usable = status == Status.ok
        slope = jnp.where(usable, extra[1], 0).astype(series.y.dtype) * (
            1 / series.scale
        )
        weight = _proxy.gamma_for(bandlimit, series.spacing) if gamma is None else gamma
        loss = _proxy.proxy(
            _proxy.trapezoids(slope, series), slope, series, weight, huber
        )
        return jnp.where(usable, loss, jnp.nan), status

    results = map_series(one, samples, 2, companions=derivative, share=False)
    return jax.tree.map(lambda x: x.reshape(samples.batch), results)
