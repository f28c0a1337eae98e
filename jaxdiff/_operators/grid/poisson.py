"""−∇·(k∇u) + shift·u = f on a grid.

The boundary's values move to the right side, which leaves a symmetric system once each
row is weighted by its cell. Its derivatives are solves with the same matrix.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.status import Status
from ..._numerics import loops
from ..._numerics.balance import is_balanced
from ..._numerics.krylov import Map, iterate, tolerance_for
from .conditions import Face, constrained, pinned_nodes
from .fluxes import along, cell_shares, harmonic_mean, laplacian
from .multigrid import Network, v_cycle
from .transforms import Walls, angles, solve_diagonal


def _by_transforms(
    b: Array, k: Array, shift: Array, faces: list[Face], spacing: Array, definite: bool
) -> tuple[Array, Array]:
    walls: list[Walls] = []
    for axis in range(b.ndim):
        own = [face.pinned for face in faces if face.axis == axis]
        walls.append((own[0], own[1]) if own else None)

    def eigenvalue(angles: list[Array]) -> Array:
        """It is infinite for the sines that vanish at every node."""
        total, first = shift, len(walls) - len(angles)
        for x, h, kind in zip(angles, spacing[first:], walls[first:], strict=True):
            exists = (x > 0) & (x < 1) if kind and any(kind) else True
            term = k * (2 * jnp.sin(jnp.pi / 2 * x) / h) ** 2
            total += jnp.where(exists, term, jnp.inf)
        return total

    if definite:
        conductance = k / spacing[0] / spacing[0]
        return solve_diagonal(b, walls, eigenvalue, conductance), jnp.asarray(True)

    def is_resonant() -> Array:
        least = jnp.min(abs(eigenvalue(angles(b, walls))))
        return least < 16 * jnp.finfo(k.dtype).eps * abs(shift)

    resonant = loops.cond(shift.real < 0, is_resonant, lambda: jnp.asarray(False))
    return solve_diagonal(b, walls, eigenvalue), ~resonant


def _inflow(k: Array, faces: list[Face], spacing: Array, shape: tuple) -> Array:
    """The `laplacian` of zeros at free nodes, for a scalar `k` and no Robin face."""
    total = jnp.zeros(shape, k.dtype)
    for face in faces:
        n, step = shape[face.axis], spacing[face.axis]
        if face.pinned:
            beside = along(jnp.arange(n), face.axis, len(shape)) == (1, n - 2)[face.end]
            total += jnp.where(beside, face.value * (k / step / step), 0)
        else:
            total += jnp.where(face.nodes(shape), face.flux * (2 * k / step), 0)
    return total


def _network(
    k: Array, shift: Array, faces: list[Face], spacing: Array, shares: list[Array]
) -> Network:
    cells = math.prod(shares) * jnp.ones_like(k)
    free = jnp.broadcast_to(~pinned_nodes(faces, k.shape), k.shape)
    edges, grounds, sink = [], [], shift * cells
    for axis, share in enumerate(shares):
        edge = (
            harmonic_mean(k, jnp.roll(k, -1, axis)) * cells / share / spacing[axis] ** 2
        )
        for face in (x for x in faces if x.axis == axis):
            edge = jnp.where(face.nodes(k.shape) & bool(face.end), 0, edge)
            if face.transfer is not None:
                loss = face.transfer * k * cells * (2 / spacing[axis])
                sink += jnp.where(face.nodes(k.shape), loss, 0)
        # Both parts are selected, as a fused multiply-add would keep `edge - edge`
        # from being zero, and every node would leak.
        inner = free & jnp.roll(free, -1, axis)
        outer = jnp.where(inner, 0, edge)
        edges.append(jnp.where(inner, edge, 0))
        grounds.append(free * (outer + jnp.roll(outer, 1, axis)))
    return Network(edges, grounds, free * sink)


def _by_iterations(
    b: Array,
    network: Network,
    level: Any,
    vanishing: Map | None,
    octaves: tuple[int, ...],
    max_steps: int,
) -> tuple[Array, Array]:
    """`level` is the cells' shares of the whole if the problem is singular.

    Otherwise it is zero, or None if that is known while tracing. `vanishing` is a part
    of the matrix that is zero, and only counts in derivatives.
    """
    if jnp.iscomplexobj(b):
        each = partial(
            _by_iterations,
            network=network,
            level=level,
            vanishing=vanishing,
            octaves=octaves,
            max_steps=max_steps,
        )
        x, converged = jax.vmap(each)(jnp.stack([b.real, b.imag]))
        return lax.complex(*x), jnp.all(converged)
    diagonal = lax.stop_gradient(network.diagonal())
    size, free = jnp.max(abs(diagonal)), diagonal != 0
    network = jax.tree.map(lambda x: x * (1 / size), network)
    product, cycle = network.product(), v_cycle(lax.stop_gradient(network), octaves)
    tolerance = tolerance_for(lax.stop_gradient(jnp.stack(network.edges)))

    # A term of rank one makes a singular problem regular, with a solution of mean zero.
    def apply(x: Array) -> Array:
        x = x.reshape(b.shape)
        extra = 0 if level is None else level * jnp.sum(level * x)
        return (product(x) + extra).ravel()

    def precondition(residual: Array) -> Array:
        if level is None:
            return cycle(residual.reshape(b.shape)).ravel()
        total = jnp.sum(residual) * jnp.sum(level)
        x = cycle(residual.reshape(b.shape) - level * total)
        return (x - jnp.sum(level * x) + total).ravel()

    def whole(x: Array) -> Array:
        if vanishing is None:
            return apply(x)
        return apply(x) + vanishing(x.reshape(b.shape)).ravel() / size

    def solve(_: Any, b: Array) -> tuple[Array, Array]:
        x, converged = iterate(
            apply,
            precondition,
            b * free.ravel(),
            definite=True,
            tolerance=tolerance,
            max_steps=max_steps,
        )
        return x, converged.astype(b.dtype)

    x, converged = loops.custom_linear_solve(
        whole, b.ravel() / size, solve, symmetric=True, has_aux=True
    )
    return x.reshape(b.shape), converged > 0


def _variation(f: Array, inflow: Array) -> Array:
    """The total variation of the source, and of the fluxes along their faces."""
    total = jnp.zeros((), f.real.dtype)
    for axis, n in enumerate(f.shape):
        inner = lax.slice_in_dim(inflow, 1, n - 1, axis=axis)
        total += sum(jnp.sum(abs(jnp.diff(x, axis=axis))) for x in (f, inner))
    return total


def _slips(faces: list[Face], k: Array, spacing: Array, shape: tuple) -> Array:
    """For each pinned node, how far it gives way to the net source in its half cell.

    That source leaves through the wall, so it is `−(2k / spacing) ∂u/∂n`.
    """
    count = sum((x.nodes(shape) & x.pinned).astype(k.dtype) for x in faces)
    total = sum(
        jnp.where(x.nodes(shape), x.slip * spacing[x.axis] / (2 * k), 0)
        for x in faces
        if x.slip is not None
    )
    return jnp.where(count == 1, total, 0)


def _released(face: Face) -> Face:
    """Insulated where it was pinned."""
    flux, transfer = (
        jnp.where(face.pinned, 0, 0.0 if x is None else x)
        for x in (face.flux, face.transfer)
    )
    return Face(face.axis, face.end, False, None, flux, transfer)


def poisson(
    f: Array,
    k: Array,
    shift: Array,
    faces: list[Face],
    spacing: Array,
    periodic: tuple[bool, ...],
    octaves: tuple[int, ...],
    definite: bool,
    max_steps: int,
) -> tuple[Array, Array, Array]:
    """The solution, its status, and whether the sources balance where they must.

    `definite` says that `shift` is known to be a number that is not negative.
    """
    numbers = [
        f,
        k,
        shift,
        spacing,
        *(x for face in faces for x in face[3:] if x is not None),
    ]
    valid = jnp.all(jnp.stack([jnp.all(jnp.isfinite(x)) for x in numbers])) & jnp.all(
        k > 0
    )

    def safe(x: Any) -> Any:
        return None if x is None else jnp.where(valid, x, 1)

    f, k, shift, spacing = map(safe, (f, k, shift, spacing))
    faces = [Face(*face[:3], *map(safe, face[3:])) for face in faces]
    pinned, shares = (
        pinned_nodes(faces, f.shape),
        cell_shares(f.shape, periodic, k.dtype),
    )
    cells = jnp.asarray(math.prod(shares))
    direct = k.ndim == shift.ndim == 0 and all(x.transfer is None for x in faces)
    if direct:
        inflow = _inflow(k, faces, spacing, f.shape)
    else:
        inflow = laplacian(jnp.zeros(f.shape, k.dtype), k, faces, spacing, periodic)
    b = jnp.where(pinned, 0, f + inflow)

    level, balanced = None, jnp.asarray(True)
    if not any(face.pinned is True for face in faces):
        anchors = [
            pinned,
            shift,
            *(x.transfer for x in faces if x.transfer is not None),
        ]
        singular = ~jnp.any(jnp.stack([jnp.any(x != 0) for x in anchors]))
        level = singular * cells / jnp.sum(cells)
        net, gross = jnp.sum(level * b), jnp.sum(level * (abs(f) + abs(inflow)))
        # The error of a sum over the grid follows its longest side if the source is
        # smooth, and its shortest if the source has jumps that are large enough to
        # explain it.
        rough = abs(net) <= singular * _variation(f, inflow) / jnp.sum(cells)
        count = jnp.where(rough, min(f.shape), max(f.shape)) - 1
        balanced, b = is_balanced(net, gross, count), b - net

    slips: Any = None
    if any(face.slip is not None for face in faces):
        slips = _slips(faces, k, spacing, f.shape)
    insulated = partial(laplacian, k=k, faces=[], spacing=spacing, periodic=periodic)

    def given_way(u: Array) -> Array:
        u, released = constrained(u, faces), list(map(_released, faces))
        return slips * (f - shift * u + laplacian(u, k, released, spacing, periodic))

    if direct:
        u, regular = _by_transforms(b, k, shift, faces, spacing, definite)
        valid, converged = valid & regular, jnp.asarray(True)
    elif jnp.iscomplexobj(shift):
        raise TypeError(
            "shift is complex, which needs scalars for it and for coefficient, and no "
            "Robin face."
        )
    else:
        network = _network(
            k * jnp.ones(f.shape, k.dtype), shift, faces, spacing, shares
        )
        vanishing = None
        if slips is not None:
            b += jnp.where(pinned, 0, insulated(given_way(jnp.zeros_like(b))))

            def vanishing(x: Array) -> Array:
                moved = slips * insulated(jnp.where(pinned, 0, x))
                return jnp.where(pinned, 0, -cells * insulated(moved))

        u, converged = _by_iterations(
            b * cells, network, level, vanishing, octaves, max_steps
        )
    u = constrained(u, faces) + (0 if slips is None else given_way(u))
    valid &= balanced
    status = jnp.where(
        converged & jnp.all(jnp.isfinite(u)), Status.ok, Status.not_converged
    )
    status = jnp.where(valid, status, Status.invalid_input).astype(jnp.int32)
    return jnp.where(valid, u, jnp.nan), status, balanced
