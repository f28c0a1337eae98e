"""Choosing the kernel's lengths, the ratio of signal to noise, and the outliers.

Each round picks inducing points for the present lengths, weighs the samples by how well
the others predict them, and descends on the deviance.

References:
    Burt, Rasmussen and van der Wilk (2020), arXiv:2008.00323, for picking them again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics import loops
from ..._numerics.averages import median, sorted_rows
from ..._numerics.bfgs import bounded_bfgs
from ..adaptive.irls import outlier_weights
from ..fields.fit import most_log_ratio
from .process import (
    Points,
    Process,
    by_chunks,
    deviance,
    farthest_points,
    fit,
    residuals_of,
)

_ROUNDS, _STEPS, _TOLERANCE = 6, 40, 0.02
# The settings are chosen on at most so many samples for each inducing point.
_SEARCHED = 24
# The lengths that are tried first, in deviations of the coordinates.
_STARTS = 1.0, 0.5, 0.25, 0.1, 0.03, 0.008, 2.5
# A weak prior, with this deviation in their logarithms, keeps them from running off.
_VAGUENESS = 2.5


class Choice(NamedTuple):
    """`point` holds the logarithms of the lengths, and then of the ratio."""

    point: Float[Array, " dim+1"]
    trust: Float[Array, " n"]


def _neighbours(points: Points, lengths: Array) -> Int[Array, "4 n"]:
    """The nearest points, of those that are near on the space-filling curve."""
    x, index = points.x / lengths, jnp.arange(len(points.z))

    def consider(best: tuple, offset: Array) -> tuple:
        other = jnp.clip(index + offset, 0, points.count - 1)
        distance = jnp.sum((x[other] - x) ** 2, 1)
        new, rows = (jnp.where(other == index + offset, distance, jnp.inf), other), []
        for row in zip(*best, strict=True):
            nearer = new[0] < row[0]
            rows.append(_where(nearer, new, row))
            new = _where(nearer, row, new)
        return tuple(map(jnp.stack, zip(*rows, strict=True))), None

    start = jnp.full((4, len(x)), jnp.inf, x.dtype), jnp.stack([index] * 4)
    return loops.scan(consider, start, jnp.asarray(np.r_[-24:0, 1:25], index.dtype))[0][
        1
    ]


def _trust_in(points: Points, scores: Array, old: Array, lengths: Array) -> Array:
    """From squared errors of prediction, each over its variance but for the noise's.

    An outlier stands out from its neighbours too, unlike the misfit of a front.
    """
    observed, neighbours = points.weights > 0, _neighbours(points, lengths)
    # Exact samples have errors of all sizes, and none of those is an outlier.
    size = median(points.weights * points.z**2, observed)
    usual = (
        median(scores, observed) / 0.455 + 1e-5 * size + jnp.finfo(size.dtype).eps ** 2
    )
    each = sorted_rows(list((old * scores)[neighbours]))
    near = jnp.maximum(each[1], jnp.minimum(each[2] / 2, 15 * usual))
    scores /= jnp.maximum(1.5 * usual, near)
    weights = outlier_weights(scores)[1]
    return jnp.where((weights > 0.5) | ~observed, 1, weights / (1 + scores))


def _reweighted(points: Points, process: Process, trust: Array) -> Array:
    def each(x: Array, z: Array) -> tuple:
        return None, (z - process.mean(x), *process.variances(x))

    residuals, variance, left = by_chunks(each, None, points[:2], points.count)[1]
    free = jnp.maximum(1 - points.weights * trust * variance, 1e-3)
    spread = 1 + points.weights * (variance / free + left)
    return _trust_in(
        points,
        points.weights * (residuals / free) ** 2 / spread,
        trust,
        process.basis.lengths,
    )


def _where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


def _starts(point: Array) -> Array:
    return jnp.log(
        jnp.array([[x] * (len(point) - 1) + [20] for x in _STARTS], point.dtype)
    )


def _descend(
    evaluate: Callable, point: Array, curvature: Array, surveys: Array, steps: Array
) -> tuple[Any, Process]:
    """BFGS from `point`, or from the best of so many starts: its state and best fit.

    Starts and steps share one loop, so that the fit is compiled once.
    """
    dtype, dim, starts = point.dtype, len(point) - 1, _starts(point)
    low = np.array([math.log(1e-4)] * dim + [-6], dtype)
    high = np.array([math.log(1e2)] * dim + [min(most_log_ratio(dtype), 24)], dtype)
    stepper = bounded_bfgs()

    def step(state: tuple) -> tuple:
        count, (point, optimizer, _), values, best = state
        process, value, grad = evaluate(point)
        sound = jnp.isfinite(value) & jnp.all(jnp.isfinite(grad))
        value = jnp.where(sound, value, jnp.inf)
        blocked = ((point <= low) & (grad > 0)) | ((point >= high) & (grad < 0))
        grad = jnp.where(sound & ~blocked, grad, 0)
        change, advanced = stepper.update(grad, optimizer, point, value=value)
        later = jnp.clip(point + change, low, high)
        done = (jnp.max(abs(later - advanced.point)) < _TOLERANCE) | (count >= steps)

        values = values.at[count].set(value, mode="drop")
        start = starts[jnp.where(count + 1 < surveys, count + 1, jnp.argmin(values))]
        following = _where(
            count < surveys, (start, optimizer, False), (later, advanced, done)
        )
        return (
            count + 1,
            following,
            values,
            _where(value <= advanced.value, process, best),
        )

    optimizer = stepper.init(point)._replace(inverse_hessian=curvature)
    shapes = jax.eval_shape(evaluate, point)[0]
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    state = 0, (point, optimizer, jnp.asarray(False)), jnp.inf + starts[:, 0], blank
    state = loops.while_loop(lambda x: ~x[1][2], step, state)
    return state[1][1], state[3]


def _choose(points: Points, known: Array, start: Array, most: int) -> Choice:
    cold = jnp.isnan(start[0])

    def one_round(state: tuple) -> tuple:
        rounds, (point, trust), curvature, _ = state
        inducing, weighted = (
            farthest_points(points, point, most),
            points.trusting(trust),
        )

        @jax.jit
        def evaluate(point: Array) -> tuple:
            process = fit(weighted, inducing, point)
            value, grad = deviance(weighted, process, known)
            logs = point.at[-1].set(0) / _VAGUENESS
            return process, value + logs @ logs, grad + 2 * logs / _VAGUENESS

        # A first round only finds the gross outliers, which would rule the likelihood.
        surveys = jnp.where(cold & (rounds == 1), len(_STARTS), 0)
        steps = jnp.where(rounds == 0, 0, _STEPS)
        last, process = _descend(evaluate, point, curvature, surveys, steps)
        found = Choice(last.point, _reweighted(points, process, trust))
        moved = jnp.ptp((found.point - point)[:-1]) > 0.3
        moved |= jnp.any(abs(found.trust - trust) > 0.5) | (rounds == 0)
        return rounds + 1, found, last.inverse_hessian, moved

    trust = jnp.where(abs(points.z) > 100, 1 / jnp.maximum(abs(points.z), 1) ** 3, 1)
    first = Choice(jnp.where(cold, _starts(start)[1], start), trust)
    state = 0, first, bounded_bfgs().init(start).inverse_hessian, jnp.asarray(True)
    return loops.while_loop(lambda x: x[3] & (x[0] < _ROUNDS), one_round, state)[1]


def choose(points: Points, known: Array, start: Array, most: int) -> Choice:
    """`known` is the noise's variance or zero. `start` is a `point`, or NaN."""
    size, count = _SEARCHED * most, points.count
    if len(points.z) <= size:
        return _choose(points, known, start, most)
    stride = jnp.maximum(count.astype(known.dtype) / size, 1)
    some = (jnp.arange(size, dtype=known.dtype) * stride).astype(jnp.int32)
    few = Points(
        points.x[some], points.z[some], points.weights[some], jnp.minimum(count, size)
    )
    point, trust = _choose(few, known, start, most)
    process = fit(few.trusting(trust), farthest_points(few, point, most), point)
    scores = points.weights * residuals_of(points, process) ** 2
    others = _trust_in(points, scores, jnp.ones_like(scores), process.basis.lengths)
    return Choice(point, others.at[some].set(trust))
