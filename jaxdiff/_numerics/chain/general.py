"""The chain of `factor`, for any equations between consecutive states.

The unknowns x[n] solve the least-squares problem

    minimise  Σₙ Σᵢ precisions[n, i] · (rows[n, i] · (x[n], x[n + 1]) − targets[n, i])².

The factorisation is again Paige and Saunders's, by Gentleman's rotations. `factor`
writes each rotation out for the zeros of one model, which runs fastest. Here a loop
takes them in turn, so that one rotation is compiled whatever the model.

References:
    Paige and Saunders (1977), doi:10.1137/0714012.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .. import loops
from ..conventions import conventional
from ..platforms import by_platform
from ..recurrence import packed_recurrence, shift
from ..small import product
from ..tangents import keeping_rules, sparse_jvp
from ..xla import scalar_loop
from .factor import Equation, divide, rotate
from .partition import Element, joined, without_residue


class Equations(NamedTuple):
    """For each sample, equations in its `k` states, or in those and the next sample's.

    Row i involves no state before the i-th, but it may always involve the last two.
    Those of the last sample may not involve the next.
    """

    precisions: Float[Array, "n m"]
    rows: Float[Array, "n m columns"]
    targets: Float[Array, "n m"]


class Solution(NamedTuple):
    """The posterior, and the chain x[n] = gain x[n + 1] + offset + noise that it is.

    Attributes:
        own: The covariance of that noise.
        squares: Each sample's part in the objective at its minimum.
        precisions: With `triangle`, what a sample and the earlier ones say of the next
            states.
        triangle: Rows that are unit upper triangular, each followed by its target.
    """

    mean: Float[Array, "n k"]
    covariance: Float[Array, "n k k"]
    gain: Float[Array, "n k k"]
    own: Float[Array, "n k k"]
    squares: Float[Array, " n"]
    precisions: Float[Array, "n k"]
    triangle: Float[Array, "n k k+1"]


def _triangularise(
    rotations: Array, pivots: tuple, others: tuple, grouped: bool = False
) -> tuple[tuple, Array]:
    """Rotate equations into a triangle. The squares that are left over come second.

    Each of the two has precisions, and rows that end in their targets. A rotation names
    an equation and a column. The pivots' leading ones are implied.
    """
    take = partial(lax.dynamic_index_in_dim, keepdims=False)
    put = partial(lax.dynamic_update_index_in_dim, axis=0)

    def advance(state: tuple, where: Array) -> tuple[tuple, None]:
        i, j = where
        own, other = [take(x, j) for x in state[0]], [take(x, i) for x in state[1]]
        pair = (
            Equation(own[0], [1, own[1]]),
            Equation(other[0], [take(other[1], j), other[1]]),
        )
        later = lax.iota(j.dtype, len(own[1])) > j
        pivot, rest = rotate(*pair, 0, lambda x: x)
        if grouped:
            rest.row[1] = without_residue(rest.row[1], other[1])
        new = zip(state, (pivot, rest), (j, i), strict=True)
        return tuple(
            (put(precisions, p, k), put(rows, jnp.where(later, row[1], 0), k))
            for (precisions, rows), (p, row), k in new
        ), None

    pivots, (precisions, rows) = loops.scan(advance, (pivots, others), rotations)[0]
    return pivots, reduce(jnp.add, precisions * rows[:, -1] * rows[:, -1])


def _diffuse(rows: Array) -> tuple[Array, Array]:
    """Pivots that know nothing."""
    n, _, width = rows.shape
    return jnp.zeros((n, width - 1), rows.dtype), jnp.zeros(
        (n, width - 1, width), rows.dtype
    )


def _moved_on(precisions: Array, rows: Array) -> tuple[Array, Array]:
    """The pivots of the later states, as the earlier ones of the next sample."""
    size = len(precisions) // 2
    rows = jnp.hstack(
        [rows[size:, size:-1], 0 * rows[size:, size:-1], rows[size:, -1:]]
    )
    return jnp.pad(precisions[size:], (0, size)), jnp.pad(rows, ((0, size), (0, 0)))


def _scan(rotations: Array, equations: tuple) -> tuple:
    def advance(known: tuple, now: tuple) -> tuple:
        pivots, squares = _triangularise(rotations, known, now)
        return _moved_on(*pivots), (pivots, squares)

    return loops.scan(advance, tuple(x[0] for x in _diffuse(equations[1])), equations)[
        1
    ]


def _as_element(precisions: Array, rows: Array) -> Element:
    return Element(precisions, rows + np.eye(*rows.shape[1:], dtype=rows.dtype)[None])


@keeping_rules
def _at_once(rotations: Array, equations: tuple) -> tuple:
    """What the earlier samples say of each comes from an associative scan."""
    precisions, rows = equations
    each = jax.vmap(partial(_triangularise, grouped=True), (None, 0, 0))
    count, size = rows.shape[1], rows.shape[2] // 2
    every: Any = np.indices((count, 2 * size), np.uint32).reshape(2, -1).T
    # An element has the later states first. The first one says nothing.
    turned = rows.at[..., :-1].set(jnp.roll(rows[..., :-1], size, 2))
    elements = each(every, _diffuse(rows), (shift(precisions), shift(turned)))[0]
    precisions, rows = joined(_as_element(*elements))
    column = np.arange(2 * size + 1)
    kept = ((column > column[:-1, None]) & (column < size)) | (column == 2 * size)
    known = (
        jnp.where(column[None, :-1] < size, precisions, 0),
        jnp.where(kept[None], rows, 0),
    )
    return each(rotations, known, equations)


_in_turn = keeping_rules(partial(scalar_loop, _scan))


def _factorise(parts: tuple[Equations, ...], size: int) -> tuple[Element, Array]:
    spans = [
        range(min(i, size - 2), x.rows.shape[2])
        for x in parts
        for i in range(x.rows.shape[1])
    ]
    # Neighbours in this order seldom depend on each other, so a CPU overlaps them.
    rotations = sorted(((i, j) for i, span in enumerate(spans) for j in span), key=sum)
    rows = [
        jnp.dstack([jnp.pad(x, ((0, 0), (0, 0), (0, 2 * size - x.shape[2]))), targets])
        for _, x, targets in parts
    ]
    equations = jnp.hstack([x.precisions for x in parts]), jnp.hstack(rows)
    problem = jnp.asarray(rotations, jnp.uint32), equations
    pivots, squares = by_platform(len(rows[0]), _in_turn, _at_once, *problem)
    return _as_element(*pivots), squares


def _apply(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[..., None])[..., 0]


def _carried_back(gain: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
    return _apply(gain, later[0]), product(product(gain, later[1]), gain.mT)


@jax.jit
def _solve(*parts: Equations) -> Solution:
    """Equations in a sample's own states go first, and those of the step last."""
    size = parts[-1].rows.shape[2] // 2
    (precisions, rows), squares = _factorise(parts, size)

    identity = jnp.broadcast_to(
        jnp.eye(size, dtype=rows.dtype), rows[:, :size, :size].shape
    )
    solved = jnp.concatenate([rows[:, :size, size:], identity], 2)
    for j in range(size - 1, 0, -1):
        above = rows[:, :size, j] - identity[:, j]
        solved = solved - above[..., None] * solved[:, None, j]
    gain, offset, inverse = -solved[..., :size], solved[..., size], solved[..., -size:]
    variances = divide(jnp.ones_like(offset), precisions[:, :size])
    own = product(inverse * variances[:, None], inverse.mT)
    mean, covariance = packed_recurrence(
        _carried_back, gain, (offset, own), True, large=True
    )
    ahead = precisions[:, size:], rows[:, size:, size:]
    return Solution(mean, covariance, gain, own, squares, *ahead)


def response(solution: Solution, force: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """The whole posterior covariance times `force`. See `smooth.py`."""
    total = packed_recurrence(_apply, shift(solution.gain.mT), force, False)
    return packed_recurrence(_apply, solution.gain, _apply(solution.own, total), True)


solve: Any = keeping_rules(_solve)


def _given(own: Equations, steps: Equations, y: Array) -> Solution:
    return solve(own._replace(targets=own.targets.at[:, 0].set(y)), steps)


@jax.custom_jvp
def posterior(own: Equations, steps: Equations, y: Array) -> tuple[Array, ...]:
    """The first four parts of `Solution`. `y` is each sample's first target.

    The derivative in `y` reuses the factorisation, so a gradient is an adjoint solve.
    """
    return _given(own, steps, y)[:4]


@partial(posterior.defjvp, symbolic_zeros=True)
@conventional
def _posterior_jvp(primals: tuple, tangents: tuple) -> tuple:
    if any(type(x) is not SymbolicZero for x in (*tangents[0], *tangents[1])):
        return sparse_jvp(lambda *x: _given(*x)[:4], primals, tangents)
    solution, force = _given(*primals), primals[0].precisions[:, 0] * tangents[2]
    force = force[:, None] * primals[0].rows[:, 0]
    return solution[:4], (
        response(solution, force),
        *[jnp.zeros_like(solution.own)] * 3,
    )
