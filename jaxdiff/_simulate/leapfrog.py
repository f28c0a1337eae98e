"""Second-order dynamics by the leapfrog scheme."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.arguments import as_integer, is_traced
from .._core.diagnosis import warn
from .._core.grids import take_values
from .._core.samples import working_dtype
from .._core.status import Status
from .repeat import repeat

Field = Callable[[Array, Any, Any], Any]

_MOST_STEPS = 2**31 - 1
_MOST_SAVED_BYTES = 2**37


class Run(eqx.Module):
    """The result of [`leapfrog`][jaxdiff.leapfrog].

    Attributes:
        t: The times saved: the start, every `save_every` steps, and the end.
        u: The state at those times, along a new first axis of each leaf.
        v: Its rate of change, likewise.
        status: `Status.not_converged` if the run blew up, and `Status.invalid_input`
            if its start or step was not usable.
    """

    t: Float[Array, " saved"]
    u: Any
    v: Any
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `Status.ok`."""
        return self.status == Status.ok


def leapfrog(
    acceleration: Field,
    u0: PyTree,
    v0: PyTree,
    *,
    dt: Any,
    steps: int,
    save_every: int | None = None,
    constrain: Field | None = None,
    args: Any = None,
    t0: Any = 0.0,
) -> Run:
    """Integrate `u″ = acceleration(t, u, args)` with fixed steps.

    The scheme (Störmer-Verlet) is of second order from its first step, and its energy
    does not drift. It is stable while `dt` times the highest angular frequency is below
    2. Gradients need memory for about twice the square root of `steps` states, besides
    those saved.

    Args:
        acceleration: Returns a PyTree like `u`. It is compiled once, so what changes
            between calls belongs in `args`.
        u0: The state at the start, an array or any PyTree of them.
        v0: Its rate of change: a PyTree that broadcasts to `u0`, or one number.
        dt: The step. A negative one runs backward.
        steps: How many to take.
        save_every: Saves the state this often, besides at the start and the end.
        constrain: `constrain(t, u, args)` returns `u` with its boundary pinned or
            driven. It applies from the start, and `v` there follows it.
        args: Anything, passed on to both functions.
        t0: The time at the start.

    Example:
        >>> run = jd.leapfrog(lambda t, u, _: -u, 1.0, 0.0, dt=jnp.pi / 500, steps=500)
        >>> round(float(run.u[-1]), 3)
        -1.0
    """
    steps = as_integer(steps, "steps", 0, _MOST_STEPS)
    every = (
        max(steps, 1) if save_every is None else as_integer(save_every, "save_every", 1)
    )
    u0, v0 = _take_start(u0, v0)
    size = 2 * (steps // every + 2) * sum(x.nbytes for x in jax.tree.leaves(u0))
    if size > _MOST_SAVED_BYTES:
        raise ValueError(
            f"Saving every {every} of {steps} steps would take {size / 2**30:.0f} GiB, "
            f"over the limit of {_MOST_SAVED_BYTES >> 30}. Raise save_every."
        )
    dt, t0 = _take_time(dt, "dt"), _take_time(t0, "t0")
    if not is_traced(dt) and dt == 0:
        raise ValueError("dt is zero. Pass the length of a step.")
    # As arrays, changed numbers compile nothing anew.
    args = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, args)

    run = _integrate(
        _Problem(acceleration, constrain, args, t0, dt), u0, v0, steps, every
    )
    if not is_traced(run):
        if run.status == Status.invalid_input:
            for name, tree in (("u0", u0), ("v0", v0)):
                _require_finite(tree, name)
        if not run.ok:
            warn(
                "leapfrog blew up. Try a smaller dt, and check that acceleration is "
                "finite at the start."
            )
    return run


def _take_start(u0: PyTree, v0: PyTree) -> tuple[PyTree, PyTree]:
    def take(tree: PyTree, name: str) -> PyTree:
        return jax.tree.map(lambda x: take_values(x, name), tree)

    u0, v0 = take(u0, "u0"), take(v0, "v0")
    if not jax.tree.leaves(u0):
        raise ValueError("u0 holds no arrays.")
    if eqx.is_array(v0) and v0.ndim == 0:
        v0 = jax.tree.map(lambda _: v0, u0)
    _require_like(v0, u0, "v0", broadcast=True)
    return u0, v0


def _take_time(value: Any, name: str) -> Any:
    time = take_values(value, name)
    if time.ndim or time.dtype.kind == "c":
        raise ValueError(f"{name} must be one real number, not {value!r}.")
    if not is_traced(time):
        _require_finite(time, name)
    return time


def _require_finite(tree: PyTree, name: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        leaf = np.asarray(leaf)
        if not np.isfinite(leaf).all():
            at = np.unravel_index(np.isfinite(leaf).argmin(), leaf.shape)
            where = f" at index {tuple(map(int, at))}" if at else ""
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} is {leaf[at]}{where}. It "
                "must be finite."
            )


def _require_like(tree: PyTree, u: PyTree, name: str, broadcast: bool = False) -> None:
    structure: Any = jax.tree.structure(tree)
    if structure != jax.tree.structure(u):
        raise ValueError(
            f"{name} has the structure {structure}, but u0 has "
            f"{jax.tree.structure(u)}. They must agree."
        )
    for a, b in zip(jax.tree.leaves(tree), jax.tree.leaves(u), strict=True):
        sizes = zip(jnp.shape(a)[::-1], b.shape[::-1], strict=False)
        fits = jnp.ndim(a) <= b.ndim and all(m in (1, n) for m, n in sizes)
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


class _Problem(eqx.Module):
    acceleration: Field
    constrain: Field | None
    args: Any
    t0: Float[Array, ""]
    dt: Float[Array, ""]

    def time(self, count: Array) -> Array:
        return self.t0 + count.astype(self.dt.dtype) * self.dt

    def force(self, t: Array, u: PyTree) -> PyTree:
        result = self.acceleration(t, u, self.args)
        _require_like(result, u, "The result of acceleration", broadcast=True)
        return _shaped(result, u)

    def pinned(self, t: Array, u: PyTree) -> PyTree:
        if self.constrain is None:
            return u
        result = self.constrain(t, u, self.args)
        _require_like(result, u, "The result of constrain")
        return _shaped(result, u)

    def following(self, t: Array, u: PyTree, v: PyTree) -> tuple[PyTree, PyTree]:
        """The constrained state, and by the chain rule its rate of change."""
        return jax.jvp(self.pinned, (t, u), (jnp.ones_like(t), v))


class _State(NamedTuple):
    """The state after `taken` steps, and its rate of change half a step later."""

    taken: Int[Array, ""]
    u: PyTree
    ahead: PyTree


def _all_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def _is_unstable(problem: _Problem, state: _State) -> Bool[Array, ""]:
    """Whether a mode too fast for the step has taken over, overflowed or not.

    Such a mode changes sign at each step, and its stiffness exceeds 4 / dt².
    """
    t = problem.time(state.taken)
    here, there = (
        state.u,
        problem.pinned(t, _advanced(state.u, problem.dt, state.ahead)),
    )
    u, moved, before, after = (
        jnp.concatenate([x.ravel() for x in jax.tree.leaves(tree)])
        for tree in (here, there, problem.force(t, here), problem.force(t, there))
    )
    size = jnp.max(jnp.abs(moved - u), initial=0)
    step, pull = (moved - u) / size, (before - after) / size * problem.dt * problem.dt
    stiff = jnp.sum(step.conj() * pull).real > 4 * jnp.sum(jnp.abs(step) ** 2)
    return stiff & (size > jnp.max(jnp.abs(u), initial=0))


@eqx.filter_jit
def _integrate(
    problem: _Problem, u0: PyTree, v0: PyTree, steps: int, every: int
) -> Run:
    # Half precision would round the steps away.
    given, u0 = (
        u0,
        jax.tree.map(lambda x: x.astype(jnp.promote_types(x.dtype, "float32")), u0),
    )
    clock = jnp.result_type(*(working_dtype(x.dtype) for x in jax.tree.leaves(u0)))
    times = problem.t0.astype(clock), problem.dt.astype(clock)
    problem = eqx.tree_at(lambda p: (p.t0, p.dt), problem, times)
    t0, dt = times
    valid = _all_finite((u0, v0, t0, dt)) & (dt != 0)
    chunk = max(math.isqrt(steps), 1)

    # Redoing the acceleration is quicker than storing its parts, and far smaller.
    force = jax.checkpoint(lambda t, u: problem.force(t, u), prevent_cse=False)

    def step(state: _State) -> _State:
        t = problem.time(state.taken + 1)
        u = problem.pinned(t, _advanced(state.u, dt, state.ahead))
        return _State(state.taken + 1, u, _advanced(state.ahead, dt, force(t, u)))

    def stretch(length: int, state: _State, _: None) -> tuple[_State, tuple]:
        state = repeat(step, state, length, chunk)
        t = problem.time(state.taken)
        v = _advanced(state.ahead, -dt / 2, force(t, state.u))
        return state, (t, state.u, problem.following(t, state.u, v)[1])

    u, v = problem.following(t0, u0, _shaped(v0, u0))
    state = _State(jnp.int32(0), u, _advanced(v, dt / 2, problem.force(t0, u)))
    saved = [jax.tree.map(lambda x: x[None], (t0, u, v))]
    for length, count in ((every, steps // every), (steps % every, 1)):
        if length and count:
            state, part = lax.scan(partial(stretch, length), state, length=count)
            saved.append(part)
    t, u, v = jax.tree.map(lambda *parts: jnp.concatenate(parts), *saved)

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
    return Run(t, u, v, status)
