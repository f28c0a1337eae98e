"""The default optimizer of `tune`.

References:
    Nocedal and Wright (2006), doi:10.1007/978-0-387-40065-5, for BFGS and trust
    regions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class _State(NamedTuple):
    """The best point so far, and the local model round it."""

    point: Array
    value: Array
    grad: Array
    inverse_hessian: Array
    radius: Array


def _init(params: Any) -> _State:
    worst = jnp.asarray(jnp.inf, params.dtype)
    identity = jnp.eye(len(params), dtype=params.dtype)
    # At first the radius sets the step, which is thus free of the loss's scale.
    flat = identity / jnp.finfo(params.dtype).eps
    return _State(params, worst, jnp.zeros_like(params), flat, jnp.ones_like(worst) / 4)


def _update(
    updates: Any, state: Any, params: Any = None, **extra_args: Any
) -> tuple[Array, _State]:
    value, grad = extra_args["value"], updates
    step, change = params - state.point, grad - state.grad
    length, curvature = jnp.max(jnp.abs(step)), jnp.sum(step * change)

    # Once rounding hides the difference in value, the gradients still show it.
    tie = jnp.abs(value - state.value) <= 64 * jnp.finfo(value.dtype).eps * (
        1 + abs(value)
    )
    downhill = jnp.sum(step * (grad + state.grad)) <= 0
    better = jnp.isfinite(value) & jnp.where(tie, downhill, value < state.value)

    convex = jnp.isfinite(value) & (curvature > 0)
    curvature = jnp.where(convex, curvature, 1)
    identity = jnp.eye(len(step), dtype=step.dtype)
    untaught = state.inverse_hessian[0, 0] * jnp.finfo(step.dtype).eps == 1
    guess = identity * jnp.sum(step * step) / curvature
    projector = identity - jnp.outer(step, change) / curvature
    old = jnp.where(untaught, guess, state.inverse_hessian)
    new = jnp.einsum("ij,jk,lk->il", projector, old, projector, precision="highest")
    new += jnp.outer(step, step) / curvature
    # Where the loss is concave, reach further.
    unlearned = jnp.where(untaught | ~better, 1, 4) * state.inverse_hessian
    inverse_hessian = jnp.where(convex, new, unlearned)

    radius = jnp.where(better, jnp.clip(2 * length, state.radius, 1), length / 2)
    point, value, grad = jax.tree.map(
        lambda a, b: jnp.where(better, a, b), (params, value, grad), tuple(state[:3])
    )
    newton = -jnp.sum(inverse_hessian * grad, 1)
    size = jnp.max(jnp.abs(newton))
    target = point + newton * jnp.where(size > radius, radius / size, 1)
    return target - params, _State(point, value, grad, inverse_hessian, radius)


class Optimizer(NamedTuple):
    """The interface of optax, which takes a second to import."""

    init: Callable
    update: Callable


def bounded_bfgs() -> Optimizer:
    """BFGS whose steps stay within a radius of the best point seen.

    `optax.lbfgs` would serve, but its line search compiles the loss several times
    over. Here a step that fails shrinks the radius, and the next call is the retry.
    """
    return Optimizer(_init, _update)
