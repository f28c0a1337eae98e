"""The best continuous settings of each candidate, and the best candidate."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arguments import setting_names
from .._smoothers.base import AbstractSmoother
from .._smoothers.mixture import Mixture
from .descent import Point, minimise
from .losses import Loss

Ranges = dict[str, tuple[Array, Array]]

# Over the range of a cutoff for 400 samples, neighbours then differ by a factor of two.
_STARTS_PER_SETTING = 16
MAX_STEPS = 300


class Plan(NamedTuple):
    """How to search. `own_start` counts a candidate's settings among the starts."""

    fixed: tuple[str, ...] = ()
    own_start: bool = False
    optimizer: optax.GradientTransformation | None = None
    max_steps: int = MAX_STEPS


class Found(NamedTuple):
    method: AbstractSmoother
    loss: Float[Array, ""]
    converged: Bool[Array, ""]


class _InLogSpace(eqx.Module):
    """A loss as a function of the logarithms of the settings over their lower ends."""

    loss: Loss
    template: AbstractSmoother
    low: Point
    names: tuple[str, ...] = eqx.field(static=True)

    def settings(self, method: AbstractSmoother) -> list[Array]:
        return [getattr(method, name) for name in self.names]

    def method(self, point: Point) -> AbstractSmoother:
        off = jnp.stack(self.settings(self.template)) == 0
        values = jnp.where(off, 0, self.low * jnp.exp(point))
        return eqx.tree_at(self.settings, self.template, list(values))

    def __call__(self, point: Point) -> Float[Array, ""]:
        return self.loss(self.method(point))


def _lattice(size: int) -> np.ndarray:
    """Points that cover the unit cube evenly, along each of its axes too."""
    count = _STARTS_PER_SETTING * size
    index = np.arange(count)[:, None]
    irrational = 2 ** (np.arange(1, size) / size)
    return np.hstack([index / (count - 1), index * irrational % 1])


def search(loss: Loss, method: AbstractSmoother, ranges: Ranges, plan: Plan) -> Found:
    """Descend on the settings of one method that are free."""
    names = tuple(
        name
        for name in setting_names(method)
        if name in ranges
        and name not in plan.fixed
        and getattr(method, name) is not None
    )
    if not names:
        return Found(method, loss(method), jnp.asarray(True))
    low, high = lax.stop_gradient(jnp.array([ranges[name] for name in names]).T)
    objective = _InLogSpace(loss, method, low, names)
    upper = jnp.log(high / low)
    starts = jnp.asarray(_lattice(len(names)), upper.dtype) * upper
    if plan.own_start:
        given = jnp.stack(objective.settings(method))
        own = jnp.log(lax.stop_gradient(jnp.clip(given, low, high)) / low)
        starts = jnp.vstack([own, starts])
    minimum = minimise(objective, starts, upper, plan.optimizer, plan.max_steps)
    return Found(objective.method(minimum.point), minimum.value, minimum.converged)


def choose(results: Sequence[Found], ranking: Loss | None) -> Found:
    """A mixture with all its weight on the lowest in `ranking`, or else in loss."""
    losses = jnp.stack([result.loss for result in results])
    scores = losses
    if ranking is not None and len(results) > 1:
        scores = jnp.stack([ranking(result.method) for result in results])
    scores = lax.stop_gradient(scores)
    winner = jnp.argmin(jnp.where(jnp.isfinite(losses + scores), scores, jnp.inf))
    weights = (jnp.arange(len(results)) == winner).astype(losses.dtype)
    mixture = Mixture([result.method for result in results], list(weights))
    converged = jnp.stack([result.converged for result in results])
    return Found(mixture, losses[winner], converged[winner])
