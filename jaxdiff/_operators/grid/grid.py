"""The public face of a grid: its arguments, and its errors."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..._core.arguments import (
    as_flag,
    as_integer,
    as_scalar,
    as_setting,
    for_each_axis,
    is_traced,
)
from ..._core.dtypes import working_dtype
from ..._core.errors import refuse, warn
from ..._core.grids import (
    as_leaf,
    is_monotonic,
    take_interval,
)
from ..._core.pairing import in_dimension_order
from ..._core.programs import program
from ..._core.status import Outcome, Status
from ..._numerics.clamp import at_least
from ..._numerics.conventions import conventional
from .. import vector
from ..finite_difference import FiniteDifference
from .advection import advect
from .arguments import (
    check_range,
    is_in_range,
    take_conductivity,
    take_field,
    take_velocity,
)
from .conditions import Boundary, constrained, faces_of, take_boundary
from .fluxes import along, cell_shares, laplacian
from .poisson import poisson
from .projection import project

# A wave that crosses the sponge and comes back is damped by e to this power.
_ABSORPTION = 7


class GridSolution(Outcome, eqx.Module):
    """The result of [`Grid.poisson`][jaxdiff.Grid.poisson].

    Attributes:
        value: Shaped like the grid.
        status: A [`Status`][jaxdiff.Status].
    """

    value: Inexact[Array, "..."]
    status: Int[Array, ""]


class Grid(eqx.Module):
    """Evenly spaced nodes on an interval, rectangle or box, for second-order PDEs.

    A field is an array of the grid's shape. A vector field has its components along a
    new first axis. For several fields, use `jax.vmap`.

    A `boundary` has an entry for each axis: a [`Dirichlet`][jaxdiff.Dirichlet],
    [`Neumann`][jaxdiff.Neumann] or [`Robin`][jaxdiff.Robin] condition, a pair of them,
    or None if the axis is periodic. One condition alone stands for every face.

    Args:
        shape: The number of nodes along each of one to three axes, three at least.
        bounds: The two ends of each axis, or one pair for all. Nodes lie on both.
        periodic: For each axis, or for all. Such an axis leaves its far end out.

    Attributes:
        start: The first node's coordinates.
        spacing: Between the nodes along each axis.

    Examples:
        >>> grid = jd.Grid((5, 4), bounds=((0, 2), (0, 1)), periodic=(False, True))
        >>> grid.spacing.tolist(), [x.shape for x in grid.coordinates]
        ([0.5, 0.25], [(5, 1), (1, 4)])
    """

    start: Float[Array, " dim"]
    spacing: Float[Array, " dim"]
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, shape: Any, bounds: Any = (0.0, 1.0), periodic: Any = False):
        counts = shape if isinstance(shape, tuple | list) else [shape]
        dim = as_integer(len(counts), "The number of axes", 1, 3)
        self.shape = tuple(as_integer(n, "shape", 3, 2**31 - 1) for n in counts)
        self.periodic = tuple(
            as_flag(x, "periodic") for x in for_each_axis(periodic, "periodic", dim)
        )
        if not hasattr(bounds, "__len__") or not len(bounds):
            raise TypeError(f"bounds must be like ((0, 2), (0, 1)), not {bounds!r}.")
        alone = not isinstance(bounds[0], tuple | list) and np.ndim(bounds[0]) == 0
        pairs = [bounds] * dim if alone else for_each_axis(bounds, "bounds", dim)
        ends, lengths = zip(*(take_interval(x, "bounds") for x in pairs), strict=True)
        xp: Any = jnp if is_traced(ends) else np
        self.start = as_leaf(xp.stack([x[0] for x in ends]))
        self.spacing = as_leaf(
            xp.stack(
                [
                    x / (n - 1 + wraps)
                    for x, n, wraps in zip(
                        lengths, self.shape, self.periodic, strict=True
                    )
                ]
            )
        )

    @property
    def coordinates(self) -> tuple[Float[Array, "..."], ...]:
        """The nodes along each axis, in shapes that broadcast to the grid's."""
        return tuple(
            along(
                self.start[k] + self.spacing[k] * jnp.arange(n, dtype=self.start.dtype),
                k,
                len(self.shape),
            )
            for k, n in enumerate(self.shape)
        )

    def _steps(self, dtype: Any) -> Array:
        spacing = self.spacing.astype(working_dtype(dtype))
        return jnp.where(is_monotonic(spacing) & (spacing[0] > 0), spacing, jnp.nan)

    def _partials(self, dtype: Any) -> list[FiniteDifference]:
        ends = ["periodic" if wraps else "open" for wraps in self.periodic]
        return [
            FiniteDifference(h, boundary=ends[k], axis=k)
            for k, h in enumerate(self._steps(dtype))
        ]

    def laplacian(
        self, u: Any, boundary: Any = None, coefficient: Any = 1.0
    ) -> Inexact[Array, "..."]:
        """`∇·(k∇u)`, in conservative form.

        It is zero at Dirichlet nodes, whose given values it reads in place of `u`'s. A
        Neumann or Robin node has half a cell, so its own error is of first order, while
        that of a solution is of second order everywhere.

        Args:
            u: The field.
            boundary: The conditions.
            coefficient: `k`: a number or a field, not negative.

        Returns:
            A field.

        Examples:
            >>> grid = jd.Grid(4, (0, 3))
            >>> walls = jd.Dirichlet(0), jd.Neumann(6)
            >>> grid.laplacian(grid.coordinates[0] ** 2, walls).tolist()
            [0.0, 2.0, 2.0, 2.0]
        """
        k = take_conductivity(self, in_dimension_order(coefficient, u), True)
        u = take_field(self, u, "u")
        check_range(self, u.dtype)
        return _laplacian(self, u, k, take_boundary(boundary, self.periodic))

    def advect(self, u: Any, v: Any, boundary: Any = None) -> Float[Array, "..."]:
        """`−∇·(v u)`, in conservative form, by WENO5 upwind differences.

        It is of fifth order where `u` is smooth, and of second beside a face. It does
        not ring at fronts. Step it by a Runge-Kutta method of third order or more, in
        which the flow crosses at most half a cell a step.

        Args:
            u: The field that is carried.
            v: The velocity: a vector field, or a number for each axis.
            boundary: With None, nothing passes through any face. Otherwise `v` carries
                `u` through them. The result is zero at Dirichlet nodes, whose given
                values flow in. At other faces, the node's own value flows out or in.

        Returns:
            A field.

        Examples:
            >>> grid = jd.Grid(32, (0, 2 * jnp.pi), periodic=True)
            >>> (x,) = grid.coordinates
            >>> rate = grid.advect(jnp.sin(x), [2.0])
            >>> bool(jnp.allclose(rate, -2 * jnp.cos(x), atol=1e-3))
            True
        """
        u, v = take_field(self, u, "u"), take_velocity(self, v)
        walls = () if boundary is None else take_boundary(boundary, self.periodic)
        if any(map(jnp.iscomplexobj, jax.tree.leaves((u, v, walls)))):
            raise TypeError("advect is not linear, so it cannot take complex numbers.")
        return _advect(self, u, v, walls)

    def constrain(self, u: Any, boundary: Any = None) -> Inexact[Array, "..."]:
        """`u` with the Dirichlet values written in. Where two faces meet, their mean.

        Returns:
            A field.

        Examples:
            >>> jd.Grid(3).constrain(0, (jd.Dirichlet(1), jd.Neumann())).tolist()
            [1.0, 0.0, 0.0]
        """
        return _constrain(
            self, take_field(self, u, "u"), take_boundary(boundary, self.periodic)
        )

    def gradient(self, u: Any) -> Inexact[Array, "dim ..."]:
        """By central differences, and one-sided ones of second order at the walls.

        Returns:
            A vector field.

        Examples:
            >>> jd.Grid(3, (0, 2)).gradient([1, 4, 9]).round().tolist()
            [[2.0, 4.0, 6.0]]
        """
        return _gradient(self, take_field(self, u, "u", blind=True))

    def divergence(self, v: Any) -> Inexact[Array, "..."]:
        """Of a vector field, by the differences of `gradient`.

        Returns:
            A field.

        Examples:
            >>> jd.Grid(3, (0, 2)).divergence([[1, 4, 9]]).round().tolist()
            [2.0, 4.0, 6.0]
        """
        return _divergence(self, take_field(self, v, "v", len(self.shape), blind=True))

    def integrate(self, u: Any) -> Inexact[Array, ""]:
        """By the trapezoid rule. This is the sum that `laplacian` conserves.

        Returns:
            A scalar.

        Examples:
            >>> float(jd.Grid((3, 3), (0, 2)).integrate(1.0))
            4.0
        """
        return _integrate(self, take_field(self, u, "u"))

    def project(self, v: Any) -> Inexact[Array, "dim ..."]:
        """`v` less a gradient, such that its `divergence` is zero to rounding.

        Nothing then flows through a wall. It costs two fast solves on a periodic grid.
        With walls it costs ten, or twenty in float64.

        Returns:
            A vector field.

        Examples:
            >>> jd.Grid(4, periodic=True).project([[1, 2, 3, 2]]).round(3).tolist()
            [[2.0, 2.0, 2.0, 2.0]]
        """
        v = take_field(self, v, "v", len(self.shape))
        check_range(self, v.dtype)
        return _project(self, v)

    def poisson(
        self,
        f: Any,
        boundary: Any = None,
        coefficient: Any = 1.0,
        shift: Any = 0.0,
        *,
        max_steps: int = 1000,
    ) -> GridSolution:
        """Solve `−∇·(k∇u) + shift·u = f`, with the operator of `laplacian`.

        If `k` and `shift` are numbers and no face is Robin, fast transforms solve it
        directly. Otherwise conjugate gradients with multigrid do, and a gradient costs
        one more solve. If nothing fixes the level of `u`, its mean is zero. The source
        must then balance the flux through the faces, to within the error of
        summing them on the grid.

        Args:
            f: The source: a number or a field.
            boundary: The conditions.
            coefficient: `k`: a positive number or field.
            shift: A number or a field. With a negative one, as in Helmholtz's equation,
                the iterations may not converge.
            max_steps: Running out gives `Status.not_converged`, and a warning.

        Returns:
            A result with the field as its `value`, and a `status`.

        Raises:
            ValueError: For a source that does not balance, or a shift at which the
                problem is singular. Under a transform, that gives NaN and a status.

        Examples:
            >>> jd.Grid(3).poisson(8.0, jd.Dirichlet(0)).value.round(3).tolist()
            [0.0, 1.0, 0.0]
        """
        named = next((x for x in (f, coefficient) if hasattr(x, "dims")), None)
        coefficient, shift = (
            in_dimension_order(x, named) for x in (coefficient, shift)
        )
        f, shift = take_field(self, f, "f"), take_field(self, shift, "shift")
        k, walls = (
            take_conductivity(self, coefficient, False),
            take_boundary(boundary, self.periodic),
        )
        octaves = (0,) * len(self.shape)
        if not is_traced(self.spacing) and (np.asarray(self.spacing) > 0).all():
            ratios = np.asarray(self.spacing) / np.asarray(self.spacing).min()
            octaves = tuple(np.log2(ratios).round().astype(int).tolist())
        known = not (is_traced(shift) or shift.ndim or jnp.iscomplexobj(shift))
        *results, balanced = _poisson(
            self,
            f,
            k,
            shift,
            walls,
            octaves,
            known and bool(np.asarray(shift) >= 0),
            # A slip only counts in a derivative with respect to b.
            is_traced([getattr(x, "b", None) for pair in walls for x in pair or ()]),
            as_integer(max_steps, "max_steps", 1, 2**31 - 1),
        )
        solution = GridSolution(*results)
        if is_traced(solution) or solution.status == Status.ok:
            return solution
        if solution.status == Status.not_converged:
            warn("Grid.poisson did not converge. Raise max_steps, or shift.")
            return solution
        for name, x in (("f", f), ("shift", shift)):
            refuse(
                np.atleast_1d(x),
                ~np.isfinite(np.atleast_1d(x)),
                name,
                "It must be finite.",
            )
        check_range(self, f.dtype, float(np.max(np.asarray(k))))
        if not balanced:
            raise ValueError(
                "f does not balance the flux through the faces, and nothing fixes the "
                "level of u, so there is no solution. Subtract the excess from f, or "
                "add a Dirichlet face or a shift."
            )
        raise ValueError(
            "The problem is singular: minus shift is an eigenvalue, or a spacing or a "
            "condition is not finite. Change it a little."
        )

    @conventional
    def sponge(self, width: Any, speed: Any) -> Float[Array, "..."]:
        """A `damping` for [`leapfrog`][jaxdiff.leapfrog] that absorbs waves at walls.

        It rises as the square of the depth into a layer inside each face that is not
        periodic, and weakens a wave by e⁷ on its way in and out. Make the layer several
        wavelengths deep, or the rise itself reflects.

        Args:
            width: The layer's depth, in the units of `bounds`.
            speed: That of the waves there: a number or a field.

        Returns:
            A field, in inverse units of time.

        Examples:
            >>> jd.Grid(5, (0, 4)).sponge(width=1, speed=1).tolist()
            [21.0, 0.0, 0.0, 0.0, 21.0]
        """
        width = as_scalar(width, "width")
        speed = as_setting(take_field(self, speed, "speed"), "speed")
        lengths = [(k, n - 1) for k, n in enumerate(self.shape) if not self.periodic[k]]
        profile = jnp.zeros(self.shape, self.spacing.dtype)
        for axis, cells in lengths:
            if (
                not is_traced((width, self.spacing))
                and 2 * np.asarray(width)
                > 1.001 * cells * np.asarray(self.spacing)[axis]
            ):
                raise ValueError(
                    f"width is {width}, over half the length of axis {axis}."
                )
            index = along(jnp.arange(cells + 1), axis, len(self.shape))
            distance = jnp.minimum(index, cells - index) * self.spacing[axis]
            profile += at_least(1 - distance / width, 0) ** 2
        return 3 * _ABSORPTION * speed / width * profile


def _whole(x: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(x, shape).astype(jnp.promote_types(x.dtype, jnp.float32))


def _like(result: Array, u: Array) -> Array:
    return result if jnp.iscomplexobj(result) else result.astype(u.dtype)


@program
def _laplacian(grid: Grid, u: Array, k: Array, boundary: Boundary) -> Array:
    field, spacing = _whole(u, grid.shape), grid._steps(u.dtype)
    k = (jnp.broadcast_to(k, grid.shape) if k.ndim else k).astype(spacing.dtype)
    faces = faces_of(boundary, grid.shape, field.dtype)
    return _like(laplacian(field, k, faces, spacing, grid.periodic), u)


@program
def _advect(grid: Grid, u: Array, v: list[Array], boundary: Boundary) -> Array:
    field, spacing = _whole(u, grid.shape), grid._steps(u.dtype)
    speeds = [jnp.broadcast_to(x, grid.shape).astype(field.dtype) for x in v]
    faces = faces_of(boundary, grid.shape, field.dtype)
    return _like(advect(field, speeds, faces, spacing, grid.periodic), u)


@program
def _constrain(grid: Grid, u: Array, boundary: Boundary) -> Array:
    field = _whole(u, grid.shape)
    return _like(constrained(field, faces_of(boundary, grid.shape, field.dtype)), u)


@program
def _gradient(grid: Grid, u: Array) -> Array:
    return vector.gradient(*grid._partials(u.dtype))(jnp.broadcast_to(u, grid.shape))


@program
def _divergence(grid: Grid, v: Array) -> Array:
    return vector.divergence(*grid._partials(v.dtype))(
        jnp.broadcast_to(v, (len(v), *grid.shape))
    )


@program
def _integrate(grid: Grid, u: Array) -> Array:
    spacing = grid._steps(u.dtype)
    cells = math.prod(cell_shares(grid.shape, grid.periodic, spacing.dtype))
    # The volume of a cell may be out of range, even if the integral is not.
    total = jnp.sum(_whole(u, grid.shape) * cells)
    return _like(math.prod(spacing, start=total), u)


@program
def _project(grid: Grid, v: Array) -> Array:
    field = _whole(v, (len(v), *grid.shape))
    return _like(
        project(
            field, grid.gradient, grid.divergence, grid._steps(v.dtype), grid.periodic
        ),
        v,
    )


@partial(program, static=(5, 6, 7))
def _poisson(
    grid: Grid,
    f: Array,
    k: Array,
    shift: Array,
    boundary: Boundary,
    octaves: tuple,
    definite: bool,
    may_slip: bool,
    max_steps: int,
) -> tuple:
    field, spacing = _whole(f, grid.shape), grid._steps(f.dtype)
    dtype = jnp.result_type(spacing, 1j) if jnp.iscomplexobj(shift) else spacing.dtype
    k = (jnp.broadcast_to(k, grid.shape) if k.ndim else k).astype(spacing.dtype)
    fits = is_in_range(
        spacing, np.array(grid.shape, spacing.dtype), jnp.max(k), f.dtype
    )
    spacing = jnp.where(fits, spacing, jnp.nan)
    faces = faces_of(boundary, grid.shape, field.dtype)
    faces = faces if may_slip else [face._replace(slip=None) for face in faces]
    u, *outcome = poisson(
        field,
        k,
        shift.astype(dtype),
        faces,
        spacing,
        grid.periodic,
        octaves,
        definite,
        max_steps,
    )
    return _like(u, f), *outcome
