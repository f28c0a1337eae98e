"""Fitting a state-space model by maximum likelihood."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from .._core.arguments import as_integer, is_traced
from .._core.containers import as_numbers
from .._core.dtypes import working_dtype
from .._core.errors import warn
from .._core.programs import filter_program
from .._core.status import Outcome, Status, blank_unless
from .._kalman.estimators.base import AbstractFilter
from .._kalman.estimators.extended import ExtendedKalman
from .._kalman.estimators.kalman import Kalman
from .._kalman.kernels.readings import take_readings
from .._kalman.models.continuous import AbstractContinuous, steps_into
from .._kalman.models.discrete import AbstractModel, LinearModel
from .._numerics.descent import Point, as_stepper, minimise, stop_gradients
from .free_entries import FreeEntries, as_free_entries, moved, origin
from .standard_errors import standard_errors

if TYPE_CHECKING:
    from optax import GradientTransformation

# A standard deviation, or a shift, may grow or shrink by e to this power.
_LOG_RANGE = 30.0
# Beyond this many numbers, BFGS's dense matrix costs more than it saves.
_MANY = 200
_ROUNDS = 4


class Fitted(Outcome, eqx.Module):
    """The result of [`fit_model`][jaxdiff.fit_model].

    Attributes:
        model: The model given, with its free parts fitted.
        log_likelihood: Its log likelihood.
        status: A [`Status`][jaxdiff.Status] for the search.
        std: For each free name, the standard errors of that part, shaped like it and in
            its units. They are zero for fixed entries, and huge for what the data
            cannot fix. Those of `f` and `h` are ravelled.
            None for over 200 free numbers.
        cov: The covariance of the free entries, each part ravelled, in the sorted order
            of the names. A covariance that varies in time gives its first step.
    """

    model: Any
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    std: dict[str, Array] | None = None
    cov: Float[Array, "p p"] | None = None


class _Deviance(eqx.Module):
    """The negative log likelihood per reading."""

    start: Any
    steps: Any
    y: Array
    u: Any
    estimator: Callable
    free_entries: FreeEntries = eqx.field(static=True)

    def model(self, point: Point) -> Any:
        unravel = ravel_pytree(self.typed(origin(self.start, self.free_entries)))[1]
        return moved(self.start, self.free_entries, unravel(point - _LOG_RANGE))

    def typed(self, numbers: Any) -> Any:
        dtype = working_dtype(self.y.dtype)
        return jax.tree.map(lambda x: jnp.asarray(x, dtype), numbers)

    @property
    def count(self) -> Array:
        return jnp.sum(~jnp.isnan(self.y)).astype(working_dtype(self.y.dtype))

    def __call__(self, point: Point) -> Float[Array, ""]:
        return self.of(self.model(point))

    def of(self, model: Any) -> Float[Array, ""]:
        method = _estimator_of(model, self.steps, self.estimator)
        each = jax.vmap(method.filter) if self.y.ndim == 3 else method.filter
        return -jnp.sum(each(self.y, self.u).log_likelihood) / jnp.maximum(
            self.count, 1
        )


def _default(model: Any) -> AbstractFilter:
    return Kalman(model) if isinstance(model, LinearModel) else ExtendedKalman(model)


def _estimator_of(model: Any, steps: Any, estimator: Callable) -> AbstractFilter:
    method = estimator(model if steps is None else model._over(steps))
    if not isinstance(method, AbstractFilter):
        raise TypeError(f"estimator must make a filter of a model, not {method!r}.")
    return method


def _take_series(model: Any, y: Any, u: Any) -> tuple[Any, Any]:
    values = as_numbers(y, "y")
    if values.ndim != 3 or not len(values):
        return take_readings(model, y, u)
    inputs = None if u is None else as_numbers(u, "u")
    if inputs is not None and inputs.shape[:2] != values.shape[:2]:
        raise ValueError(
            f"u has shape {inputs.shape}, but y has {len(values)} series of "
            f"{values.shape[1]} samples. Pass an input for each sample of each."
        )
    return jax.vmap(partial(take_readings, model))(values, inputs)


def _name_the_cause(method: AbstractFilter, y: Any, u: Any) -> None:
    """A plain call raises for what is invalid."""
    if y.ndim < 3:
        method.filter(y, u)
    for k in range(len(y) * (y.ndim == 3)):
        try:
            method.filter(y[k], None if u is None else u[k])
        except ValueError as error:
            raise ValueError(f"In series {k}: {error}") from error


def fit_model(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    t: Any = None,
    free: str | Sequence[str] | Mapping[str, Any] = ("Q", "R"),
    estimator: Callable[[Any], Any] | None = None,
    optimizer: "GradientTransformation | None" = None,
    max_steps: int = 1000,
) -> Fitted:
    """Fit parts of a model to one series or many, by maximum likelihood.

    The search starts from the model given, and first tries its free covariances at
    other scales. Covariances stay positive, and a variance of zero stays zero. The
    result is a local maximum, and is differentiable in the data. Its standard errors
    come from the likelihood's curvature there, and have no gradient.

    Args:
        model: Any model. One in continuous time needs `t`.
        y: The samples, as a filter takes them. Or independent series that share the
            model, shaped `(series, N, sensors)`, with NaN after those that are shorter.
        u: The inputs, likewise, with the same leading axis for many series.
        t: The times, as `discretize` takes them.
        free: The names of the parts to fit, `"f"` and `"h"` among them if those hold
            arrays. Or a dict from names to True, `"diagonal"` or a boolean mask. When
            only variances are free, correlations stay as they are.
        estimator: Makes a filter of a model, as `jd.UnscentedKalman` does. By default
            `Kalman`, or `ExtendedKalman` if the model is nonlinear.
        optimizer: Any optax optimizer. The default is a quasi-Newton method.
        max_steps: The most steps of a descent. Running out gives
            `Status.not_converged`, and a warning in a plain call.

    Returns:
        A result with the fitted `model`, the `std` and `cov` of its free entries, its
        scalar `log_likelihood`, and a `status`.

    Examples:
        >>> level = jd.LinearModel(A=1, C=1, Q=0, R=1, m0=0, P0=0)
        >>> round(float(jd.fit_model(level, [2.0, -2.0], free="R").model.R[0, 0]), 1)
        4.0
    """
    if not isinstance(model, AbstractModel):
        raise TypeError(f"model must be one such as jd.LinearModel, not {model!r}.")
    if t is not None and not isinstance(model, AbstractContinuous):
        raise ValueError("t is given, but the model is in discrete time already.")
    if t is None and estimator is None and isinstance(model, AbstractContinuous):
        raise ValueError("The model is in continuous time. Pass t.")
    as_stepper(optimizer)
    steps = None if t is None else steps_into(t, model.m0.dtype)
    estimator = _default if estimator is None else estimator
    method = _estimator_of(model, steps, estimator)
    y, u = _take_series(method.model, y, u)
    deviance = _Deviance(model, steps, y, u, estimator, as_free_entries(model, free))
    fitted = _fit(deviance, optimizer, as_integer(max_steps, "max_steps", 0))

    if not is_traced(fitted):
        status = int(fitted.status)
        if status == Status.too_few_samples:
            raise ValueError("y has no observed samples to fit the model to.")
        if status == Status.invalid_input:
            _name_the_cause(method, y, u)
            raise ValueError("The likelihood is not finite at the model given.")
        if status == Status.not_converged:
            warn(
                "fit_model did not converge. Raise max_steps, or start from its result."
            )
    return fitted


def _starts(numbers: dict[str, Any]) -> np.ndarray:
    """The model given; all free variances at other scales; and each one greater.

    A variance that is far too small has no slope in its logarithm to lead it out.
    """
    leaves = jax.tree.leaves_with_path(numbers)
    scales = np.concatenate([x + (path[-1].key == "scale") for path, x in leaves])
    steps = np.arange(3, 25, 3)
    starts = [0 * scales]
    if scales.any():
        starts += [sign * step * scales for step in steps for sign in (1, -1)]
        alone = np.arange(len(scales)) == np.flatnonzero(scales)[:, None]
        starts += [step * row for step in steps for row in alone]
    return _LOG_RANGE + np.array(starts)


@filter_program
def _fit(deviance: _Deviance, optimizer: Any, max_steps: int) -> Fitted:
    starts = deviance.typed(_starts(origin(deviance.start, deviance.free_entries)))
    if optimizer is None and starts.shape[1] > _MANY:
        import optax

        optimizer = optax.lbfgs()
    upper = jnp.full_like(starts[0], 2 * _LOG_RANGE)
    point, value, converged, _ = minimise(
        deviance, starts, upper, optimizer, max_steps, unit=1, rounds=_ROUNDS
    )

    status = jnp.where(converged, Status.ok, Status.not_converged)
    status = jnp.where(jnp.isfinite(value), status, Status.invalid_input)
    status = jnp.where(deviance.count > 0, status, Status.too_few_samples)
    results = point, -value * deviance.count
    point, log_likelihood = blank_unless(status <= Status.not_converged, results)
    model, std, cov = deviance.model(point), None, None
    if len(point) <= _MANY:
        frozen, fitted = stop_gradients((deviance, model))
        std, cov = standard_errors(
            lambda x: frozen.of(x) * frozen.count,
            fitted,
            frozen.free_entries,
            point.dtype,
        )
    return Fitted(model, log_likelihood, status.astype(jnp.int32), std, cov)
