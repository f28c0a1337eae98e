"""The most probable states under noise with heavy tails, and within bounds."""

import math
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._convex.fixed_point import fixed_point
from ..._convex.interior_point import InteriorPoint, as_interior_point
from ..._convex.losses import AbstractHuber, AbstractLoss, Huber, Quadratic, StudentT
from ..._convex.outliers import solve_winsorised
from ..._convex.problem import ActiveSet
from ..._core.arguments import (
    broadcasts_to,
    check_settings,
    is_traced,
    settings_in_range,
)
from ..._core.containers import as_numbers
from ..._core.dtypes import float_dtype
from ..._core.errors import refuse
from ..._core.status import Status, blank_unless
from ..._numerics.roots import act, square
from ..kernels.gains import smoother_gains
from ..kernels.kinked import Kinked
from ..kernels.readings import Readings, as_posterior
from ..kernels.symmetric import symmetric_root
from ..kernels.system import System, as_system, each
from ..models.discrete import LinearModel
from ..posterior import Posterior
from .base import AbstractEstimator

# Reweighting converges linearly, so it gets this many rounds for each of `max_steps`.
_ROUNDS = 5


def _as_loss(loss: Any, name: str) -> AbstractLoss:
    if not isinstance(loss, AbstractLoss):
        raise TypeError(
            f"{name} must be jd.Quadratic(), jd.Huber(2.0), jd.L1() or "
            f"jd.StudentT(4.0), not {loss!r}."
        )
    return loss


def _as_bound(bound: Any, name: str) -> Array | None:
    if bound is None:
        return None
    values = as_numbers(bound, name)
    if jnp.iscomplexobj(values):
        raise TypeError(f"{name} must be real, not complex.")
    return jnp.asarray(values, float_dtype(values))


class RobustKalman(AbstractEstimator):
    """The smoother of a linear model whose noises have heavy tails.

    It finds the states that minimise

        Σ measurement(R^(−½) v[n]) + Σ process(Q^(−½) w[n]) + |P0^(−½) (x[0] − m0)|²/2,

    with symmetric square roots, and each loss applied entry by entry. A loss is one of
    [`Quadratic`][jaxdiff.Quadratic], [`Huber`][jaxdiff.Huber], [`L1`][jaxdiff.L1] and
    [`StudentT`][jaxdiff.StudentT]. The result's `weights` show which readings it
    distrusted. Its `cov` and `log_likelihood` are approximate: they come from the
    normal model with those weights, and `cov` ignores the bounds.

    Args:
        model: The system. Only the noises that `G` lets in get the process loss.
        measurement: The loss on the sensors' noise. `Huber(2.0)` by default.
        process: The loss on the process noise. `Quadratic()` by default.
        lower: A bound on each state, or on each at each sample; `-inf` for none.
        upper: Likewise, with `inf` for none.
        solver: An [`InteriorPoint`][jaxdiff.InteriorPoint].

    References:
        Aravkin, Burke and Pillonetto (2013), arXiv:1301.4566.

    Examples:
        >>> level = jd.LinearModel(A=1, C=1, Q=1e-4, R=0.01, m0=0, P0=100)
        >>> post = jd.RobustKalman(level).smooth(jnp.ones(20).at[7].set(50))
        >>> round(float(post.mean[7, 0]), 1), int(post.weights.argmin())
        (1.0, 7)
    """

    model: LinearModel
    measurement: AbstractLoss = eqx.field(
        default_factory=Huber,
        kw_only=True,
        converter=partial(_as_loss, name="measurement"),
    )
    process: AbstractLoss = eqx.field(
        default_factory=Quadratic,
        kw_only=True,
        converter=partial(_as_loss, name="process"),
    )
    lower: Float[Array, "..."] | None = eqx.field(
        default=None, kw_only=True, converter=partial(_as_bound, name="lower")
    )
    upper: Float[Array, "..."] | None = eqx.field(
        default=None, kw_only=True, converter=partial(_as_bound, name="upper")
    )
    solver: InteriorPoint | None = eqx.field(
        static=True, default=None, kw_only=True, converter=as_interior_point
    )
    _is_linear: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not is_traced((self.lower, self.upper)):
            self._check_bounds()

    def smooth(self, y: Any, u: Any = None) -> Posterior:
        """Estimate each state from all the samples. Arguments as for `Kalman`.

        Returns:
            A [`Posterior`][jaxdiff.Posterior], with `mean` shaped `(N, states)` and
            `cov` `(N, states, states)`.

        Examples:
            >>> level = jd.LinearModel(A=1, C=1, Q=1e-4, R=0.01, m0=0, P0=100)
            >>> jd.RobustKalman(level).smooth(jnp.ones(20)).weights.shape
            (20, 1)
        """
        return self._call(_smooth, y, u)

    @property
    def _ends(self) -> tuple[Any, Any]:
        lower = -np.inf if self.lower is None else self.lower
        return lower, np.inf if self.upper is None else self.upper

    @property
    def _varies(self) -> bool:
        return super()._varies or any(np.ndim(x) > 1 for x in self._ends)

    def _check_shapes(self, length: int | None) -> None:
        states = self.model.m0.shape[-1]
        for name, x in zip(("lower", "upper"), self._ends, strict=True):
            times = np.shape(x)[:-1][:1] if length is None else (length,)
            if not broadcasts_to(np.shape(x), (*times, states)):
                raise ValueError(
                    f"{name} has shape {np.shape(x)}, but there are {states} states. "
                    "Give a bound for each, or a row of them for each sample."
                )

    def _check_bounds(self) -> None:
        self._check_shapes(None)
        lower, upper = np.broadcast_arrays(*map(np.atleast_1d, self._ends))
        refuse(lower, ~(lower < np.inf), "lower", "Use -inf for no bound.")
        refuse(upper, ~(upper > -np.inf), "upper", "Use inf for no bound.")
        refuse(lower, lower > upper, "lower", "That is above upper.")

    def _system(self, dtype: Any) -> tuple[System, Bool[Array, ""]]:
        system, valid = as_system(self.model, dtype, symmetric_root)
        valid &= settings_in_range(self.measurement) & settings_in_range(self.process)
        return system, valid

    def _explain(self, y: Any, u: Any) -> None:
        super()._explain(y, u)
        check_settings(self.measurement)
        check_settings(self.process)
        self._check_bounds()

    @property
    def _failure(self) -> str:
        return (
            "its solver ran out of steps, or overflowed. Check that the model can "
            "keep within the bounds, or raise the solver's max_steps."
        )


def _marginal(chol_R: Array, present: Array) -> Array:
    """A root in which the sensors that were read owe nothing to the others."""
    kept = (present & present[:, None]) | jnp.eye(len(present), dtype=bool)
    return symmetric_root(jnp.where(kept, square(chol_R), 0))[0]


def _unbounded(system: System, y: Array, present: Array, u: Any) -> Kinked:
    (length, sensors), states = y.shape, len(system.m0)
    if sensors > 1:
        roots = jnp.broadcast_to(system.chol_R, (length, sensors, sensors))
        system = system._replace(chol_R=jax.vmap(_marginal)(roots, present))
    force = jnp.zeros((length, states), y.dtype)
    force = force if u is None else act(system.B, u[:, None].astype(y.dtype))
    ones = jnp.ones((length, system.chol_Q.shape[-1] + sensors), y.dtype)
    system = system._replace(B=jnp.eye(states, dtype=y.dtype))
    return Kinked(ones, jnp.stack([ones] * 2), system, y, present, force, sensors)


def _bounded(free: Kinked, bounds: list[Array]) -> Kinked:
    """Add a sensor for each bound, in units of its state's posterior deviation."""
    if not bounds:
        return free
    system, (length, states) = free.system, free.force.shape
    cov = smoother_gains(lax.stop_gradient(system), free.present, False).cov
    std = jnp.sqrt(jnp.diagonal(cov, axis1=1, axis2=2))
    std = jnp.tile(jnp.where(std > 0, std, 1), len(bounds))
    reads = jnp.tile(system.B, (len(bounds), 1))
    bound = jnp.hstack([jnp.broadcast_to(x, (length, states)) for x in bounds])
    # No state with any digits left could reach a bound beyond this.
    present = jnp.abs(bound) * jnp.finfo(std.dtype).eps < 16 * std
    present &= free.inside[:, None]
    system = system._replace(
        C=each(lambda C: jnp.vstack([C, reads]), system.C),
        chol_R=each(
            jax.scipy.linalg.block_diag, system.chol_R, jax.vmap(jnp.diag)(std)
        ),
    )
    ones = jnp.hstack([free.dual_curvature, jnp.ones_like(std)])
    y = jnp.hstack([free.y, jnp.where(present, bound, 0).astype(std.dtype)])
    present = jnp.hstack([free.present, present])
    limits = jnp.stack([ones] * 2)
    return Kinked(ones, limits, system, y, present, free.force, free.sensors)


class _Job(eqx.Module):
    """The problem, and the losses that say what its terms are."""

    problem: Kinked
    losses: tuple[AbstractLoss, AbstractLoss]
    # For each row of a bound, the limit above and the limit below.
    bound_limits: Float[Array, "2 1 _"]
    solver: InteriorPoint = eqx.field(static=True)

    def by_loss(self, function: Any, residual: Array) -> Any:
        """Apply `function(loss, residuals)` to both noises, and join the results."""
        count = residual.shape[1] - self.bound_limits.shape[-1]
        parts = jnp.split(residual[:, :count], [self.problem.noises], 1)
        results = map(function, self.losses, parts)
        return jax.tree.map(lambda *x: jnp.hstack(x), *results)

    def convex(self, residual: Array) -> tuple[Kinked, ActiveSet | None]:
        """The convex problem that touches this one at these residuals, solved."""
        dual_curvature, limit = self.by_loss(lambda loss, r: loss._terms(r), residual)
        bound_limits = jnp.broadcast_to(
            self.bound_limits, (2, len(limit), self.bound_limits.shape[-1])
        )
        problem = self.problem.with_terms(
            jnp.hstack([dual_curvature, jnp.zeros_like(bound_limits[0])]),
            jnp.concatenate([jnp.stack([limit] * 2), bound_limits], -1),
        )
        if isinstance(self.losses[1], AbstractHuber):
            return solve_winsorised(self.solver._solve, problem)
        kinked = bound_limits.size or isinstance(self.losses[0], AbstractHuber)
        return problem, self.solver._solve(problem) if kinked else None

    def reweighted(self, residual: Array) -> Array:
        problem, active = self.convex(residual)
        residual = problem.solution(active, False)[1]
        # NaN ends the reweighting, which could only fail again.
        return (
            residual
            if active is None
            else jnp.where(active.converged, residual, jnp.nan)
        )


def _descend(job: _Job) -> tuple[Array, Any]:
    """Residuals at which `job.convex` has the minimum, and whether they were found."""
    zero = jnp.zeros_like(job.problem.dual_curvature)
    heavy = [isinstance(x, StudentT) for x in job.losses]
    if not any(heavy):
        return zero, True
    losses = tuple(Huber() if k else x for k, x in zip(heavy, job.losses, strict=True))
    start = eqx.tree_at(lambda x: x.losses, job, losses).reweighted(zero)

    def step(job: _Job, residual: Array) -> Array:
        new = job.reweighted(residual)
        new = job.by_loss(lambda loss, r: r * isinstance(loss, StudentT), new)
        return zero.at[:, : new.shape[1]].set(new)

    return fixed_point(step, job, start, _ROUNDS * job.solver.max_steps)


def _smooth(robust: RobustKalman, system: System, readings: Readings) -> Posterior:
    y, present, u, valid = readings.clean()
    robust._check_shapes(len(y))
    lower, upper = robust._ends
    valid &= jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
    losses = jax.tree.map(
        lambda x: jnp.where(valid, x, 1), (robust.process, robust.measurement)
    )
    sides = (robust.lower, (np.inf, 0)), (robust.upper, (0, np.inf))
    bounds = [jnp.where(valid, x, jnp.inf) for x, _ in sides if x is not None]
    bound_limits = np.reshape([pair for x, pair in sides if x is not None], (-1, 2))
    free = _unbounded(system, y, present, u)
    job = _Job(
        _bounded(free, bounds),
        losses,
        jnp.asarray(np.repeat(bound_limits, len(system.m0), 0).T[:, None], y.dtype),
        robust.solver or InteriorPoint(),
    )
    residual, converged = _descend(job)
    problem, active = job.convex(residual)
    mean, residual, start = problem.solution(active, True)
    if bounds:
        # Rounding must not leave a state outside.
        inside = jnp.clip(mean, lower, upper).astype(mean.dtype)
        mean = lax.stop_gradient(inside) + (mean - lax.stop_gradient(mean))

    # Laplace's method, with the curvature of the reweighted model.
    irls_weights = job.by_loss(lambda loss, r: loss._irls_weight(r), residual)
    gains = free.gains(1 / irls_weights, True)
    costs = job.by_loss(lambda loss, r: loss(r) + loss._log_mass(), residual)
    terms = jnp.where(
        free.counted, (math.log(math.tau) - jnp.log(irls_weights)) / 2 - costs, 0
    )
    log_likelihood = (
        jnp.sum(gains.log_normaliser) + jnp.sum(terms) - jnp.sum(start**2) / 2
    )

    result = as_posterior(mean, gains.cov, log_likelihood.astype(y.dtype), valid)
    converged &= True if active is None else active.converged
    status = jnp.maximum(result.status, jnp.where(converged, 0, Status.not_converged))
    weights = blank_unless(valid, present * irls_weights[:, free.noises :])
    return Posterior(
        result.mean,
        result.cov,
        result.log_likelihood,
        status.astype(jnp.int32),
        weights,
    )
