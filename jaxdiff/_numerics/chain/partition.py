"""The factorisation of a chain in few dependent steps: partitioned QR.

References:
    Wright (1992), doi:10.1137/0913044.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import loops
from ..prefix import BLOCK, prefixes
from ..recurrence import decaying_sums, shift
from ..small import Vector, is_known, unit
from ..xla import scalar_barrier
from .factor import (
    Equation,
    Information,
    absorb,
    precision_of,
    rotate,
    sweep,
    update_and_predict,
)

# From what is known, with a right side for each state at the block's start and then the
# data: what is known after one more sample, and the equations left over.
Advance = Callable[[Information, Any], tuple[Information, list[Equation]]]


class Stage(NamedTuple):
    """One sample, and the step after it.

    Attributes:
        data: The real numbers on the right side of the sample's equation.
        steps: The step's equations, in the states before and after.
        priors: Further equations in the sample's states.
    """

    weight: Array
    moves: Array
    data: Vector
    steps: list[Equation]
    priors: list[Equation]


class Element(NamedTuple):
    """A unit triangle in the states at a block's end and at its start, and the data."""

    precisions: Float[Array, " 2n"]
    rows: Float[Array, "2n 2n+data"]


def _condense(
    advance: Advance, size: int, count: int, first: Array, inputs: Any
) -> Element:
    """Eliminate a block's inner states. The `first` block depends on no start."""
    zero = jnp.zeros((), jax.tree.leaves(inputs)[0].dtype)
    barrier, width = scalar_barrier(zero), size + count

    def step(state: tuple, now: Any) -> tuple[tuple, None]:
        (carry, left), start = advance(state[0], now), state[1]
        pivots = [Equation(p, unit(i, i + 1) + x) for i, (p, x) in enumerate(start)]
        # What is left of the sample is an equation in the block's start alone.
        for precision, row in left:
            sweep(pivots, Equation(precision, row[-width:]), 0, barrier)
        start = [(p, row[i + 1 :]) for i, (p, row) in enumerate(pivots)]
        return jax.tree.map(
            lambda x: x + zero if is_known(x) else x, (carry, start)
        ), None

    # At first the states equal the block's start, exactly.
    tied = jnp.where(first, zero, 1)
    carry = Information(
        [precision_of(zero, tied)] * size,
        [[zero] * (size - 1 - i) for i in range(size)],
        [[-tied * x for x in unit(i, width)] for i in range(size)],
        jnp.ones((), bool),
    )
    start = [(zero, [zero] * (width - 1 - i)) for i in range(size)]
    end, start = loops.scan(step, (carry, start), inputs)[0]
    rows = [unit(i, i + 1) + end.upper[i] + end.rhs[i] for i in range(size)]
    rows += [unit(i, i + 1) + row for i, (_, row) in enumerate(start, size)]
    precisions = end.precisions + [p for p, _ in start]
    return Element(jnp.stack(precisions), jnp.array(rows, zero.dtype))


def without_residue(rest: Any, row: Array) -> Array:
    """What a rotation left of `row`, with zero where that is only its rounding.

    A replicate cannot raise the rank, though such a residue would. Two ways to group
    the samples would then disagree on the replicate's squared residual.
    """
    cancelled = abs(rest) < 32 * jnp.finfo(row.dtype).eps * abs(row)
    return rest - lax.stop_gradient(jnp.where(cancelled, rest, 0))


def _join(first: Element, second: Element) -> Element:
    """Eliminate the states between two blocks. The columns are those, end and start."""
    size = len(first.precisions) // 2

    rows = _gap(_gap(first.rows, size, size, 1), size, size, 0)
    rows = rows.at[size : 2 * size, size : 2 * size].set(
        jnp.eye(size, dtype=rows.dtype)
    )
    end, start, data = jnp.split(second.rows, [size, 2 * size], 1)
    others = jnp.hstack([start, end, 0 * start, data])

    def take_in(pivots: Element, other: Element) -> tuple[Element, None]:
        (precision, row), new = other, []
        for j, (own, pivot) in enumerate(zip(*pivots, strict=True)):
            pair = Equation(own, [1, pivot]), Equation(precision, [row[j], row])
            (own, (_, pivot)), (precision, (_, rest)) = rotate(*pair, 0, lambda x: x)
            row = without_residue(rest, row)
            new.append((own, pivot.at[j].set(1)))
        return Element(*map(jnp.stack, zip(*new, strict=True))), None

    pivots = Element(_gap(first.precisions, size, size, 0), rows)
    # The equations in the shared states alone go first, as they are the earlier ones.
    pivots = loops.scan(
        take_in, pivots, Element(second.precisions, others), reverse=True
    )[0]
    return Element(pivots.precisions[size:], pivots.rows[size:, size:])


def _gap(x: Array, at: int, count: int, axis: int) -> Array:
    """The row with so many zeros inserted."""
    before, after = jnp.split(x, [at], axis)
    zeros = jnp.zeros_like(lax.slice_in_dim(x, 0, count, axis=axis))
    return jnp.concatenate([before, zeros, after], axis)


def joined(elements: Element) -> Element:
    """For each of a stack of elements, that of it and all before it."""
    dtype, (_, count, width) = elements.rows.dtype, elements.rows.shape
    ends, eye = (
        jnp.arange(count) < count // 2,
        partial(jnp.eye, count, width, dtype=dtype),
    )
    identity = Element(
        precision_of(jnp.zeros(count, dtype), ends.astype(dtype)),
        eye() - ends[:, None] * eye(count // 2),
    )
    return prefixes(_join, elements, identity)


def block_starts(advance: Advance, size: int, count: int, blocks: Any) -> Information:
    """For each block, what the earlier ones say of its first states.

    Each block is condensed into equations between the states at its two ends, and an
    associative scan joins those. All of it is the rotations of `factor`, so it is as
    safe in float32.

    Args:
        advance: Takes one sample.
        size: The number of states.
        count: The number of right sides.
        blocks: Arrays with a row for each block, the first being of floats.
    """
    leading = jax.tree.leaves(blocks)[0]
    first = jnp.arange(len(leading)) == 0
    elements = jax.vmap(partial(_condense, advance, size, count))(first, blocks)

    precisions, rows = jax.tree.map(shift, joined(elements))
    return Information(
        list(precisions[:, :size].T),
        [list(rows[:, i, i + 1 : size].T) for i in range(size)],
        [list(rows[:, i, 2 * size :].T) for i in range(size)],
        jnp.ones_like(first),
    )


def within_rank(starts: Information, rank: Array) -> Information:
    """Samples at `rank` distinct times fix as many states. The rest is rounding."""

    def known(i: int, row: Any) -> Any:
        return jax.tree.map(lambda x: jnp.where(i < rank, x, 0), row)

    parts = ([known(*x) for x in enumerate(part)] for part in starts[:3])
    return Information._make([*parts, starts.moved])


def _take(stage: Stage, carry: Information) -> tuple[Information, list[Equation]]:
    barrier, size = scalar_barrier(stage.weight), len(carry.precisions)
    right = [*carry.rhs, [0] * size + stage.data]
    steps = [Equation(p, row + [0] * len(right[0])) for p, row in stage.steps]
    carry, right, left = absorb(barrier, carry, right, stage.priors)
    carry, sample, _ = update_and_predict(
        barrier, carry, stage.weight, stage.moves, steps, right, not stage.priors
    )
    return carry, [*left, sample]


def in_blocks(
    scan: Callable[[Information, Any], tuple[Information, Any]],
    describe: Callable[[Any], Stage],
    size: int,
    inputs: tuple,
) -> tuple[Information, Any]:
    """What `scan` gives from a diffuse start, with all blocks of samples side by side.

    Args:
        scan: The sequential sweep. The `rhs` of its start has the columns of the data.
        describe: Takes one sample's inputs.
        size: The number of states.
        inputs: Arrays with an entry for each sample, the first being the weights.
    """
    # The padding is missing samples before the first, which change nothing.
    padding = -len(inputs[0]) % BLOCK
    others = jax.tree.map(lambda x: jnp.pad(x, (padding, 0), "edge"), inputs[1:])
    inputs = jnp.pad(inputs[0], (padding, 0)), *others
    blocks = jax.tree.map(lambda x: x.reshape(-1, BLOCK), inputs)
    weights, moves, data, _, priors = jax.vmap(describe)(inputs)
    starts = block_starts(
        lambda carry, now: _take(describe(now), carry), size, len(data), blocks
    )

    dtype = inputs[0].dtype
    unseen, steps = (weights == 0).astype(dtype), moves.astype(dtype)
    seen = jnp.cumsum(weights > 0)
    moved = (shift(decaying_sums(unseen, steps)) > 0) | (shift(seen) == 0)
    if not priors:
        starts = within_rank(starts, shift(jnp.cumsum(moved & (weights > 0)))[::BLOCK])
    starts = starts._replace(moved=moved[::BLOCK])
    last, outputs = jax.vmap(scan)(starts, blocks)
    outputs = jax.tree.map(lambda x: x.ravel()[padding:], outputs)
    return jax.tree.map(lambda x: x[-1], last), outputs
