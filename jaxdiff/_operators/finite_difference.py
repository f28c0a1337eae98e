"""Finite differences on even and uneven grids."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arguments import as_choice, as_integer, as_scalar, is_traced
from .._core.containers import as_array
from .._core.dtypes import working_dtype
from .._core.grids import as_leaf, closing_step, is_monotonic, take_spacing
from .._core.times import differences
from .._core.units import check_same_unit, magnitude
from .axial import HIGHEST_DERIV, AbstractDerivative, as_axis, as_ends
from .banded import WIDE, apply_banded, apply_constant, apply_table, entries
from .base import Like
from .triplets import Triplets, along_axis
from .windows import SHIFTS, Layout, even_matrix, uneven_matrix, uneven_table

_HIGHEST_ACCURACY = 64


class FiniteDifference(AbstractDerivative):
    """A derivative from the few samples nearby, whose error falls as `dx**accuracy`.

    That rate holds at open ends and on uneven grids too. A NaN spoils only the results
    that read it.

    Each result is the derivative of the polynomial through the samples in its stencil.

    Args:
        dx: The spacing, or the coordinates, ascending or descending. The result is
            differentiable in them, and NaN if traced ones are not monotonic.
        deriv: Which derivative, up to 64.
        accuracy: The order of the error, up to 64. Central and staggered schemes have
            even orders only, and round an odd one up.
        boundary: `"open"` ends use one-sided stencils. `"even"` (zero slope) and
            `"odd"` (zero value) mirror the samples about the end one, with or without
            a change of sign. A pair sets each end. A `"periodic"` grid leaves its
            endpoint out.
        axis: The axis to differentiate along.
        scheme: `"central"`, `"forward"` or `"backward"`; or `"staggered_forward"` and
            `"staggered_backward"`, whose results lie half a step after or before their
            samples.
        length: The period, for periodic coordinates.

    Attributes:
        spacing: A scalar, or the step after each coordinate that has one.

    References:
        Fornberg (1988), doi:10.1090/S0025-5718-1988-0935077-0.

    Examples:
        >>> x = jnp.array([0.0, 1.0, 2.0, 4.0])
        >>> jd.FiniteDifference(x)(x**2).round(3)
        Array([0., 2., 4., 8.], dtype=float32)
    """

    spacing: Float[Array, "..."]
    deriv: int = eqx.field(static=True)
    accuracy: int = eqx.field(static=True)
    boundary: tuple[str, str] = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)

    def __init__(
        self,
        dx: Any,
        deriv: int = 1,
        accuracy: int = 2,
        boundary: str | tuple[str, str] = "open",
        axis: int = 0,
        *,
        scheme: str = "central",
        length: Any = None,
    ):
        self.deriv = as_integer(deriv, "deriv", 0, HIGHEST_DERIV)
        self.accuracy = as_integer(accuracy, "accuracy", 1, _HIGHEST_ACCURACY)
        self.boundary = as_ends(
            boundary, "boundary", ("open", "even", "odd", "periodic")
        )
        self.axis = as_axis(axis)
        self.scheme = as_choice(scheme, "scheme", tuple(SHIFTS))
        if self.boundary.count("periodic") == 1:
            raise ValueError(
                f"boundary is {boundary}, but one end cannot be periodic alone."
            )
        self.spacing = _as_spacing(dx, length, self.boundary[0] == "periodic")

    @property
    def _ends(self) -> tuple[str, ...]:
        return self.boundary

    @property
    def _is_staggered(self) -> bool:
        return SHIFTS[self.scheme] != 0

    def _prepare(self, like: Any) -> tuple[Layout, int, Array]:
        """The layout, the number of samples, and the spacing, NaN if it is bad."""
        spacing = jnp.asarray(self.spacing, working_dtype(like.dtype))
        even = spacing.ndim == 0
        layout = Layout(self.deriv, self.accuracy, self.scheme, self.boundary, even)
        given = None if even else len(spacing) + (self.boundary[0] != "periodic")
        n = self._count(like.shape, layout.fewest_samples, given)
        return layout, n, jnp.where(is_monotonic(spacing), spacing, jnp.nan)

    def _per_unit(self, spacing: Array) -> Array:
        """The factor on the weights for unit spacing; NaN if bad or underflowed."""
        factor = (1 / spacing) ** self.deriv + 0 * spacing
        return jnp.where(factor > 0, factor, jnp.nan)

    def _apply(self, u: Array) -> Array:
        layout, n, spacing = self._prepare(u)
        axis = self.axis % u.ndim
        if layout.even:
            return apply_constant(
                even_matrix(layout, n), axis, u, self._per_unit(spacing)
            )
        if layout.full_width > WIDE:
            return apply_table(np.arange(n), *uneven_table(layout, spacing, n), axis, u)
        return apply_banded(uneven_matrix(layout, spacing, n), axis, u)

    def _entries(self, like: Like) -> Triplets:
        layout, n, spacing = self._prepare(like)
        if layout.even:
            rows, columns, values = entries(even_matrix(layout, n), n, like.dtype)
            matrix = Triplets(rows, columns, values * self._per_unit(spacing))
        elif layout.full_width > WIDE:
            columns, values, _ = uneven_table(layout, spacing, n)
            rows = np.tile(np.arange(n), len(columns))
            matrix = Triplets(rows, columns.ravel(), values.ravel())
        else:
            matrix = entries(uneven_matrix(layout, spacing, n), n, like.dtype)
        return along_axis(matrix, like.shape, self.axis)


def _as_spacing(dx: Any, length: Any, periodic: bool) -> Array:
    check_same_unit(dx=dx, length=length)
    given, length = as_array(dx, "dx"), magnitude(length)
    if (length is not None) != (periodic and given.ndim > 0):
        raise ValueError(
            'length is the period of coordinates with boundary="periodic". Pass it '
            "then, and only then."
        )
    if given.ndim == 0:
        if given.dtype.kind == "m":
            given = differences(np.stack([0 * given, given]))[0]
        return as_scalar(given, "dx")
    spacing = take_spacing(given, "dx")
    if periodic:
        as_scalar(length, "length")
        last = closing_step(spacing, length, "dx")
        spacing = (jnp if is_traced(last) else np).append(spacing, last)
    return as_leaf(spacing)
