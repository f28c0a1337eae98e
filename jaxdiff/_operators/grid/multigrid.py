"""A multigrid preconditioner for a grid of conductances.

A coarse node is two fine ones along each axis that is coarsened. The edges between two
such groups add up, as in Galerkin's product. That sum is twice too stiff, because the
groups lie twice as far apart, so it is halved. Jacobi's method smooths, with the two
weights of Chebyshev's polynomial.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics.krylov import Map
from ..._numerics.xla import barrier

_DIRECT = 300
# The inverse roots of Chebyshev's quadratic on [½, 2], the upper spectrum of D⁻¹A.
_WEIGHTS = 1 / (1.25 + 0.75 / math.sqrt(2)), 1 / (1.25 - 0.75 / math.sqrt(2))


class Network(NamedTuple):
    """A symmetric matrix on a grid. Pinned nodes have empty rows.

    Attributes:
        edges: For each axis, the conductance from each node to the next, round the end.
        grounds: For each axis, the conductance to pinned neighbours along it.
        sink: The rest of the diagonal.
    """

    edges: list[Array]
    grounds: list[Array]
    sink: Array

    def product(self) -> Map:
        """The matrix as a function, with its coefficients worked out beforehand."""
        own, shape = sum(self.grounds, self.sink), self.sink.shape
        links = [(axis, 1, edge) for axis, edge in enumerate(self.edges)]
        links += [(axis, -1, jnp.roll(edge, 1, axis)) for axis, _, edge in links]

        def apply(x: Array) -> Array:
            # With a layer of ghost nodes, each neighbour is a plain slice.
            wide, result = barrier(jnp.pad(x, 1, "wrap")), own * x
            for axis, side, edge in links:
                start = [1 + side * (k == axis) for k in range(x.ndim)]
                stop = [k + n for k, n in zip(start, shape, strict=True)]
                result += edge * (x - lax.slice(wide, start, stop))
            return result

        return apply

    def diagonal(self) -> Array:
        both = (edge + jnp.roll(edge, 1, axis) for axis, edge in enumerate(self.edges))
        return sum(both, sum(self.grounds, self.sink))


def _halves(x: Array, axis: int, mode: str = "constant") -> tuple[Array, Array]:
    x = jnp.pad(x, [(0, n % 2 * (k == axis)) for k, n in enumerate(x.shape)], mode)
    return lax.slice_in_dim(x, 0, None, 2, axis), lax.slice_in_dim(x, 1, None, 2, axis)


def _restrict(x: Array, axes: list[int]) -> Array:
    for axis in axes:
        x = jnp.add(*_halves(x, axis))
    return x


def _coarsened(network: Network, axis: int) -> Network:
    edges, grounds, sink = jax.tree.map(lambda x: _restrict(x, [axis]), network)
    edges[axis] = _halves(network.edges[axis], axis, "edge")[1] / 2
    grounds[axis] /= 2
    return Network(edges, grounds, sink)


def _inverse(network: Network) -> Map:
    shape, diagonal = network.sink.shape, abs(network.diagonal()).ravel()
    units = jnp.eye(diagonal.size, dtype=diagonal.dtype)
    apply = network.product()
    matrix = jax.vmap(lambda x: apply(x.reshape(shape)).ravel())(units)
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    # The addition keeps a singular problem's inverse finite.
    extra = jnp.where(diagonal > 0, 100 * jnp.finfo(scale.dtype).eps, 1)
    inverse = jnp.linalg.inv(matrix * scale * scale[:, None] + jnp.diag(extra))
    inverse *= scale * scale[:, None]
    return lambda b: jnp.matmul(inverse, b.ravel(), precision="highest").reshape(shape)


def v_cycle(network: Network, octaves: tuple[int, ...]) -> Map:
    """An approximate inverse. `octaves` is each axis's spacing, as a power of two.

    Only the finest axes are coarsened, since Jacobi's method smooths along those alone.
    """
    shape = network.sink.shape
    if math.prod(shape) <= _DIRECT:
        return _inverse(network)
    finest = min(x for x, n in zip(octaves, shape, strict=True) if n > 3)
    axes = [k for k, n in enumerate(shape) if n > 3 and octaves[k] == finest]
    smaller = network
    for axis in axes:
        smaller = _coarsened(smaller, axis)
    coarse = v_cycle(smaller, tuple(x + (k in axes) for k, x in enumerate(octaves)))
    apply, diagonal = network.product(), network.diagonal()
    inverse = jnp.where(diagonal != 0, 1 / abs(diagonal), 0)

    def cycle(b: Array) -> Array:
        x = _WEIGHTS[0] * inverse * b
        x += _WEIGHTS[1] * inverse * (b - apply(x))
        correction = coarse(_restrict(b - apply(x), axes))
        for axis in axes:
            correction = lax.slice_in_dim(
                jnp.repeat(correction, 2, axis), 0, shape[axis], axis=axis
            )
        x += jnp.where(diagonal != 0, correction, 0)
        for weight in _WEIGHTS[::-1]:
            x += weight * inverse * (b - apply(x))
        return x

    return cycle
