"""A banded matrix, with special rows at both ends, applied along one axis."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._numerics import loops
from .._numerics.conventions import conventional
from .._numerics.devices import target
from .._numerics.small import dot, is_known, plus, times
from .._numerics.xla import barrier
from .triplets import Triplets, added

# With more weights than this in a row, end rows are too slow to compile one by one.
WIDE = 16


class Row(NamedTuple):
    """Weights by offset from the diagonal, and their exact sum.

    Given the sum, the row can be applied to differences from its own sample, so that an
    offset in the samples costs no accuracy.
    """

    weights: dict[int, Any]
    total: Any


class Banded(NamedTuple):
    """The `first` rows, the `inner` one repeated, and the `last` rows.

    A weight is a number or a scalar array, or in `inner` one for each repeat.
    """

    first: list[Row]
    inner: Row
    last: list[Row]


def _rows(row: Row, u: Array, axis: int, start: int, stop: int) -> Array:
    def at(offset: int) -> Array:
        return lax.slice_in_dim(u, start + offset, stop + offset, axis=axis)

    return _combined(row, at, u.ndim - 1 - axis)


def _combined(row: Row, at: Callable[[int], Array], trailing: int) -> Array:
    """A row's sum, of the samples `at` each offset, with so many axes after its own."""

    def along(w: Any) -> Any:
        return w if jnp.ndim(w) == 0 else w.reshape(-1, *[1] * trailing)

    weights = {k: along(w) for k, w in row.weights.items() if k != 0}
    known = all(map(is_known, weights.values()))
    if known and all(weights.get(-k) == -w for k, w in weights.items()):
        weights = {k: w for k, w in weights.items() if k > 0}
        changes = [at(k) - at(-k) for k in weights]
    else:
        changes = [at(k) - at(0) for k in weights]
    result = plus(dot(weights.values(), changes), times(row.total, at(0)))
    return jnp.zeros_like(at(0)) if is_known(result) else result


def _tabulated(rows: list[Row], u: Array, axis: int, start: int) -> Array:
    """Consecutive rows whose weights are numbers, by `apply_table`."""
    offsets = np.zeros((max(len(row.weights) for row in rows), len(rows)), int)
    weights, own = np.zeros(offsets.shape), start + np.arange(len(rows))
    for k, row in enumerate(rows):
        offsets[: len(row.weights), k] = list(row.weights)
        weights[: len(row.weights), k] = list(row.weights.values())
    totals = np.array([row.total for row in rows], float)
    return apply_table(own, own + offsets, weights, totals, axis, u)


def apply_table(
    own: np.ndarray, columns: Any, weights: Any, totals: Any, axis: int, u: Array
) -> Array:
    """The rows `own`, whose `columns` and `weights` are shaped (width, rows)."""
    dtype, u = jnp.finfo(u.dtype).dtype, jnp.moveaxis(u, axis, -1)
    centre = u[..., own]

    def add(total: Array, now: tuple) -> tuple[Array, None]:
        return total + now[1] * (u[..., now[0]] - centre), None

    inputs = columns, jnp.asarray(weights, dtype)
    result = loops.scan(add, jnp.asarray(totals, dtype) * centre, inputs)[0]
    return jnp.moveaxis(result, -1, axis)


def apply_banded(matrix: Banded, axis: int, u: Array, factor: Any = 1) -> Array:
    """`factor * matrix @ u` along an axis, for a scalar `factor`."""
    weights = matrix.inner.weights
    known = all(map(is_known, weights.values()))
    wide = any(len(row.weights) > WIDE for row in (*matrix.first, *matrix.last))
    wide = wide and known
    if target().number > 1 and not wide:
        return times(factor, _in_place(matrix, axis, u))
    n = u.shape[axis]
    low, high = len(matrix.first), n - len(matrix.last)

    def edge(rows: list[Row], start: int) -> Array:
        if wide:
            return barrier(times(factor, _tabulated(rows, u, axis, start)))
        parts = [_rows(row, u, axis, k, k + 1) for k, row in enumerate(rows, start)]
        return barrier(times(factor, jnp.concatenate(parts, axis)))

    pieces = [edge(matrix.first, 0)] if matrix.first else []
    if high > low:
        pieces.append(times(factor, _rows(matrix.inner, u, axis, low, high)))
    if matrix.last:
        pieces.append(edge(matrix.last, high))
    result = jnp.concatenate(pieces, axis)
    # Even derivatives, whose rows are symmetric, are summed into Laplacians. Fused into
    # such a sum, the concatenations would keep it from being vectorised.
    even = known and all(weights.get(-k) == w for k, w in weights.items())
    return barrier(result) if even else result


def _in_place(matrix: Banded, axis: int, u: Array) -> Array:
    """Apply the matrix with no concatenation, which would gather a sharded axis."""
    n = u.shape[axis]
    low, high = len(matrix.first), n - len(matrix.last)
    result, place = jnp.zeros_like(u), lax.broadcasted_iota(jnp.int32, u.shape, axis)

    def shifted(offset: int) -> Array:
        widths = [
            (-offset, offset, 0) if k == axis else (0, 0, 0) for k in range(u.ndim)
        ]
        return lax.pad(u, jnp.zeros((), u.dtype), widths)

    def picked(index: int) -> Array:
        return lax.slice_in_dim(u, index, index + 1, axis=axis)

    if high > low:
        weights = {
            k: jnp.pad(w, (low, n - high)) if jnp.ndim(w) else w
            for k, w in matrix.inner.weights.items()
        }
        result = _combined(Row(weights, matrix.inner.total), shifted, u.ndim - 1 - axis)
    sample = cache(picked)
    for k, row in (*enumerate(matrix.first), *enumerate(matrix.last, high)):
        end = _combined(row, lambda offset, k=k: sample(k + offset), 0)  # type: ignore[misc]
        result = jnp.where(place == k, end, result)
    return result


def _transposed(matrix: Banded, n: int) -> Banded:
    """The transpose of a matrix whose weights are all plain numbers."""
    low, high = len(matrix.first), n - len(matrix.last)
    special = dict(enumerate(matrix.first)) | dict(enumerate(matrix.last, high))
    columns: dict[int, dict[int, float]] = defaultdict(dict)
    for i, row in special.items():
        for k, w in row.weights.items():
            columns[i + k][-k] = w
    half_width = max(map(abs, matrix.inner.weights), default=0)
    # Columns that a special row writes to, or where a usual row would have.
    odd = {
        *columns,
        *range(min(low + half_width, n)),
        *range(max(high - half_width, 0), n),
    }
    left = max((j + 1 for j in odd if 2 * j < n), default=0)
    right = min((j for j in odd if 2 * j >= n), default=n)

    def column(j: int) -> Row:
        usual = {-k: w for k, w in matrix.inner.weights.items() if low <= j - k < high}
        weights = usual | columns[j]
        return Row(weights, sum(weights.values()))

    inner = Row({-k: w for k, w in matrix.inner.weights.items()}, matrix.inner.total)
    return Banded([*map(column, range(left))], inner, [*map(column, range(right, n))])


def apply_constant(matrix: Banded, axis: int, u: Array, factor: Array) -> Array:
    """`apply_banded` for weights that are numbers, with a gradient that is as fast.

    Left to itself, JAX transposes each slice into a padded copy of the whole array.

    The map is linear, so d(c M x) = c M dx + dc M x. Its transpose Mᵀ is banded too.
    """
    n = u.shape[axis]

    def unscaled(x: Array) -> Array:
        # `custom_linear_solve` is the only way to give JAX a transpose that keeps jvp
        # and vmap. Its matrix is used only for derivatives in its constants, so the
        # identity serves. Without the barriers, XLA would work `x` out again for each
        # weight, and a slice of a loop's saved states would not be vectorised.
        return loops.custom_linear_solve(
            lambda x: x,
            x,
            solve=lambda _, x: apply_banded(matrix, axis, barrier(x)),
            transpose_solve=lambda _, x: apply_banded(
                _transposed(matrix, n), axis, barrier(x)
            ),
        )

    def differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        factor, plain = primals[1], unscaled(primals[0])
        dx, d_factor = (None if type(t) is SymbolicZero else t for t in tangents)
        from_x = 0 if dx is None else factor * unscaled(dx)
        return factor * plain, plus(from_x, 0 if d_factor is None else d_factor * plain)

    scaled = jax.custom_jvp(lambda x, factor: apply_banded(matrix, axis, x, factor))
    scaled.defjvp(conventional(differentiate), symbolic_zeros=True)
    return scaled(u, factor)


def entries(matrix: Banded, n: int, dtype: Any) -> Triplets:
    low, high = len(matrix.first), n - len(matrix.last)
    special = [*enumerate(matrix.first), *enumerate(matrix.last, high)]
    rows = np.arange(low, high)
    parts = [
        Triplets(rows, rows + k, jnp.broadcast_to(jnp.asarray(w, dtype), rows.shape))
        for k, w in matrix.inner.weights.items()
    ]
    for i, row in special:
        columns = i + np.array(list(row.weights), int)
        values = jnp.asarray(list(row.weights.values()), dtype)
        parts.append(Triplets(np.full(len(columns), i), columns, values))
    return added(parts)
