"""What `tune` minimises."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.samples import Samples
from .._core.series import Series, map_series
from .._core.status import Status
from .._numerics.averages import mean, root_mean_square
from .._smoothers.base import AbstractSmoother
from .proxy import gamma_for, proxy, trapezoids

Scalar = Float[Array, ""]
Loss = Callable[[AbstractSmoother], Scalar]


class AbstractMeasure(eqx.Module):
    """A loss for one series, and the way to pool it over several."""

    @abc.abstractmethod
    def __call__(
        self, method: AbstractSmoother, series: Series, truth: Any
    ) -> tuple[Scalar, Scalar]:
        """The loss in the user's units, and the series' weight in the pool."""

    def pool(self, losses: Array, weights: Array) -> Scalar:
        return mean(losses, weights)


class HeldOut(AbstractMeasure):
    """Logarithm of the RMS error in predicting samples that were left out."""

    def __call__(
        self, method: AbstractSmoother, series: Series, truth: Any
    ) -> tuple[Scalar, Scalar]:
        return jnp.log(method._held_out_error(series)), series.n_observed


class Evidence(AbstractMeasure):
    """Negative log marginal likelihood per sample, for methods that have one."""

    def __call__(
        self, method: AbstractSmoother, series: Series, truth: Any
    ) -> tuple[Scalar, Scalar]:
        log_likelihood = method._log_likelihood(series)
        if log_likelihood is None:
            return HeldOut()(method, series, truth)
        return -log_likelihood / series.n_observed, series.n_observed


class _EvidenceThenHeldOut(AbstractMeasure):
    """Either of the two, for the compile time of one."""

    second: Array

    def __call__(
        self, method: AbstractSmoother, series: Series, truth: Any
    ) -> tuple[Scalar, Scalar]:
        both = method._both_scores(series, self.second)
        if both is None:
            return HeldOut()(method, series, truth)
        loss, score = -both[0] / series.n_observed, jnp.log(lax.stop_gradient(both[1]))
        return jnp.where(self.second, score, loss), series.n_observed


class TrueError(AbstractMeasure):
    """RMS error of the derivative, wherever the truth is known."""

    deriv: int = eqx.field(static=True)

    def __call__(
        self, method: AbstractSmoother, series: Series, truth: Any
    ) -> tuple[Scalar, Scalar]:
        fit = method._fit(series, self.deriv)
        estimate = fit.derivative * series.scale
        estimate += series.centre if self.deriv == 0 else 0
        known = ~jnp.isnan(truth) & (True if fit.known is None else fit.known)
        count = jnp.sum(known).astype(series.n_observed.dtype)
        error = estimate - jnp.where(known, truth, 0).astype(estimate.dtype)
        return root_mean_square(error, known), count

    def pool(self, losses: Array, weights: Array) -> Scalar:
        return root_mean_square(losses, weights)


class Proxy(AbstractMeasure):
    """The paper's loss, with its heuristic for the weight of roughness."""

    bandlimit: Scalar
    huber: Scalar | None

    def __call__(
        self, method: AbstractSmoother, series: Series, truth: Any
    ) -> tuple[Scalar, Scalar]:
        fit = method._fit(series, 1)
        # No derivative can be integrated across a gap that hides the signal. Its error
        # would swamp the loss, so the smoother's own values bridge it.
        gap = (series.steps > 4 * series.spacing) & (
            2 * self.bandlimit * series.steps > 1
        )
        increments = jnp.where(
            gap, jnp.diff(fit.value), trapezoids(fit.derivative, series)
        )
        gamma = gamma_for(self.bandlimit, series.spacing)
        loss = proxy(increments, fit.derivative, series, gamma, self.huber)
        return loss, jnp.ones_like(loss)


def measure_series(
    measure: AbstractMeasure, series: Series, truth: Any, method: AbstractSmoother
) -> tuple[Scalar, Scalar]:
    """The measure, or infinity where the series is too short for the method."""
    enough = method._has_enough(series)
    loss, weight = measure(method, series.harmless_unless(enough), truth)
    return jnp.where(enough, loss, jnp.inf), weight


class Pooled(eqx.Module):
    """A measure over all the usable series, as a function of the method."""

    measure: AbstractMeasure
    samples: Samples
    truth: Any
    needed: int = eqx.field(static=True)

    def __call__(self, method: AbstractSmoother) -> Scalar:
        def one(series: Series, status: Array, extra: Any) -> tuple[Scalar, Scalar]:
            loss, weight = measure_series(self.measure, series, extra[1], extra[0])
            return loss, jnp.where(status == Status.ok, weight, 0)

        parts = map_series(
            one, self.samples, self.needed, method, self.truth, method._traits.linear
        )
        return self.measure.pool(*parts)


def either(loss: Loss, ranking: Loss | None) -> Callable[[Array], Loss] | None:
    """From a flag to `loss`, or if it is set to `ranking`, where the two share code."""
    measures = [type(x.measure) for x in (loss, ranking) if isinstance(x, Pooled)]
    if not isinstance(loss, Pooled) or measures != [Evidence, HeldOut]:
        return None
    return lambda flag: dataclasses.replace(loss, measure=_EvidenceThenHeldOut(flag))
