"""The leapfrog steps themselves, and the check that they stayed stable."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.arguments import broadcasts_to
from .._core.dtypes import working_dtype
from .._core.programs import filter_program
from .._core.status import Outcome, Status
from .._numerics.conventions import call_back
from .arguments import check_size, clock_dtype
from .repeat import march

Field = Callable[[Array, Any, Any], Any]


class Run(Outcome, eqx.Module):
    """The result of [`leapfrog`][jaxdiff.leapfrog].

    Attributes:
        t: The times saved: the start, every `save_every` steps, and the end.
        u: The state at those times, along a new first axis of each leaf.
        v: Its rate of change, likewise.
        status: `Status.not_converged` if the run blew up, and `Status.invalid_input`
            if its start or step was not usable.
        observed: What `observe` gave at the start and after every step, or None.
    """

    t: Float[Array, " saved"]
    u: Any
    v: Any
    status: Int[Array, ""]
    observed: Any = None


def require_like(tree: PyTree, u: PyTree, name: str, broadcast: bool = False) -> None:
    structure: Any = jax.tree.structure(tree)
    if structure != jax.tree.structure(u):
        raise ValueError(
            f"{name} has the structure {structure}, but u0 has "
            f"{jax.tree.structure(u)}. They must agree."
        )
    for a, b in zip(jax.tree.leaves(tree), jax.tree.leaves(u), strict=True):
        fits = broadcasts_to(jnp.shape(a), b.shape)
        if not (fits if broadcast else jnp.shape(a) == b.shape):
            raise ValueError(f"{name} has shape {jnp.shape(a)} where u0 has {b.shape}.")
        if jnp.iscomplexobj(a) and not jnp.iscomplexobj(b):
            raise TypeError(f"{name} is complex where u0 is real. Make u0 complex.")


def _shaped(tree: PyTree, u: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a, b: jnp.broadcast_to(a, b.shape).astype(b.dtype), tree, u
    )


def _advanced(x: PyTree, step: Array, rate: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a, b: a + step.astype(working_dtype(a.dtype)) * b, x, rate
    )


class Problem(eqx.Module):
    acceleration: Field
    constrain: Field | None
    observe: Field | None
    args: Any
    t0: Float[Array, ""]
    dt: Float[Array, ""]
    damping: Any

    def time(self, count: Array) -> Array:
        return self.t0 + count.astype(self.dt.dtype) * self.dt

    def force(self, t: Array, u: PyTree) -> PyTree:
        result = call_back(self.acceleration, t, u, self.args)
        require_like(result, u, "The result of acceleration", broadcast=True)
        return _shaped(result, u)

    def change(self, t: Array, u: PyTree, behind: PyTree) -> PyTree:
        """The mean rate of change of the velocity, from half a step before to after."""
        force = self.force(t, u)
        if self.damping is None:
            return force

        def damped(a: Array, v: Array, rate: Array) -> Array:
            rate = rate.astype(working_dtype(v.dtype))
            return (a - rate * v) * (1 / (1 + rate * self.dt.astype(rate.dtype) / 2))

        return jax.tree.map(damped, force, behind, self.damping)

    def pinned(self, t: Array, u: PyTree) -> PyTree:
        if self.constrain is None:
            return u
        result = call_back(self.constrain, t, u, self.args)
        require_like(result, u, "The result of constrain")
        return _shaped(result, u)

    def following(self, t: Array, u: PyTree, v: PyTree) -> tuple[PyTree, PyTree]:
        """The constrained state, and by the chain rule its rate of change."""
        return jax.jvp(self.pinned, (t, u), (jnp.ones_like(t), v))


class _State(NamedTuple):
    """The state after `taken` steps, and its rate of change half a step earlier."""

    taken: Int[Array, ""]
    u: PyTree
    behind: PyTree


def _all_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def _is_unstable(problem: Problem, state: _State) -> Bool[Array, ""]:
    """Whether a mode too fast for the step has taken over, overflowed or not.

    Such a mode changes sign at each step, and its stiffness exceeds 4 / dt².
    """
    t = problem.time(state.taken)
    ahead = _advanced(state.behind, problem.dt, problem.change(t, *state[1:]))
    here, there = state.u, problem.pinned(t, _advanced(state.u, problem.dt, ahead))
    u, moved, before, after = (
        jnp.concatenate([x.ravel() for x in jax.tree.leaves(tree)])
        for tree in (here, there, problem.force(t, here), problem.force(t, there))
    )
    size = jnp.max(jnp.abs(moved - u), initial=0)
    step, force_change = (
        (moved - u) / size,
        (before - after) / size * problem.dt * problem.dt,
    )
    stiff = jnp.sum(step.conj() * force_change).real > 4 * jnp.sum(jnp.abs(step) ** 2)
    return stiff & (size > jnp.max(jnp.abs(u), initial=0))


@filter_program
def integrate(problem: Problem, u0: PyTree, v0: PyTree, steps: int, every: int) -> Run:
    # Half precision would round the steps away.
    given, u0 = (
        u0,
        jax.tree.map(lambda x: x.astype(jnp.promote_types(x.dtype, "float32")), u0),
    )
    clock = clock_dtype(u0)
    times = problem.t0.astype(clock), problem.dt.astype(clock)
    problem = eqx.tree_at(lambda p: (p.t0, p.dt), problem, times)
    t0, dt = times
    valid = _all_finite((u0, v0, t0, dt)) & (dt != 0)
    for rate in jax.tree.leaves(problem.damping):
        valid &= jnp.all((rate >= 0) & (rate < jnp.inf))

    # Redoing the acceleration is quicker than storing its parts, and far smaller.
    @partial(jax.checkpoint, prevent_cse=False)
    def change(state: _State) -> PyTree:
        return problem.change(problem.time(state.taken), state.u, state.behind)

    def velocity(state: _State, later: Array) -> PyTree:
        return _advanced(state.behind, later, change(state))

    def step(state: _State) -> _State:
        v, taken = velocity(state, dt), state.taken + 1
        return _State(
            taken, problem.pinned(problem.time(taken), _advanced(state.u, dt, v)), v
        )

    def save(state: _State) -> tuple:
        t = problem.time(state.taken)
        return t, state.u, problem.following(t, state.u, velocity(state, dt / 2))[1]

    def observe(state: _State) -> Any:
        t = problem.time(state.taken)
        return problem.observe and call_back(problem.observe, t, state.u, problem.args)

    u, v = problem.following(t0, u0, _shaped(v0, u0))
    rate = problem.force(t0, u)
    if problem.damping is not None:
        rate = _shaped(
            jax.tree.map(lambda a, g, v: a - g * v, rate, problem.damping, v), u
        )
    state, start = _State(jnp.int32(0), u, _advanced(v, -dt / 2, rate)), v
    what, advice = f"Observing {steps} steps", "Return less from observe."
    check_size(jax.eval_shape(observe, state), steps + 1, what, advice)
    state, (t, u, v), observed = march(step, state, steps, every, save, observe)
    v = jax.tree.map(lambda x, exact: x.at[0].set(exact), v, start)

    end = lax.stop_gradient(state)
    last = jax.tree.map(lambda x: x[-1], (u, v))
    sound = _all_finite(last) & ~_is_unstable(problem, end)
    status = jnp.where(sound, Status.ok, Status.not_converged)
    status = jnp.where(valid, status, Status.invalid_input).astype(jnp.int32)
    u, v = (
        jax.tree.map(
            lambda x, like: jnp.where(valid, x, jnp.nan).astype(like.dtype), x, given
        )
        for x in (u, v)
    )
    blanked = jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.nan) if eqx.is_inexact_array(x) else x,
        observed,
    )
    return Run(t, u, v, status, blanked)
