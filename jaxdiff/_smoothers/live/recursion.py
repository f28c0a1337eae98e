"""The information filter of `RTS`, one reading at a time, and its fixed-lag smoother.

Each reading takes a step and a sample into the triangle of `factor`. The process noise
of that step has the intensity Δ (2π cutoff)^(2 size), with Δ from the readings so far.

So that float32 lasts for ever, nothing in the memory grows. The value is measured from
the last reading, the unit of time follows the steps, and the means forget.

References:
    Paige and Saunders (1977), doi:10.1137/0714012.
    Rauch, Tung and Striebel (1965), doi:10.2514/3.3166.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics.averages import safe_sqrt
from ..._numerics.chain.factor import (
    Equation,
    as_factors,
    precision_of,
    step_rows,
    step_variances,
    take_sample,
    take_step,
)
from ..._numerics.clamp import at_least, at_most, clamp
from ..._numerics.small import (
    Matrix,
    Vector,
    apply,
    congruence,
    is_known,
    minus,
    times,
    unit,
)
from ..._numerics.xla import scalar_barrier

# Δ and the noise are means over about this many of the latest readings.
HORIZON = 1024
# So many innovations in a row under half the noise, which chance gives once in 5·10⁶,
# show that the noise has fallen. It is then forgotten as fast as the states are.
RUN = 16


class Memory(NamedTuple):
    """All that is kept of the readings so far.

    Attributes:
        rows: Of the triangle, right of the diagonal and with their right sides.
        unit: Of time, for the states. Zero until time has passed.
        since: The time since the last observed reading.
        log_spacing: The mean logarithm of the `intervals` between observed readings.
        n_observed: The number of states, and of the innovations in `squares`.
        squares: The sum of the squared, whitened innovations.
        run: How many small innovations came in a row, up to `RUN`.
    """

    precisions: Vector
    rows: Matrix
    unit: Array
    since: Array
    log_spacing: Array
    intervals: Array
    n_observed: Array
    squares: Array
    run: Any

    @classmethod
    def empty(cls, size: int, y: Array) -> "Memory":
        zero, none = jnp.zeros((), y.real.dtype), jnp.zeros((), y.dtype)
        rows = [[zero] * (size - 1 - i) + [none] for i in range(size)]
        return cls([zero] * size, rows, *[zero] * 7)


class Step(NamedTuple):
    """From one reading to the next. It depends on the times and gaps, not the values.

    Attributes:
        length: In the `unit` of time.
        intensity: Of the process noise, in that unit.
        stretch: The unit over the one before. `shrink` is its inverse.
        elapsed: The time since the last observed reading.
        ready: Whether the readings so far fix the states.
    """

    length: Array
    intensity: Array
    unit: Array
    stretch: Array
    shrink: Array
    elapsed: Array
    ready: Array


class Gaussian(NamedTuple):
    """Of the states, or with a `gain`, of the states before given the next."""

    mean: Vector
    covariance: Matrix
    gain: Matrix


class Report(NamedTuple):
    """What one reading brings.

    Attributes:
        miss: The reading less its forecast.
        precision: The inverse of the variance of `miss`.
        step: The time since the reading before, in the `unit` of time.
        ready: Whether the readings so far fix the states.
        spare: How many more there are than states.
        stretch: The unit of time over the one before.
        change: The centre less the one before.
    """

    filtered: Gaussian
    backward: Gaussian
    miss: Array
    precision: Array
    step: Array
    ready: Array
    spare: Array
    squares: Array
    unit: Array
    stretch: Array
    change: Array


def reframed(x: Gaussian, stretch: Array, change: Array) -> Gaussian:
    """After the unit of time is stretched, and the centre has changed."""
    mean = [x.mean[0] - change, *x.mean[1:]]
    return Gaussian(
        [m * stretch**i for i, m in enumerate(mean)],
        [
            [c * stretch**i * stretch**j for j, c in enumerate(row)]
            for i, row in enumerate(x.covariance)
        ],
        [[g * stretch**i for g in row] for i, row in enumerate(x.gain)],
    )


def both_reframed(x: Gaussian, stretch: Array, change: Array) -> Gaussian:
    """`reframed`, applied also to the next states, on which these are conditional."""
    mean = [m + row[0] * change for m, row in zip(x.mean, x.gain, strict=True)]
    gain = [[g * (1 / stretch) ** j for j, g in enumerate(row)] for row in x.gain]
    return reframed(Gaussian(mean, x.covariance, gain), stretch, change)


def _stretches(
    log_rate: Array, log_now: Array, log_spacing: Array, size: int
) -> list[Array]:
    """A factor for the unit of time, its inverse and its logarithm.

    It leads toward 1 / rate, as far as the powers of the steps stay in range. There are
    a few to choose from, which is quicker than an exponential.
    """
    shortest = jnp.minimum(log_now, log_spacing) - math.log(16)
    longest = jnp.maximum(log_now, log_spacing) + math.log(1e4)
    wanted = jnp.clip(-log_rate, shortest, longest)
    most = math.log(jnp.finfo(wanted.dtype).max) / (4 * size - 4)
    found = [jnp.full_like(wanted, x) for x in (1, 1, 0)]
    for log in 2, -2, most, -most:
        far = wanted > log if log > 0 else wanted < log
        values = math.exp(log), math.exp(-log), log
        found = [jnp.where(far, *x) for x in zip(values, found, strict=True)]
    return found


def whitened_square(precision: Array, miss: Array) -> Array:
    square = (precision * miss * miss.conj()).real
    # A sum that had overflowed could never be forgotten.
    most = float(jnp.finfo(square.dtype).max) / (2 * HORIZON)
    return jnp.where(square < most, square, most)


def is_small(square: Array, spare: Array, squares: Array) -> Array:
    """Whether an innovation is under half the noise of the `spare` ones before it."""
    return 4 * square * spare < squares


def fading(fallen: Array, radians: Array) -> Array:
    """The share of the innovations that is forgotten because the noise has `fallen`."""
    return jnp.where(fallen, clamp(radians, 1 / HORIZON, 0.25), 0)


def share_lost(faded: Array, spare: Array) -> Array:
    """That share, or else the one that keeps their number within `HORIZON`."""
    # A saved state may hold many more than that.
    excess = at_least(spare + 1 - HORIZON, 0) / at_least(spare, HORIZON)
    return jnp.where(faded > 0, faded, excess)


def with_innovation(
    memory: Memory, precision: Array, miss: Array, observed: Array, radians: Array
) -> Memory:
    """Update the noise. `radians` is the time since the last innovation, times rate."""
    square = whitened_square(precision, miss)
    spare = memory.n_observed - len(memory.rows)
    # Multiply by masks, because an unpredictable branch would slow the loop.
    seen = observed.astype(square.dtype)
    small = is_small(square, spare, memory.squares).astype(square.dtype)
    run = memory.run + seen * (small * jnp.minimum(memory.run + 1, RUN) - memory.run)
    faded = seen * fading(run == RUN, radians)
    n_observed = memory.n_observed - faded * spare + seen
    return memory._replace(
        n_observed=at_most(n_observed, HORIZON + len(memory.rows)),
        squares=(1 - seen * share_lost(faded, spare)) * memory.squares + square,
        run=run,
    )


def unit_for(rate: Array, spacing: Array) -> Array:
    """1 / rate, as far as the powers of steps of this size stay in range."""
    return lax.stop_gradient(jnp.clip(1 / rate, spacing / 16, 1e4 * spacing))


def next_step(
    rate: Array, memory: Memory, observed: Array, dt: Array
) -> tuple[Memory, Step]:
    """Let `dt` pass. `rate` is the cutoff in radians per unit of time."""
    size, log_max = len(memory.rows), math.log(jnp.finfo(dt.dtype).max)
    own_unit = jnp.where(memory.unit > 0, memory.unit, unit_for(rate, dt))
    tick = jnp.where(own_unit > 0, own_unit, 1 / rate)

    elapsed = memory.since + dt
    counts = observed & (memory.n_observed > 0) & (elapsed > 0)
    intervals = jnp.minimum(memory.intervals + counts, HORIZON)
    log_now = jnp.log(jnp.where(elapsed > 0, elapsed / tick, 1))
    log_spacing = memory.log_spacing + counts * (
        log_now - memory.log_spacing
    ) / jnp.maximum(intervals, 1)
    log_rate = jnp.log(rate * tick)
    logs = counts * log_rate, counts * log_now, counts * log_spacing
    stretch, shrink, log_stretch = _stretches(*logs, size)
    exponent = 2 * size * log_rate + jnp.where(intervals > 0, log_spacing, log_now)
    exponent += (2 * size - 1) * log_stretch
    intensity = jnp.exp(clamp(exponent, -0.5 * log_max, 0.3 * log_max))
    tick *= stretch
    # Any longer step is a fresh start already, and its variance would overflow.
    h = jnp.minimum(dt / tick, math.exp(0.9 * log_max / (2 * size - 1)))
    memory = memory._replace(
        unit=own_unit * stretch,
        since=jnp.where(observed, 0, elapsed),
        log_spacing=log_spacing - log_stretch,
        intervals=intervals,
    )
    ready = intervals + 1 >= size
    return memory, Step(h, intensity, tick, stretch, shrink, elapsed, ready)


def _equations(precisions: Vector, rows: Matrix) -> list[Equation]:
    """A triangle, with columns for the next states between its own and its sides."""
    size = len(rows)
    return [
        Equation(
            p, unit(i, i + 1) + row[: size - 1 - i] + [0] * size + row[size - 1 - i :]
        )
        for i, (p, row) in enumerate(zip(precisions, rows, strict=True))
    ]


def rotate_in(
    precisions: Vector, rows: Matrix, step: Step, change: Vector, sample: Equation
) -> tuple[Vector, Matrix, Equation, list[Equation]]:
    """Take a step and a sample into a triangle, which may have several right sides.

    `change` of the centre and the row of `sample` have an entry for each side. The
    results are the new triangle, what is left of the sample, and the equations that
    give the states before the step from those after it.
    """
    size, h, barrier = len(rows), step.length, scalar_barrier(step.length)

    def in_new_frame(i: int, row: Vector) -> Vector:
        upper, sides = row[: size - 1 - i], row[size - 1 - i :]
        upper = [u * step.shrink ** (j + 1) for j, u in enumerate(upper)]
        if i == 0:
            return upper + list(map(minus, sides, change))
        return upper + [times(x, step.stretch**i) for x in sides]

    known = _equations(
        [p * step.shrink ** (2 * i) for i, p in enumerate(precisions)],
        [in_new_frame(*x) for x in enumerate(rows)],
    )
    steps = [
        Equation(
            barrier(precision_of(variance * step.intensity, jnp.ones_like(h))),
            row + [0] * len(change),
        )
        for variance, row in zip(
            step_variances(size, h), step_rows(size, h), strict=True
        )
    ]
    pivots = take_step(known, steps, barrier)
    sample = Equation(sample.precision, unit(size, 2 * size) + sample.row)
    sample = take_sample(known, sample, size, step.elapsed > 0, barrier)
    rows = [row[size + i + 1 :] for i, (_, row) in enumerate(known)]
    return [p for p, _ in known], rows, sample, pivots


def take_reading(
    memory: Memory, step: Step, change: Array, y: Any, weight: Array
) -> tuple[Memory, Report]:
    """Update the triangle. The report has the noise from before this reading."""
    precisions, rows, sample, pivots = rotate_in(
        memory.precisions, memory.rows, step, [change], Equation(weight, [y])
    )
    h = step.length

    def solved(pivots: list[Equation]) -> Gaussian:
        factors = as_factors(pivots, sample, [], scalar_barrier(h))
        parts = [x for (x,) in factors.offset], factors.covariance, factors.gain
        return Gaussian(*jax.tree.map(lambda x: x + 0 * h if is_known(x) else x, parts))

    filtered = _equations([jnp.where(step.ready, p, 1) for p in precisions], rows)
    return memory._replace(precisions=precisions, rows=rows), Report(
        solved(filtered)._replace(gain=[]),
        solved(pivots),
        sample.row[-1],
        sample.precision,
        h,
        step.ready,
        memory.n_observed - len(rows),
        memory.squares,
        step.unit,
        step.stretch,
        change,
    )


def advance(rate: Array, memory: Memory, reading: tuple) -> tuple[Memory, Report]:
    """Take in `(change, y, weight, dt)`: move the centre, and read `y` from there."""
    change, y, weight, dt = reading
    change = jnp.where(memory.n_observed > 0, change, 0)
    memory, step = next_step(rate, memory, weight > 0, dt)
    memory, report = take_reading(memory, step, change, y, weight)
    memory = with_innovation(
        memory, report.precision, report.miss, weight > 0, rate * step.elapsed
    )
    spare = memory.n_observed - len(memory.rows)
    return memory, report._replace(spare=spare, squares=memory.squares)


def step_back(later: Gaussian, backward: Gaussian) -> Gaussian:
    """The Rauch-Tung-Striebel step."""
    inherited = (
        apply(backward.gain, later.mean),
        congruence(backward.gain, later.covariance),
    )
    mean, covariance = jax.tree.map(jnp.add, inherited, backward[:2])
    return Gaussian(mean, covariance, [])


def curves(
    state: Gaussian, report: Report, deriv: int, noise: Any = None
) -> tuple[Array, Array, Array]:
    """The value, derivative and its deviation, by default for the noise in `report`."""
    factor, known = (1 / report.unit) ** deriv, noise is not None
    if noise is None:
        noise = safe_sqrt(report.squares / jnp.maximum(report.spare, 1))
    std = safe_sqrt(state.covariance[deriv][deriv]) * noise * factor
    std = std if known else jnp.where(report.spare > 0, std, jnp.inf)
    return state.mean[0], state.mean[deriv] * factor, std
