"""A whole series through the filter of `recursion`.

While steps and weights repeat, the triangle stops changing. From then on a CPU applies
the steady-state gain K = P Hᵀ w, which takes no rotations:

    forecast = F mean,    mean = forecast + K (y − H forecast).

It goes back to the full step at the first reading that differs. No later sample has a
say in either change, so its value alters no earlier result by even one bit.
An accelerator takes the form in `parallel`.

References:
    Anderson and Moore (1979), Optimal Filtering, chapter 4, for the steady state.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics import loops
from ..._numerics.platforms import by_platform
from ..._numerics.shortcut import shortcut
from ..._numerics.small import apply, dot
from ..._numerics.tangents import keeping_rules
from ..._numerics.xla import in_segments, long_scan, scalar_loop
from .parallel import reports_in_blocks
from .recursion import HORIZON, Memory, Report, advance, with_innovation

# Takes the centre and the report of one reading, and gives the arrays to keep of them.
Keep = Callable[[Array, Report], Any]
# On fewer samples, the steady state would not repay the time that it takes to compile.
_LONG = 2**12


def _moved(before: Array, reading: tuple) -> tuple[Array, Array]:
    """The centre at this reading, and its change."""
    y, change, weight, _ = reading
    centre = jnp.where(weight > 0, y, before)
    return centre, centre - before if change is None else change


def _full_step(rate: Array, state: tuple, reading: tuple) -> tuple[tuple, Report]:
    centre, change = _moved(state[0], reading)
    memory, report = advance(rate, state[1], (change, 0, *reading[2:]))
    return (centre, memory), report


def _steady_step(
    rate: Array, state: tuple, report: Report, reading: tuple
) -> tuple[tuple, Report]:
    """Like the step that gave `report`. It leaves the triangle's right sides stale."""
    (centre, change), memory = _moved(state[0], reading), state[1]
    (mean, covariance, _), weight, dt = report.filtered, *reading[2:]
    taylor = [1, *(report.step**k / math.factorial(k) for k in range(1, len(mean)))]
    forecast = [dot(taylor[: len(mean) - i], mean[i:]) for i in range(len(mean))]
    forecast[0] -= change
    miss, observed = -forecast[0], weight > 0
    mean = [
        x + row[0] * weight * miss for x, row in zip(forecast, covariance, strict=True)
    ]
    memory = with_innovation(memory, report.precision, miss, observed, rate * dt)
    memory = memory._replace(
        intervals=jnp.minimum(memory.intervals + observed, HORIZON)
    )
    return (centre, memory), report._replace(
        filtered=report.filtered._replace(mean=mean),
        miss=miss,
        spare=memory.n_observed - len(mean),
        squares=memory.squares,
    )


def _has_settled(old: Memory, new: Memory, radians: Array) -> Array:
    """Whether the gain may be frozen, at a cutoff of so many `radians` a step.

    At a very low one, the triangle still has far to go when it barely moves. Near
    Nyquist's frequency, the gain has fewer digits than the rotations keep.
    """

    def triangle(memory: Memory) -> list[Array]:
        return [*memory.precisions, *(x for row in memory.rows for x in row[:-1])]

    eps = jnp.finfo(radians.dtype).eps
    settled = (new.intervals >= len(new.rows)) & (old.since + new.since == 0)
    settled &= (radians == 0) | ((radians > 2**15 * eps) & (radians < 2))
    for a, b in zip(triangle(old), triangle(new), strict=True):
        settled &= abs(a - b) <= 4 * eps * abs(b)
    return settled


def _with_mean(memory: Memory, mean: list[Array]) -> Memory:
    rows = [[0] * i + [1, *row[:-1]] for i, row in enumerate(memory.rows)]
    sides = zip(memory.rows, apply(rows, mean), strict=True)
    return memory._replace(rows=[[*row[:-1], x] for row, x in sides])


def _settling(keep: Keep, rate: Array, start: tuple, readings: tuple) -> tuple:
    """The last state and the outputs, as from a scan."""
    count = len(readings[0])

    def read(k: Array) -> tuple:
        return jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, k, 0, False), readings
        )

    def written(outputs: Any, k: Array, state: tuple, report: Report) -> Any:
        def put(whole: Array, x: Array) -> Array:
            return lax.dynamic_update_index_in_dim(whole, x, k, 0)

        return jax.tree.map(put, outputs, keep(state[0], report))

    def stretch(carry: tuple) -> tuple:
        """One full step, and then any number of steady ones."""
        first, before, outputs = carry
        like = read(first)
        state, report = full_step(rate, before, like)
        report = report._replace(backward=None)
        settled = _has_settled(before[1], state[1], rate * like[3])
        # Padding has neither weight nor duration, and changes nothing.
        settled &= (like[2] > 0) == (like[3] > 0)

        def repeats(carry: tuple) -> Array:
            *_, weight, dt = read(carry[0])
            return settled & (carry[0] < count) & (weight == like[2]) & (dt == like[3])

        def steady(carry: tuple) -> tuple:
            k, state, report, outputs = carry
            state, report = _steady_step(rate, state, report, read(k))
            return k + 1, state, report, written(outputs, k, state, report)

        carry = first + 1, state, report, written(outputs, first, state, report)
        k, (centre, memory), report, outputs = loops.while_loop(repeats, steady, carry)
        fresh = _with_mean(memory, report.filtered.mean)
        memory = jax.tree.map(partial(jnp.where, k > first + 1), fresh, memory)
        return k, (centre, memory), outputs

    full_step, zero = jax.jit(_full_step, inline=True), jnp.int32(0)
    shapes = jax.eval_shape(
        lambda: keep(start[0], full_step(rate, start, read(zero))[1])
    )
    blank = jax.tree.map(lambda x: jnp.zeros(count, x.dtype), shapes)
    return loops.while_loop(lambda x: x[0] < count, stretch, (zero, start, blank))[1:]


def _quickly(keep: Keep, rate: Array, start: tuple, readings: tuple) -> Any:
    def segment(state: tuple, inputs: tuple) -> tuple:
        return _settling(keep, rate, state, inputs[0])

    return in_segments(segment, start, readings)[1]


def _scan(keep: Keep, rate: Array, start: tuple, readings: tuple) -> Any:
    def body(state: tuple, reading: tuple) -> tuple[tuple, Any]:
        state, report = _full_step(rate, state, reading)
        return state, keep(state[0], report)

    return long_scan(body, start, readings)[1]


def _in_blocks(keep: Keep, rate: Array, start: tuple, readings: tuple) -> Any:
    return jax.vmap(keep)(*reports_in_blocks(rate, start[1], readings))


@partial(keeping_rules, static=3)
def run(size: int, keep: Keep, lagged: bool, rate: Array, readings: tuple) -> Any:
    """What `keep` takes of each of a series of `(y, change, weight, dt)`.

    A `change` that is not None has more digits than the differences of `y`. Only if
    `lagged` do the reports hold the way back to the sample before.
    """
    start = jnp.zeros((), readings[0].dtype), Memory.empty(size, readings[0])
    general, quick = (partial(scalar_loop, partial(x, keep)) for x in (_scan, _quickly))

    def on_cpu(*args: Any) -> Any:
        if lagged or len(readings[0]) < _LONG:
            return general(*args)
        return shortcut(None, quick, general, args)

    parallel = partial(_in_blocks, keep)
    return by_platform(len(readings[0]), on_cpu, parallel, rate, start, readings)
