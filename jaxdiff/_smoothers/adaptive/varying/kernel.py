"""The chain of `factor`, with varying intensity, a resonance, and AR(1) samples.

The number of states in use may be traced, so that one compiled loop serves every order.
The spare states are independent noise, which changes no result.

References:
    Paige and Saunders (1977), doi:10.1137/0714012.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...._numerics.chain.factor import (
    Barrier,
    Equation,
    Factors,
    Information,
    as_factors,
    divide,
    precision_of,
    rotate,
    step_rows,
    step_variances,
    sweep,
)
from ...._numerics.chain.partition import block_starts
from ...._numerics.chain.posterior import Request, run_back
from ...._numerics.clamp import clamp
from ...._numerics.platforms import by_platform
from ...._numerics.prefix import BLOCK
from ...._numerics.recurrence import shift
from ...._numerics.small import (
    Matrix,
    Vector,
    apply,
    dot,
    equals,
    is_known,
    transpose,
    unit,
    unpack,
)
from ...._numerics.tangents import keeping_rules
from ...._numerics.xla import scalar_barrier, scalar_loop

STATES = 4


class Walk(NamedTuple):
    """`x⁽ˢⁱᶻᵉ⁾ + rate²·x⁽ˢⁱᶻᵉ⁻²⁾` is white noise, of this intensity in each step."""

    size: Any
    rate: Float[Array, ""]
    steps: Float[Array, " n-1"]
    intensity: Float[Array, " n-1"]


class Readings(NamedTuple):
    """`target = x − regression·(x at lag before the previous sample) + noise`."""

    target: Float[Array, " n"]
    precision: Float[Array, " n"]
    regression: Float[Array, " n"]
    lag: Float[Array, " n"]


class Solved(NamedTuple):
    """The posterior, and what it says of each step's intensity.

    Attributes:
        energy: The noise that the step is fitted with, squared, over its variance.
        edf: What the energy would be on average, if the intensity were right.
    """

    mean: Vector
    variance: Vector
    residual: Float[Array, ""]
    energy: Float[Array, " n-1"]
    edf: Float[Array, " n-1"]


def _tables() -> tuple[np.ndarray, np.ndarray]:
    """By the number of states, the rows and variances of a step of length one."""
    rows, variances = (
        np.tile(np.eye(STATES), (STATES + 1, 1, 1)),
        np.ones((STATES + 1, STATES)),
    )
    one: Any = 1.0
    for size in range(1, STATES + 1):
        rows[size, :size, :size] = np.array(step_rows(size, one))[:, :size]
        variances[size, :size] = step_variances(size, one)
    return rows, variances


def _step_equations(walk: Walk) -> tuple[Vector, Matrix]:
    """Precisions, and the terms in the states before the step. See `step_rows`."""
    h, size = jnp.pad(walk.steps, (0, 1)), walk.size
    table, scales = (jnp.asarray(x, h.dtype)[size] for x in _tables())
    # The trapezoid rule is exact for a sine once half a step is `tan(angle)/rate`. A
    # step that is too long for that feels a weaker resonance.
    angle = jnp.minimum(walk.rate * h / 2, 0.8)
    warp = 1 + angle**2 / 3 + 2 * angle**4 / 15 + 17 * angle**6 / 315
    resonant_term = 2 * angle**2 * warp / jnp.where(h > 0, h, 1)
    rows: Matrix = []
    precisions: Vector = []
    variance = h * jnp.pad(walk.intensity, (0, 1))
    follows = jnp.pad(jnp.ones_like(walk.steps), (0, 1))
    for i in reversed(range(STATES)):
        row: Vector = unit(i, i + 1)
        row += [table[i, k] * h ** (k - i) for k in range(i + 1, STATES)]
        if i + 1 < STATES:
            row[i + 1] *= jnp.where(i == size - 2, warp, 1)
        if i > 1:
            row[i - 1] = jnp.where(i == size - 1, -resonant_term, 0)
        variance = jnp.where(i < size - 1, variance * h * h, variance)
        precision = precision_of(scales[i] * variance, follows)
        precision = jnp.minimum(precision, float(jnp.finfo(h.dtype).max) ** 0.85)
        rows.insert(0, row)
        precisions.insert(0, jnp.where(i < size, precision, 1))
    return precisions, rows


def _mirrored(row: Vector, i: int, used: Any) -> Vector:
    """A step's terms in the states after it."""
    return [
        0 if equals(x, 0) else (used if (k - i) % 2 else -used) * x
        for k, x in enumerate(row)
    ]


def _as_pivot(equation: Equation, column: int, barrier: Barrier) -> Equation:
    """Scaled so that this entry is one. Those before it must be zero."""
    precision, row = equation
    lead = row[column]
    inverse = barrier(divide(jnp.ones_like(lead), jnp.where(lead == 0, 1, lead)))
    rest = [0 if equals(x, 0) else barrier(x * inverse) for x in row[column + 1 :]]
    return Equation(barrier(precision * lead * lead), unit(column, column + 1) + rest)


def _eliminate(
    barrier: Barrier, used: Vector, carry: Information, now: Any
) -> tuple[Information, Equation, list[Equation]]:
    """What is known of the next states, what is left of their sample, and the pivots.

    The sample's target goes in the last of the right sides.
    """
    precisions, terms, (target, weight, regression, lag) = now
    blank = [0] * len(carry.rhs[0])
    rows = [
        [0] * max(i - (i > 1), 0) + x[: i > 1] + [1] + x[i > 1 :]
        for i, x in enumerate(terms)
    ]
    pivots = [
        Equation(p, [*row, *_mirrored(row, i, used[i]), *blank])
        for i, (p, row) in enumerate(zip(precisions, rows, strict=True))
    ]
    for i in range(2, STATES):
        pivots[i - 1], rest = rotate(pivots[i - 1], pivots[i], i - 1, barrier)
        pivots[i] = _as_pivot(rest, i, barrier)

    left: list[Equation] = []
    for i in reversed(range(STATES)):
        row = [*unit(i, i + 1), *carry.upper[i], *[0] * STATES, *carry.rhs[i]]
        left.insert(0, sweep(pivots, Equation(carry.precisions[i], row), 0, barrier))
    earlier = [
        -regression,
        regression * lag,
        -regression * lag**2 / 2 * used[2],
        regression * lag**3 / 6 * used[3],
    ]
    row = [*earlier, *unit(0, STATES), *blank[1:], target]
    sample = sweep(pivots, Equation(weight, row), 0, barrier)

    known: list[Equation] = []
    for i, other in enumerate(left):
        known.append(
            _as_pivot(sweep(known, other, STATES, barrier), STATES + i, barrier)
        )
    sample = sweep(known, sample, STATES, barrier)
    carry = carry._replace(
        precisions=[x.precision for x in known],
        upper=[x.row[STATES + i + 1 : 2 * STATES] for i, x in enumerate(known)],
        rhs=[x.row[2 * STATES :] for x in known],
    )
    return carry, sample, pivots


def _scan(used: Vector, start: Information, inputs: Any) -> Factors:
    barrier, one = scalar_barrier(used[0]), jnp.ones_like(used[0])

    def step(carry: Information, now: Any) -> tuple[Information, Factors]:
        carry, sample, pivots = _eliminate(barrier, used, carry, now)
        found = carry, as_factors(pivots, sample, [], barrier)
        return jax.tree.map(lambda x: x * one if is_known(x) else x, found)

    return lax.scan(step, start, inputs)[1]


_factors = keeping_rules(partial(scalar_loop, _scan))


def _in_turn(
    used: Vector, precisions: Vector, terms: Matrix, readings: Readings
) -> Factors:
    """Each step goes with the sample after it, so the first sample is the start."""
    zero = jnp.zeros_like(used[0])
    start = Information(
        [readings.precision[0]] + [zero] * (STATES - 1),
        [[zero] * (STATES - 1 - i) for i in range(STATES)],
        [[readings.target[0]]] + [[zero]] * (STATES - 1),
        None,  # type: ignore[arg-type]
    )
    later = tuple(shift(x, reverse=True) for x in readings)
    return _factors(used, start, (precisions, terms, later))


@keeping_rules
def _in_blocks(
    used: Vector, precisions: Vector, terms: Matrix, readings: Readings
) -> Factors:
    # Steps before the first sample change nothing, as the start is diffuse.
    padding = BLOCK - len(readings.target) % BLOCK
    steps = jax.tree.map(
        lambda x: jnp.pad(x, (padding, 0), "edge"), (precisions, terms)
    )
    later = tuple(jnp.pad(x, (padding - 1, 1)) for x in readings)
    blocks = jax.tree.map(lambda x: x.reshape(-1, BLOCK), (*steps, later))

    def advance(carry: Information, now: Any) -> tuple[Information, list[Equation]]:
        carry, sample, _ = _eliminate(scalar_barrier(used[0]), used, carry, now)
        return carry, [sample]

    starts = block_starts(advance, STATES, 1, blocks)
    factors = jax.vmap(partial(_scan, used))(starts, blocks)
    return jax.tree.map(lambda x: x.ravel()[padding:], factors)


def solve_varying(walk: Walk, readings: Readings) -> Solved:
    """The posterior of the states. Nothing is assumed about the start."""
    dtype = walk.steps.dtype
    used = [jnp.asarray(i < walk.size, dtype) for i in range(STATES)]
    precisions, rows = _step_equations(walk)
    terms = [[x for x in row if not is_known(x)] for row in rows]
    problem = used, precisions, terms, readings
    factors = by_platform(len(readings.target), _in_turn, _in_blocks, *problem)
    result, covariance = run_back(Request(STATES, None, False), factors)

    # The last equation in use has the noise itself, and so loses the fewest digits.
    top = [jnp.asarray(i == walk.size - 1, dtype) for i in range(STATES)]
    before = apply(transpose(rows), top)
    after = apply(transpose([_mirrored(row, i, 1) for i, row in enumerate(rows)]), top)
    precision = dot(precisions, top) * jnp.pad(walk.steps > 0, (0, 1))
    mean, whole = jax.tree.map(partial(shift, reverse=True), (result.mean, covariance))
    noise = dot(before, result.mean) + dot(after, mean)
    carried = [
        a + b
        for a, b in zip(apply(transpose(factors.gain), before), after, strict=True)
    ]
    noise_variance = dot(carried, apply(unpack(whole), carried))
    noise_variance += dot(before, apply(unpack(factors.covariance), before))
    return Solved(
        result.mean,
        [covariance[k][k] for k in range(STATES)],
        result.residual,
        (precision * noise * noise)[:-1],
        clamp(1 - precision * noise_variance, 0, 1)[:-1] * (walk.steps > 0),
    )
