"""Solves with constant coefficients, by the transforms that make them diagonal.

Along an axis the eigenvectors of a difference are sines between pinned walls, cosines
between insulated ones, and both if it is periodic. Each of these transforms is real and
is its own inverse but for a factor. An axis with one wall of each kind is mirrored
about the insulated one. Between pinned walls, elimination can take the place of the
first axis's two transforms.

References:
    Swarztrauber (1977), doi:10.1137/1019071.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics import loops
from ..._numerics.devices import target
from .elimination import eliminate
from .fluxes import along

# Whether each of an axis's two walls is pinned, or None if it is periodic.
Walls = tuple[bool, bool] | None
# A CPU is quicker if it transforms only so many numbers at a time.
_CACHED = 2**16
# Elimination takes a step for each row, which pays if the rows have so many nodes.
_ROW = 256


def _along(
    function: Callable[..., Array], axis: int, x: Array, *others: Array
) -> Array:
    """Apply a function of the last axis along another. `others` broadcast to `x`."""

    def whole(*arrays: Array) -> Array:
        result = function(*(jnp.moveaxis(x, axis, -1) for x in arrays))
        return jnp.moveaxis(result, -1, axis)

    if x.ndim == 1 or x.size < 4 * _CACHED:
        return whole(x, *others)
    across = max((k for k in range(x.ndim) if k != axis), key=lambda k: x.shape[k])
    width = x.shape[across]
    size = -(-_CACHED * width // x.size)

    def in_cache(x: Array, *others: Array) -> Array:
        # In place, which makes a solve about a tenth faster than `by_chunks` does.
        def advance(k: Array, x: Array) -> Array:
            start = jnp.minimum(k * size, width - size)
            part = [
                lax.dynamic_slice_in_dim(y, start, size, across)
                if y.shape[across] > 1
                else y
                for y in (x, *others)
            ]
            done = along(start + jnp.arange(size) < k * size, across, x.ndim)
            new = jnp.where(done, part[0], whole(*part))
            return lax.dynamic_update_slice_in_dim(x, new, start, across)

        return loops.fori_loop(0, -(-width // size), advance, x)

    return lax.platform_dependent(x, *others, cpu=in_cache, default=whole)


def _transform(walls: Walls, x: Array) -> Array:
    """Hartley's, or the sine or cosine transform of type I, along the last axis."""
    if jnp.iscomplexobj(x):
        return lax.complex(_transform(walls, x.real), _transform(walls, x.imag))
    if walls is None:
        half = jnp.fft.rfft(x)
        upper = (half.real + half.imag)[..., (x.shape[-1] - 1) // 2 : 0 : -1]
        x = jnp.concatenate([half.real - half.imag, upper], -1)
    elif walls[0]:
        x = jnp.fft.rfft(x, 2 * x.shape[-1] - 2).imag * 2
    else:
        x = jnp.fft.rfft(jnp.concatenate([x, x[..., -2:0:-1]], -1)).real
    return x


def _period(n: int, walls: Walls) -> int:
    return n if walls is None else (2 * n - 2) * (1 + (walls[0] != walls[1]))


def angles(like: Array, walls: list[Walls]) -> list[Array]:
    """For each axis, its modes' angles from node to node, as shares of π in [0, 1]."""
    found = []
    for axis, (n, kind) in enumerate(zip(like.shape, walls, strict=True)):
        period = _period(n, kind)
        index = jnp.arange(n if kind is None else period // 2 + 1)
        share = (2 * jnp.minimum(index, period - index)).astype(like.real.dtype)
        found.append(along(share / period, axis, like.ndim))
    return found


def solve_diagonal(
    b: Array,
    walls: list[Walls],
    eigenvalue: Callable[[list[Array]], Array],
    conductance: Array | None = None,
) -> Array:
    """Divide each mode of `b` by its eigenvalue, or drop it if that is 0 or infinite.

    `eigenvalue` takes the `angles` of some of the modes, for the last axes. If the
    problem is definite and a plain second difference along the first axis, its factor
    is the `conductance`.
    """
    for axis, kind in enumerate(walls):
        if kind is not None and kind[0] != kind[1]:
            n, mirrored = b.shape[axis], jnp.flip(b, axis)
            first, second = (b, mirrored) if kind[0] else (mirrored, b)
            whole = jnp.concatenate(
                [first, lax.slice_in_dim(second, 1, n, axis=axis)], axis
            )
            pinned = [*walls[:axis], (True, True), *walls[axis + 1 :]]
            x = solve_diagonal(whole, pinned, eigenvalue, conductance)
            start = 0 if kind[0] else n - 1
            return lax.slice_in_dim(x, start, start + n, axis=axis)

    size = math.prod(map(_period, b.shape, walls))

    def divided(x: Array, *some: Array) -> Array:
        x, values = _transform(walls[0], x), eigenvalue(list(some))
        dropped = (values == 0) | jnp.isinf(values)
        x *= jnp.where(dropped, 0, 1 / jnp.where(dropped, 1, values))
        return _transform(walls[0], x * (1 / size))

    def later_axes(x: Array) -> Array:
        for axis in range(1, x.ndim):
            x = _along(partial(_transform, walls[axis]), axis, x)
        return x

    every = angles(b, walls)
    b = b.astype(jnp.result_type(b, jax.eval_shape(eigenvalue, every)))

    def by_transforms(x: Array) -> Array:
        return _along(divided, 0, x, *every)

    def by_elimination(x: Array) -> Array:
        assert conductance is not None
        # The modes whose eigenvalue is infinite are zero already.
        values, share = eigenvalue(every[1:])[0], _period(len(x), walls[0]) / size
        e = jnp.where(jnp.isinf(values), 0, values) / conductance
        return eliminate(x * (share / conductance), e)

    x = later_axes(b)
    suits = conductance is not None and walls[0] == (True, True)
    if suits and b.size >= _ROW * len(b) and target().number == 1:
        x = lax.platform_dependent(x, cpu=by_elimination, default=by_transforms)
    else:
        x = by_transforms(x)
    return later_axes(x)
