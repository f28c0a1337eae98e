"""Integrals over cells, and their sums into vectors and matrices.

A function's jet is its value followed by its gradient. Values at quadrature points are
shaped `(q, m)`, or broadcast to that.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.programs import filter_program
from .._numerics.small import dot
from ._element import Element, Rule
from ._geometry import Frames, Geometry
from ._numbering import Numbering
from ._sparse import Sparse, sums, take


def compiled(function: Callable) -> Any:
    """`jit`, with index tables that the compiler does not try to fold as constants."""

    @filter_program
    @wraps(function)
    def run(*args: Any) -> Any:
        def hide(x: Any) -> Any:
            is_table = eqx.is_array(x) and x.dtype == jnp.int32
            return lax.optimization_barrier(x) if is_table else x

        return function(*jax.tree.map(hide, args))

    return run


def contract(table: np.ndarray, x: Array, axes: int = 1) -> Array:
    """The last `axes` of a table on the unit simplex, against the first ones of `x`."""
    return jnp.tensordot(table.astype(x.dtype), x, axes, precision="highest")


class Local(NamedTuple):
    """Each cell's matrix, by test and trial function, and its exact row sums."""

    entries: Float[Array, "k k m"]
    totals: Float[Array, "k m"]

    def plus(self, other: "Local") -> "Local":
        return Local(self.entries + other.entries, self.totals + other.totals)

    def assemble(self, numbering: Numbering) -> Sparse:
        totals = sums(self.totals, numbering.nodes, numbering.size)
        return Sparse.of(numbering.pattern, [numbering.slots], self.entries, totals)


def _weighted(element: Element, volume: Array, x: Array) -> Array:
    return element.rule.weights.astype(volume.dtype)[:, None] * (x * volume)


def local_load(element: Element, volume: Array, source: Array) -> Float[Array, "k m"]:
    return contract(
        element.jets(element.rule.points)[0], _weighted(element, volume, source)
    )


def local_mass(element: Element, volume: Array, density: Array) -> Local:
    values = element.jets(element.rule.points)[0]
    entries = contract(values[:, None] * values, _weighted(element, volume, density))
    return Local(entries, local_load(element, volume, density))


def _stiffness_terms(
    element: Element, frames: Frames, coefficient: Array
) -> tuple[np.ndarray, Array]:
    """A table and the cells' factors, whose contraction is their matrices."""
    slopes = element.jets(element.rule.points)[1:]
    weights = _weighted(element, jnp.ones_like(frames.volume), coefficient)
    if element.degree == 1:
        slopes, weights = slopes[..., :1], sum(weights[1:], weights[0])[None]
    # The metric is symmetric, so only its upper triangle is worked out.
    a, b = np.triu_indices(element.dim)
    table = np.einsum("piq,pjq,p->ijqp", slopes[a], slopes[b], np.where(a == b, 0.5, 1))
    rows = frames.inverse
    metric = [
        dot(list(rows[i]), list(rows[j] * frames.volume))
        for i, j in zip(a, b, strict=True)
    ]
    return table + table.swapaxes(0, 1), weights[:, None] * jnp.stack(metric)


def local_stiffness(element: Element, frames: Frames, coefficient: Array) -> Local:
    entries = contract(*_stiffness_terms(element, frames, coefficient), 2)
    return Local(entries, jnp.zeros_like(entries[0]))


def stiffness(numbering: Numbering, frames: Frames, coefficient: Array) -> Sparse:
    """`local_stiffness` assembled, from the entries above the diagonal alone."""
    table, factors = _stiffness_terms(numbering.element, frames, coefficient)
    i, j = np.triu_indices(len(table), 1)
    entries, slots = contract(table[i, j], factors, 2), numbering.slots
    totals = jnp.zeros(numbering.size, entries.dtype)
    return Sparse.of(numbering.pattern, [slots[i, j], slots[j, i]], entries, totals)


def _pulled_back(frames: Frames, x: Array) -> Array:
    """Factors of a jet, along the first axis, as factors of the unit simplex's jet."""
    slopes = [
        sum(a * b for a, b in zip(row, x[1:], strict=True)) for row in frames.inverse
    ]
    return jnp.stack([x[0], *slopes])


def local_functional(
    element: Element, frames: Frames, x: Float[Array, "jet q m"]
) -> Array:
    table = element.jets(element.rule.points).swapaxes(0, 1)
    return contract(
        table, _weighted(element, frames.volume, _pulled_back(frames, x)), 2
    )


def local_form(
    element: Element, frames: Frames, x: Float[Array, "jet jet q m"]
) -> Local:
    """`x` has the factor of each entry of the test jet and each of the trial jet."""
    jets = element.jets(element.rule.points)
    both = _pulled_back(frames, _pulled_back(frames, x).swapaxes(0, 1))
    table = np.einsum("aiq,bjq->ijbaq", jets, jets)
    entries = contract(table, _weighted(element, frames.volume, both), 3)
    return Local(entries, local_functional(element, frames, x[:, 0]))


def on_boundary(numbering: Numbering, geometry: Geometry, factor: Array) -> Local:
    """The mass matrices of the boundary's facets, within those of their cells."""
    area, (k, m) = geometry.areas(numbering.boundary), numbering.nodes.shape
    entries, totals = local_mass(numbering.element.facet, area, factor)
    i, cell = numbering.places, numbering.owners
    return Local(
        jnp.zeros((k, k, m), area.dtype).at[i[:, None], i, cell].add(entries),
        jnp.zeros((k, m), area.dtype).at[i, cell].add(totals),
    )


def jets_at(
    rule: Rule, numbering: Numbering, frames: Frames, u: Float[Array, " n"]
) -> tuple[Float[Array, "q m"], Float[Array, "dim q m"]]:
    """The value and gradient of a function at the points of a rule."""
    table, own = (
        numbering.element.jets(rule.points).swapaxes(1, 2),
        take(u, numbering.nodes),
    )
    slopes = contract(table[1:], own - own[0])
    return contract(table[0], own), jnp.sum(
        frames.inverse[:, :, None] * slopes[:, None], 0
    )


def marks_at_nodes(numbering: Numbering, marked: Array) -> Array:
    """How many of the boundary's marked facets each node lies on."""
    edge = numbering.boundary_nodes
    return sums(jnp.broadcast_to(marked, edge.shape).astype(int), edge, numbering.size)
