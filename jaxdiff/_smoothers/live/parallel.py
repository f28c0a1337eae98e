"""The filter of `recursion` in few dependent steps, for accelerators.

The memory has three parts, which are found in turn. The clock is made of running sums.
The triangle is that of a chain, so `partition` finds it at the start of each block, and
from there all blocks take the usual steps side by side. The noise comes last, because
nothing else depends on it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.series import previous, since_observed
from ..._numerics import loops
from ..._numerics.chain.factor import Equation, Information, precision_of
from ..._numerics.chain.partition import block_starts, within_rank
from ..._numerics.clamp import at_most
from ..._numerics.prefix import BLOCK, prefixes
from ..._numerics.recurrence import decaying_sums, shift
from .recursion import (
    HORIZON,
    RUN,
    Memory,
    Report,
    Step,
    fading,
    is_small,
    next_step,
    rotate_in,
    share_lost,
    take_reading,
    unit_for,
    whitened_square,
)


def _blocks(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, BLOCK), tree)


def _clocks(rate: Array, observed: Array, dt: Array) -> dict[str, Array]:
    """The fields of `Memory` that `next_step` reads, at the start of each block."""
    seen = observed.astype(dt.dtype)
    elapsed = jnp.pad(since_observed(dt[1:], observed), (1, 0))
    n_observed = jnp.cumsum(seen)
    counts = observed & (shift(n_observed) > 0) & (elapsed > 0)
    intervals = jnp.minimum(jnp.cumsum(counts.astype(dt.dtype)), HORIZON)
    # Measured from the first step, the logarithms of even steps are exactly zero.
    first = lax.stop_gradient(jnp.where(dt > 0, dt, 1)[jnp.argmax(dt > 0)])
    share = counts.astype(dt.dtype) / jnp.maximum(intervals, 1)
    logs = jnp.log(jnp.where(counts, elapsed / first, 1))
    log_spacing = decaying_sums(1 - share, share * logs)
    unit = unit_for(rate, first * jnp.exp(log_spacing))
    fields = {
        "unit": jnp.where(jnp.cumsum(dt) > 0, unit, 0),
        "since": (1 - seen) * elapsed,
        "log_spacing": log_spacing + jnp.log(first / unit),
        "intervals": intervals,
        "n_observed": n_observed,
    }
    return {name: shift(x)[::BLOCK] for name, x in fields.items()}


def _steps(
    rate: Array, empty: Memory, clocks: dict, observed: Array, dt: Array
) -> Step:
    """The steps of all blocks, with a row for each."""

    def tick(memory: Memory, now: tuple) -> tuple[Memory, Step]:
        memory, step = next_step(rate, memory, *now)
        return memory._replace(n_observed=memory.n_observed + now[0]), step

    def block(clock: dict, inputs: tuple) -> tuple[Memory, Step]:
        return loops.scan(tick, empty._replace(**clock), inputs)

    ends, steps = jax.vmap(block)(clocks, _blocks((observed, dt)))
    # A block may have ended in another unit of time than the next one starts in.
    before, timed = shift(ends.unit), clocks["unit"] > 0
    ratio = jnp.where(timed, clocks["unit"], 1) / jnp.where(timed, before, 1)
    return steps._replace(
        stretch=steps.stretch.at[:, 0].multiply(ratio),
        shrink=steps.shrink.at[:, 0].divide(ratio),
    )


def _triangles(
    size: int, rank: Array, steps: Step, change: Array, weight: Array
) -> Any:
    """The `precisions` and `rows` at each block's start, of which `rank` are known."""
    parts = [change.real, change.imag] if jnp.iscomplexobj(change) else [change]

    def take(carry: Information, now: tuple) -> tuple[Information, list[Equation]]:
        weight, step, parts = now
        # The block's start is tied on by the greatest precision, which may not grow.
        most = precision_of(jnp.zeros_like(weight), jnp.ones_like(weight))
        limits = (most / step.shrink ** (2 * i) for i in range(size))
        precisions, rows, sample, _ = rotate_in(
            list(map(jnp.minimum, carry.precisions, map(lax.stop_gradient, limits))),
            [a + b for a, b in zip(carry.upper, carry.rhs, strict=True)],
            step,
            [0] * size + parts,
            Equation(weight, [0] * (size + len(parts))),
        )
        upper = [row[: size - 1 - i] for i, row in enumerate(rows)]
        sides = [row[size - 1 - i :] for i, row in enumerate(rows)]
        return Information(precisions, upper, sides, carry.moved), [sample]

    starts = block_starts(take, size, len(parts), (weight, steps, parts))
    precisions, upper, rhs, _ = within_rank(starts, rank)
    sides = [x[0] if len(x) == 1 else lax.complex(*x) for x in rhs]
    return precisions, [[*row, x] for row, x in zip(upper, sides, strict=True)]


def _capped_sums(decay: Array, x: Array) -> Array:
    """`total[n] = min(decay[n] · total[n − 1] + x[n], HORIZON)`. Such maps compose."""

    def combine(first: tuple, second: tuple) -> tuple:
        (a, b, cap), (scale, offset, limit) = first, second
        return scale * a, scale * b + offset, at_most(scale * cap + offset, limit)

    identity = tuple(jnp.full_like(x[0], k) for k in (1, 0, HORIZON))
    maps = prefixes(combine, (decay, x, jnp.full_like(x, HORIZON)), identity)
    return at_most(*maps[1:])


def _noise(size: int, square: Array, observed: Array, radians: Array) -> tuple:
    """`spare` and `squares` of each report.

    They are running sums, once it is known where the noise has fallen. That in turn
    depends on the sums, so the two are found in rounds. Each round mends at least the
    first wrong flag, and the last one changes none.
    """
    seen, count = observed.astype(square.dtype), jnp.cumsum(observed)

    def sums(fallen: Array, square: Array, radians: Array) -> tuple:
        faded = fading(fallen, radians)
        spare = _capped_sums(1 - faded, seen.at[0].add(-size))
        return spare, decaying_sums(1 - seen * share_lost(faded, shift(spare)), square)

    def mend(state: tuple) -> tuple:
        spare, squares = map(shift, sums(state[0], *fixed))
        large = observed & ~is_small(fixed[0], spare, squares)
        fallen = observed & (count - lax.cummax(jnp.where(large, count, 0)) >= RUN)
        return fallen, jnp.any(fallen != state[0])

    fixed = lax.stop_gradient((square, radians))
    start = jnp.zeros_like(observed), jnp.array(True)
    return sums(loops.while_loop(lambda x: x[1], mend, start)[0], square, radians)


def reports_in_blocks(
    rate: Array, empty: Memory, readings: tuple
) -> tuple[Array, Report]:
    """The centre and the report at each of a series of `(y, change, weight, dt)`."""
    length, size = len(readings[0]), len(empty.rows)
    padded = jax.tree.map(lambda x: jnp.pad(x, (0, -length % BLOCK)), readings)
    y, change, weight, dt = padded
    observed = weight > 0
    last = previous(observed)
    before = jnp.where(last >= 0, y[last], 0)
    centre = jnp.where(observed, y, before)
    change = jnp.where(last >= 0, centre - before if change is None else change, 0)

    clocks = _clocks(rate, observed, dt)
    steps = _steps(rate, empty, clocks, observed, dt)
    rank = clocks["intervals"] + jnp.minimum(clocks["n_observed"], 1)
    change, weight = _blocks((change, weight))
    precisions, rows = _triangles(size, rank, steps, change, weight)

    def take(memory: Memory, now: tuple) -> tuple[Memory, Report]:
        return take_reading(memory, now[0], now[1], 0, now[2])

    def block(precisions: Any, rows: Any, inputs: tuple) -> Report:
        start = empty._replace(precisions=precisions, rows=rows)
        return loops.scan(take, start, inputs)[1]

    reports = jax.vmap(block)(precisions, rows, (steps, change, weight))
    reports = jax.tree.map(jnp.ravel, reports)
    square = whitened_square(reports.precision, reports.miss)
    spare, squares = _noise(size, square, observed, rate * steps.elapsed.ravel())
    found = centre, reports._replace(spare=spare, squares=squares)
    return jax.tree.map(lambda x: x[:length], found)
