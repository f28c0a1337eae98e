"""Keeping `tune`, when it is told nothing, from following a sensor's error.

Likelihood and cross-validation reward predicting the next sample, which a correlated or
repeated error helps with. `docs/model.md` says how such an error is recognised.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._core.arguments import is_traced
from .._core.samples import Samples
from .._core.series import Series
from .._smoothers.adaptive.kernel import solve_with
from .._smoothers.adaptive.passes import chain_of
from .._smoothers.adaptive.readings import screen
from .._smoothers.adaptive.verdict import judge
from .._smoothers.base import AbstractSmoother, Fit, Traits, smooth
from .losses import Loss, Pooled, Scalar, TrueError

# Fewer samples cannot show the colour of their noise.
_FEWEST = 100


class _Reference(AbstractSmoother):
    """`RTS` at the verdict's cutoff. Its `choice` is one if likelihood misleads."""

    @property
    def _traits(self) -> Traits:
        return Traits(4, 3, one_path=True)

    def _fit(self, series: Series, deriv: int) -> Fit:
        readings, unknown = screen(series), 0 * series.span
        verdict, chain = judge(readings, deriv, unknown, unknown), chain_of(readings)
        chain = chain._replace(
            precision=chain.precision * ~readings.suspect,
            log_cutoff=chain.log_cutoff + jnp.log(verdict.cutoff),
        )
        order, own = max(deriv, 2), readings.series
        posterior = solve_with(order + 1, deriv, jnp.int32(order), chain)
        repeats = series.observed[1:] & (series.y[1:] == series.y[:-1])
        misleads = verdict.coloured | (3 * jnp.sum(repeats) > series.n_observed)
        scale = own.scale / series.scale
        derivative = posterior.derivative * scale / own.spacing**deriv
        derivative = jnp.where(series.observed, derivative, jnp.nan)
        choice = misleads.astype(scale.dtype)
        return Fit(posterior.value * scale, derivative, choice=choice)


class _Either(eqx.Module):
    misleads: Bool[Array, ""]
    safe: Loss
    usual: Loss

    def __call__(self, method: AbstractSmoother) -> Scalar:
        return lax.cond(
            self.misleads, lambda: self.safe(method), lambda: self.usual(method)
        )


def guarded(
    losses: tuple, taken: Samples, samples: Samples, deriv: int, needed: int
) -> tuple:
    """A loss and a ranking, or if those would mislead, the distance from a reference.

    They do if most series would. A ranking of None is the loss itself.
    `samples` are those `taken`, prepared and unwrapped.
    """
    if samples.is_complex or taken.length < _FEWEST or not samples.y.size:
        return losses
    deriv = min(max(deriv, 1), 3)
    still = lax.stop_gradient(samples) if is_traced(samples) else samples
    fit = smooth(_Reference(), still, deriv)
    safe = Pooled(TrueError(deriv), samples, fit.derivative, needed)
    xp: Any = jnp if is_traced(fit) else np
    misleads = xp.nansum(2 * xp.asarray(fit.choice) - 1) > 0
    if is_traced(misleads):
        return tuple(x and _Either(misleads, safe, x) for x in losses)
    return (safe, None) if misleads else losses
