"""The part of a linear filter that does not depend on the readings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.roots import product, square, triangular
from ..._numerics.update import measurement_update
from .backward import smoothed_covariances
from .settling import settling_scan
from .steps import Conditional, time_update
from .system import System, held


class Gains(NamedTuple):
    """One sample's, or stacked, a whole series'. See `steps` for the names.

    Attributes:
        gain: From the innovation to the correction of the mean.
        cov: Of the estimate's error.
        feasible: Whether the estimator exists.
    """

    gain: Float[Array, "n m"]
    whiten: Float[Array, "m m"]
    log_normaliser: Float[Array, ""]
    cov: Any
    cross_cov: Any = None
    conditional: Conditional | None = None
    feasible: Any = None


Step = Callable[[System, Array, Array], tuple[Array, Gains]]
# Takes the system, which sensors are present, and whether steps may be skipped.
Schedule = Callable[[System, Bool[Array, "t m"], bool], Gains]


def forecast_root(system: System, root: Array) -> Array:
    return jnp.hstack([product(system.A, root), system.chol_Q])


def optimal_update(system: System, root: Array, present: Array) -> tuple[Array, Gains]:
    """Kalman's gain, and a root of the posterior covariance of `z`."""
    update = measurement_update(
        product(system.C, root), system.chol_R, present, redundant=True
    )
    gain = product(product(root, update.cross_cov), update.whiten)
    return update.posterior_root, Gains(
        gain, update.whiten, update.log_normaliser, None, update.cross_cov
    )


def _filter_step(system: System, root: Array, present: Array) -> tuple[Array, Gains]:
    posterior_root, gains = optimal_update(system, root, present)
    filtered = product(root, posterior_root)
    following = triangular(forecast_root(system, filtered))
    return following, gains._replace(cov=square(filtered), cross_cov=None)


def _smoother_step(system: System, root: Array, present: Array) -> tuple[Array, Gains]:
    posterior_root, gains = optimal_update(system, root, present)
    forecast = forecast_root(system, product(root, posterior_root))
    following, conditional = time_update(root, posterior_root, forecast, smooth=True)
    return following, gains._replace(conditional=conditional)


def _given_step(system: System, root: Array, present: Array) -> tuple[Array, Gains]:
    gain, slope = system.setting * present, product(system.C, root)
    update = measurement_update(slope, system.chol_R, present)
    filtered = jnp.hstack([root - product(gain, slope), product(gain, system.chol_R)])
    following = triangular(forecast_root(system, filtered))
    return following, Gains(
        gain, update.whiten, update.log_normaliser, square(filtered)
    )


def run_steps(
    step: Step, system: System, present: Bool[Array, "t m"], skip: bool
) -> tuple[Gains, Bool[Array, " t"] | None]:
    """Every sample's gains, and where they are copies of the ones before."""
    system, inside, repeats = system.ahead(), system.inside, None
    if skip and not system.varies:
        kinds = present if inside is None else jnp.column_stack([present, inside])
        repeats = jnp.pad(jnp.all(kinds[1:] == kinds[:-1], 1), (1, 0))

    def body(root: Array, now: tuple) -> tuple[Array, Gains]:
        following, gains = step(system.at(now[0]), root, now[1])
        if gains.feasible is not None:
            gains = gains._replace(feasible=held(now[2], gains.feasible, True))
        return held(now[2], following, root), gains

    inputs = system.varying(), present, inside
    return settling_scan(body, system.root, inputs, repeats)


def filter_gains(system: System, present: Array, skip: bool) -> Gains:
    return run_steps(_filter_step, system, present, skip)[0]


def smoother_gains(system: System, present: Array, skip: bool) -> Gains:
    gains, copies = run_steps(_smoother_step, system, present, skip)
    assert gains.conditional is not None
    return gains._replace(cov=smoothed_covariances(gains.conditional, copies))


def given_gains(system: System, present: Array, skip: bool) -> Gains:
    """The errors of a filter whose gain is `system.setting`, optimal or not."""
    return run_steps(_given_step, system, present, skip)[0]
