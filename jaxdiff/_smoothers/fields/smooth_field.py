"""Smoothing a field, with the settings and the outliers found from its samples."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.fill_values import drop_fill_values
from ..._core.programs import program
from ..._numerics import loops
from ..._numerics.descent import minimise
from ..adaptive.irls import outlier_weights
from .fit import Fitted, Problem, as_problem, basis_of, fit, is_complete, most_log_ratio
from .process import deviance
from .samples import FieldSamples, take_field
from .smoother import MODES, Field, FieldSmoother, as_field, as_modes, finished

# The fewest cycles along an axis, and the least sharpness, that the search tries.
_FEWEST_CYCLES, _LEAST_SHARPNESS = 0.1, 2.0
_ROUNDS, _STARTS, _STEPS = 4, 4, 20
# With less than this share observed, the search starts smooth and takes more rounds.
_SPARSE = 0.25


def smooth_field(
    u: Any,
    coordinates: Any = None,
    *,
    periodic: Any = False,
    weights: Any = None,
    modes: int = MODES,
) -> Field:
    """Smooth a noisy field in one to four dimensions, choosing how from its samples.

    Each axis gets its own cutoff, by marginal likelihood. The noise should be
    uncorrelated. Lone outliers lose their weight, and holes are filled. A periodic
    series is the case of one axis. Gradients hold the choice of settings and outliers
    fixed.

    Args:
        u: The samples. NaN and masked entries are missing. For several fields, use
            `jax.vmap`.
        coordinates: For each axis a spacing, or coordinates that ascend or descend. By
            default those of an xarray object, or else a spacing of 1.
        periodic: For each axis, or for all. Such an axis is evenly spaced, and leaves
            its endpoint out.
        weights: Relative precisions, shaped like `u`. Zero marks a missing sample.
        modes: As for [`FieldSmoother`][jaxdiff.FieldSmoother].

    Returns:
        A field with a `value` shaped like `u`, any `derivative` and its `std`, and the
        `method` that was chosen.

    References:
        Rasmussen and Williams (2006), doi:10.7551/mitpress/3206.001.0001.

    Examples:
        >>> x = jnp.arange(200) * jnp.pi / 100
        >>> u = jd.signals.add_noise(jax.random.key(0), jnp.sin(x), scale=0.05)
        >>> round(float(jd.smooth_field(u, x, periodic=True).derivative(1)[0]), 1)
        1.0
    """
    samples, wraps = take_field(u, coordinates, periodic, weights)
    modes = as_modes(modes)
    return finished(partial(_choose, samples, wraps), modes, samples, u)


def _neighbours_mean(x: Array) -> Array:
    """The mean of each entry's two neighbours along every axis."""
    total = 0 * x
    for axis, n in enumerate(x.shape):
        wide = jnp.pad(x, [(int(k == axis),) * 2 for k in range(x.ndim)], "reflect")
        total += lax.slice_in_dim(wide, 0, n, axis=axis) + lax.slice_in_dim(
            wide, 2, n + 2, axis=axis
        )
    return total / (2 * x.ndim)


def _irls_weights(problem: Problem, found: Fitted, previous: Array) -> Array:
    """An outlier stands out from its neighbours too, unlike the misfit of a front."""
    squares = problem.weights * (problem.u - found.value) ** 2
    counted = previous * (problem.weights > 0)
    usual = (
        jnp.sum(counted * squares) / jnp.sum(counted)
        + (16 * jnp.finfo(squares.dtype).eps) ** 2
    )
    score = squares / jnp.maximum(1.5 * usual, _neighbours_mean(previous * squares) / 4)
    # With no outlier the weights stay equal, which keeps the solve direct.
    weights = outlier_weights(score)[1]
    return jnp.where(weights > 0.5, 1, weights / (1 + score))


def _is_correlated(problem: Problem, found: Fitted, axis: int) -> Array:
    """Whether the residuals hold signal along an axis: five deviations, and 5%."""
    residual = jnp.moveaxis(
        jnp.sqrt(problem.weights) * (problem.u - found.value), axis, 0
    )
    power = jnp.sum(residual**2) + residual.size * jnp.finfo(residual.dtype).eps
    return (
        jnp.sum(residual[1:] * residual[:-1])
        > (0.05 + 5 / math.sqrt(residual.size)) * power
    )


@partial(program, static=(1, 2))
def _choose(samples: FieldSamples, periodic: tuple, modes: int) -> tuple[Field, Array]:
    samples = samples._replace(u=drop_fill_values(samples.u))
    problem = as_problem(samples, jnp.asarray(True))
    frozen, dtype = lax.stop_gradient(problem), problem.u.dtype
    low = np.array([_FEWEST_CYCLES] * len(periodic) + [_LEAST_SHARPNESS], dtype)
    high = [min(n, modes) / 2 for n in problem.u.shape] + [most_log_ratio(dtype)]
    upper = jnp.asarray(np.log(high / low), dtype)

    count = jnp.sum(frozen.weights > 0).astype(dtype)
    sparse = count < _SPARSE * frozen.u.size

    def settings(point: Array) -> tuple[Array, Array]:
        values = jnp.exp(point) * low
        return values[:-1], values[-1]

    def weighted(problem: Problem, irls_weights: Array) -> Problem:
        weights = problem.weights * irls_weights
        return problem._replace(weights=weights * (1 / jnp.mean(weights)))

    def refine(state: tuple) -> tuple:
        done, point, old, _ = state
        found = fit(weighted(frozen, old), periodic, modes, *settings(point))
        new = jnp.where(done > 0, _irls_weights(frozen, found, old), old)
        weights = weighted(frozen, new).weights
        # Pseudo-observations: with equal weights, they give about the weighted fit.
        u = found.value - found.plane + weights * (frozen.u - found.value)

        def objective(point: Array) -> Array:
            cycles, log_ratio = settings(point)
            basis = basis_of(frozen, periodic, modes, cycles, log_ratio)
            return deviance([x.matrix() for x in basis], u, log_ratio)

        def search() -> Array:
            shares = jnp.linspace(0.45, 0.9, _STARTS, dtype=dtype)[:, None]
            starts = jnp.vstack([point, (shares * upper).at[:, -1].set(point[-1])])
            return minimise(objective, starts, upper, None, _STEPS).point

        # A few outliers among very many samples move no setting.
        matters = jnp.sum(
            abs(new - old) * (frozen.u - found.value) ** 2
        ) > 0.01 * jnp.sum(new * frozen.weights * (frozen.u - found.value) ** 2)
        uneven = jnp.max(frozen.weights) - jnp.min(frozen.weights) > 1e-6
        again = (done == 0) | matters | (uneven & (done == 1)) | sparse
        return done + 1, loops.cond(again, search, lambda: point), new, again

    start = (0.75 * upper).at[-1].set(math.log(6 / _LEAST_SHARPNESS))
    # A first fit that went through every sample would leave no noise to be found.
    resolved = jnp.log(count ** (1 / len(periodic)) / 12 / low[:-1])
    start = jnp.where(sparse, start.at[:-1].min(jnp.maximum(resolved, 0)), start)
    state = 0, start, jnp.ones_like(frozen.u), jnp.asarray(True)
    _, point, irls_weights, _ = loops.while_loop(
        lambda x: x[3] & (x[0] < _ROUNDS * (1 + sparse)), refine, state
    )

    (cycles, log_ratio), problem = settings(point), weighted(problem, irls_weights)
    cutoff = cycles / abs(jnp.stack(frozen.lengths))
    found = fit(
        problem, periodic, modes, cutoff * abs(jnp.stack(problem.lengths)), log_ratio
    )
    for axis, (n, wraps) in enumerate(zip(problem.u.shape, periodic, strict=True)):
        if not is_complete(n, wraps, modes):
            found = found._replace(
                truncated=found.truncated | _is_correlated(problem, found, axis)
            )
    method = FieldSmoother(cutoff, periodic, sharpness=log_ratio, modes=modes)
    return as_field(method, problem, found, samples.u.dtype)
