"""Spectral derivatives on an interval, from samples at the Chebyshev nodes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.arguments import as_integer, is_traced
from .._core.containers import as_numbers
from .._core.dtypes import working_dtype
from .._core.grids import as_leaf, is_monotonic, take_interval, take_values
from .._core.notes import Noted, note_of, with_note
from .._core.programs import program
from .._core.units import check_units, unit_of, units_of
from .._numerics import loops
from .axial import HIGHEST_DERIV, AbstractDerivative, as_axis

_MOST_NODES = 10**8


def chebyshev_nodes(n: int, interval: Any = (-1.0, 1.0)) -> Float[Array, " n"]:
    """`n` points at which to sample for [`Chebyshev`][jaxdiff.Chebyshev], ascending.

    They are the extrema of a Chebyshev polynomial: both ends are among them, and they
    crowd toward the ends. The transform is quickest when `n - 1` has small factors.

    Returns:
        The points, shaped `(n,)`. `n` may be up to 10⁸.

    Examples:
        >>> jd.chebyshev_nodes(3, (0, 4))
        Array([0., 2., 4.], dtype=float32)
    """
    n = as_integer(n, "n", 2, _MOST_NODES)
    ends, length = take_interval(interval)
    xp: Any = jnp if is_traced(ends) else np
    # The sine of a centred angle is exactly symmetric, unlike the usual cosine.
    unit = xp.sin(xp.pi / 2 * xp.arange(1 - n, n, 2, dtype=ends.dtype) / (n - 1))
    nodes = ends[0] * (1 - unit) / 2 + ends[1] * (1 + unit) / 2
    return as_leaf(nodes + 0 * length)


def _mirrored(x: Array) -> Array:
    return jnp.concatenate([x, x[..., -2:0:-1]], -1)


def _first_derivative(u: Array) -> Array:
    """The derivative in cos θ, from the Fourier derivative in θ.

    This spares the running sums of `_differentiate`, which take as long as an FFT.
    """
    n = u.shape[-1]
    k = jnp.arange(n, dtype=u.dtype)
    series = jnp.fft.rfft(_mirrored(u))
    sines = jnp.sin(jnp.pi / (n - 1) * jnp.minimum(k, n - 1 - k)).at[:: n - 1].set(1)
    inside = jnp.fft.irfft(series * (1j * k.at[-1].set(0)))[..., :n] * (-1 / sines)
    # At the ends that is 0/0, and the limits are sums over the series.
    right = k.at[-1].divide(2) * k / (n - 1)
    limits = jnp.stack([right, jnp.where(k % 2 == 0, -right, right)], 1)
    ends = jnp.matmul(series.real, limits, precision="highest")
    return jnp.where(
        k == 0, ends[..., :1], jnp.where(k == n - 1, ends[..., 1:], inside)
    )


def _cosine_transform(x: Array) -> Array:
    """The type-I DCT along the last axis, which is its own inverse but for a factor."""
    if jnp.iscomplexobj(x):
        return lax.complex(_cosine_transform(x.real), _cosine_transform(x.imag))
    return jnp.fft.rfft(_mirrored(x)).real


def _differentiate(series: Array) -> Array:
    """From a function's cosine transform to its derivative's, on [-1, 1]."""
    n = series.shape[-1]
    k = jnp.arange(n, dtype=working_dtype(series.dtype))
    # Term k of the result sums terms k + 1, k + 3, ... of this, the last one halved.
    terms = (series * jnp.where(k == n - 1, k, 2 * k))[..., 1:]
    terms = jnp.pad(terms, [(0, 0)] * (series.ndim - 1) + [(0, 1 + n % 2)])
    pairs = terms.reshape(*series.shape[:-1], (n + 1) // 2, 2)
    sums = lax.cumsum(pairs, series.ndim - 1, reverse=True)
    return sums.reshape(terms.shape)[..., :n]


class Chebyshev(Noted, AbstractDerivative):
    """The derivative of the polynomial through samples at the Chebyshev nodes.

    It is exact to rounding for smooth functions, periodic or not, ends included, and
    takes N log N time. It magnifies noise, above all at the ends: smooth noisy data.

    With `x = cos θ` the polynomial is a cosine series, and `du/dx = −(du/dθ) / sin θ`.

    Args:
        interval: `(a, b)`. The samples are at `jd.chebyshev_nodes(n, (a, b))`.
        deriv: Which derivative, up to 64.
        axis: The axis to differentiate along.

    Attributes:
        start: `a`, which only `evaluate` needs.
        length: `b - a`.

    References:
        Trefethen (2000), doi:10.1137/1.9780898719598.

    Examples:
        >>> x = jd.chebyshev_nodes(4, (0, 2))
        >>> round(float(jd.Chebyshev((0, 2)).evaluate(x**3, 1.0)), 4)
        3.0
    """

    start: Float[Array, ""]
    length: Float[Array, ""]
    deriv: int = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    def __init__(self, interval: Any = (-1.0, 1.0), deriv: int = 1, axis: int = 0):
        ends, length = take_interval(interval)
        self.start, self.length = as_leaf(ends[0]), as_leaf(length)
        self.deriv = as_integer(deriv, "deriv", 0, HIGHEST_DERIV)
        self.axis = as_axis(axis)
        # The leaves are plain numbers. A unit is no field, so a transform drops it.
        if unit := unit_of(interval[0]):
            with_note(self, unit)

    def _prepare(self, u: Array) -> tuple[Array, Array]:
        """The samples along the last axis, and the length, NaN if it is bad."""
        self._count(u.shape, max(self.deriv + 1, 2), None)
        length = jnp.asarray(self.length, working_dtype(u.dtype))
        length = jnp.where(is_monotonic(length), length, jnp.nan)
        u = jnp.moveaxis(u, self.axis, -1)
        # The rounding of an offset would be magnified by the square of the nodes.
        return (u - u[..., :1] if self.deriv else u), length

    def _series(self, u: Array) -> Array:
        """The derivative in Tₖ of `1 - 2(x - a)/length`, with inner terms halved."""
        u, length = self._prepare(u)
        n, series = u.shape[-1], _cosine_transform(u)
        for _ in range(self.deriv):
            series = _differentiate(series) * (-2 / length)
        return series * (1 / (2 * n - 2) + 0 * length)

    def _apply(self, u: Array) -> Array:
        if self.deriv == 1 and not jnp.iscomplexobj(u):
            u, length = self._prepare(u)
            result = _first_derivative(u) * (-2 / length)
        else:
            result = _cosine_transform(self._series(u))
        return jnp.moveaxis(result, -1, self.axis)

    def evaluate(self, u: Any, x: Any) -> Inexact[Array, "..."]:
        """The derivative anywhere in the interval; with `deriv=0`, the value.

        Args:
            u: Samples at the nodes.
            x: Points of any shape, which takes the place of `axis` in the result. One
                outside the interval is an error, or if traced gives NaN.

        Returns:
            An array like `u`, with the shape of `x` in place of `axis`.

        Examples:
            >>> x = jd.chebyshev_nodes(4, (0, 2))
            >>> round(float(jd.Chebyshev((0, 2)).evaluate(x**2, 1.5)), 4)
            3.0
        """
        check_units(units_of({"x": x}), note_of(self), clock="interval")
        x = as_numbers(x, "x")
        if x.dtype.kind == "c":
            raise TypeError("x must be real, not complex.")
        if not is_traced((x, self)):
            x = np.asarray(x, np.float64)
            start, length = np.asarray(self.start), np.asarray(self.length)
            _check_inside(x, start, length)
        u = as_numbers(u, "u")
        self._count(u.shape, 2, None)
        return _evaluate(self, take_values(u, "u", self._blind_to), take_values(x, "x"))


def _slack(start: Any, length: Any) -> Any:
    """How far outside the interval rounding can put one of its ends."""
    return 4 * jnp.finfo(start.dtype).eps * (abs(start) + length)


def _check_inside(x: np.ndarray, start: np.ndarray, length: np.ndarray) -> None:
    slack = _slack(start, length)
    if slack > 1e-2 * length:
        raise ValueError(
            f"{start.dtype} cannot place points in an interval of length {length} that "
            f"starts at {start}. Shift the interval and x to start near zero."
        )
    outside = ~((x >= start - slack) & (x <= start + length + slack))
    if outside.any():
        raise ValueError(
            f"x is {x[outside][0]} at index {outside.argmax()}, outside the interval "
            f"from {start} to {start + length}. A polynomial is no guide out there."
        )


@program
def _evaluate(operator: Chebyshev, u: Array, x: Array) -> Array:
    series = operator._series(u.astype(jnp.promote_types(u.dtype, jnp.float32)))
    start, length = jnp.asarray(operator.start), jnp.asarray(operator.length)
    slack = _slack(start, length) + 4 * jnp.finfo(x.dtype).eps * abs(x)
    inside = (x >= start - slack) & (x <= start + length + slack)
    z = (1 - 2 * (jnp.where(inside, x, start) - start) / length).ravel()
    z = z.astype(working_dtype(u.dtype))

    def clenshaw(sums: tuple[Array, Array], term: Array) -> tuple[tuple, None]:
        return (term[..., None] + 2 * z * sums[0] - sums[1], sums[0]), None

    terms = jnp.moveaxis(series, -1, 0)
    terms = terms.at[1:-1].multiply(2)
    zero = jnp.zeros((*terms.shape[1:], x.size), terms.dtype)
    (first, second), _ = loops.scan(clenshaw, (zero, zero), terms, reverse=True)
    result = jnp.where(inside.ravel(), first - z * second, jnp.nan)
    axis = operator.axis % u.ndim
    shape = *u.shape[:axis], *x.shape, *u.shape[axis + 1 :]
    return jnp.moveaxis(result, -1, axis).reshape(shape).astype(u.dtype)
