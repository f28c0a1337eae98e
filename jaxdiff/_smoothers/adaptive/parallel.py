"""The smoother of `kernel` in few dependent steps, for accelerators.

Each block of samples is filtered from a start that is known exactly, which makes it an
`Element`. Joining those gives every block its true start, and the blocks are filtered
again. The backward pass is affine, and so an associative scan.

References:
    Särkkä and García-Fernández (2021), arXiv:1905.13002.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.elements import Element, join, no_samples
from ..._numerics.prefix import BLOCK, prefixes
from ..._numerics.recurrence import decaying_sums, shift
from ..._numerics.roots import act, product, solve_lower, triangular
from .steps import Filtered, run_filter, step_back


def _element(run: Callable, prior: Array, first: Array, block: tuple) -> Element:
    """The mean is linear in the start and the samples, so it runs in columns."""
    size, (y, precision, *_) = len(prior), block
    identity = jnp.eye(size + 1, dtype=y.dtype)
    # A root of exactly zero would have no derivative.
    exact = identity[1:, 1:] * float(jnp.finfo(y.dtype).tiny) ** 0.2
    root = jnp.where(first, prior, exact)

    def column(mean: Array, y: Array) -> tuple:
        end, (filtered, innovation) = run((mean, root), (y, *block[1:]))
        return *end, innovation * filtered.shrink

    means, samples = identity[:, :size] * ~first, identity[:, size:] * y
    affine, root, whitened = jax.vmap(column, 0, (1, None, 0))(means, samples)
    seen = precision > 0
    whitened *= seen * jnp.sqrt(jnp.where(seen, precision, 1))
    return Element(affine, root, triangular(whitened).T)


def _compose(first: tuple, second: tuple) -> tuple:
    """Of maps that each give `z` a matrix, an offset, and noise of some covariance."""
    return product(second[0], first[0]), *_moved(second, *first[1:])


def _moved(by: tuple, mean: Array, covariance: Array) -> tuple[Array, Array]:
    matrix, offset, noise = by
    return act(matrix, mean) + offset, product(
        product(matrix, covariance), matrix.T
    ) + noise


def _seam(end: tuple, start: tuple) -> tuple[Array, Array]:
    """The matrix and offset from the z of a block's start to that of the last end.

    They describe one state, but after a long gap their roundings differ by a lot.
    """
    change = jnp.column_stack([start[1] - end[1], start[0] - end[0]])
    change = solve_lower(end[1], change)
    return jnp.eye(len(change), dtype=change.dtype) + change[:, :-1], change[:, -1]


def _map_back(now: Filtered, seam: tuple) -> tuple:
    size = len(now.mean)
    scale = jnp.ones_like(now.mean).at[0].set(now.shrink)
    offset = jnp.zeros_like(now.mean).at[0].set(now.shift)
    own = scale[:, None] * now.gain, offset, scale[:, None] * now.own * scale
    return _compose((*seam, jnp.zeros((size, size), scale.dtype)), own)


def _run_back(filtered: Filtered, seams: tuple) -> tuple[Array, tuple]:
    identity = jnp.eye(filtered.mean.shape[1], dtype=filtered.mean.dtype)
    maps = jax.tree.map(jnp.flip, jax.vmap(_map_back)(filtered, seams), (0, 0, 0))
    maps = prefixes(_compose, maps, (identity, 0 * identity[0], 0 * identity))
    last = 0 * identity[0], identity
    before = jax.vmap(lambda by: _moved(by, *last))(maps)
    ahead = [
        jnp.concatenate([x[-2::-1], end[None]])
        for x, end in zip(before, last, strict=True)
    ]
    later = jax.vmap(lambda seam, *z: _moved((*seam, 0), *z))(seams, *ahead)

    # No variance is negative, so that marks those that are to be the next one.
    marks = -jnp.ones_like(filtered.mean)
    states, variances, *rest = jax.vmap(step_back)((*later, marks), filtered)[1]
    lost = variances < 0
    variances = decaying_sums(lost.astype(marks.dtype), variances * ~lost, True)
    return before[1][-1], (states, variances, *rest)


@jax.jit
def in_blocks(
    order: Array, prior: Array, rule: tuple, ring: Any, inputs: tuple
) -> tuple:
    """What `kernel._in_turn` gives."""
    n, size = len(inputs[0]), len(prior)

    def run(start: tuple, block: tuple) -> tuple:
        return run_filter(order, start, rule, ring, block)

    def split(x: Array) -> Array:
        # The padding comes last, so nothing that is kept depends on it.
        x = jnp.pad(x, [(0, -n % BLOCK)] + [(0, 0)] * (x.ndim - 1), "edge")
        return x.reshape(-1, BLOCK, *x.shape[1:])

    blocks = jax.tree.map(split, inputs)
    first = jnp.arange(len(blocks[0])) == 0
    elements = jax.vmap(partial(_element, run, prior))(first, blocks)
    joined = prefixes(join, elements, no_samples(size, prior.dtype))
    following = joined.affine[:, :, -1], joined.root
    starts = shift(following[0]), shift(following[1]).at[0].set(prior)
    ends, found = jax.vmap(run)(starts, blocks)
    filtered, innovation = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:n], found
    )

    between = slice(BLOCK - 1, n - 1, BLOCK)
    matrices, offsets = jax.vmap(_seam)(
        *jax.tree.map(lambda x: x[:-1], (ends, following))
    )
    same = jnp.broadcast_to(jnp.eye(size, dtype=prior.dtype), (n, size, size))
    seams = same.at[between].set(matrices), (0 * same[:, 0]).at[between].set(offsets)
    return *_run_back(filtered, seams), filtered.shrink, innovation
