"""A moving average or median, and then a finite difference."""

from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arguments import as_choice, as_integer, setting
from ..._core.series import Series
from ..._numerics import loops
from ..._numerics.clamp import at_least, clamp
from ..base import UNSET, Traits
from .circle import Circle
from .ranks import range_medians
from .sine import centred_difference
from .spectral import AbstractSpectralFilter

Kernel = Literal["mean", "gaussian", "friedrichs", "median"]
_KERNELS: tuple[Kernel, ...] = "mean", "gaussian", "friedrichs", "median"


def _running_median(y: Array, half_width: Array, n: Any) -> Array:
    """The running median of `n` samples. A fractional reach blends two whole ones."""
    index = jnp.minimum(jnp.arange(len(y)), n - 1)
    half_width = jnp.minimum(half_width, (n - 1) // 3)
    below = jnp.floor(half_width).astype(index.dtype)
    r = jnp.minimum(below + jnp.arange(2)[:, None], (n - 1) // 3)
    centre = jnp.clip(index, r, n - 1 - r)
    medians = range_medians(y, centre - r, centre + r + 1)
    # Where the window does not fit, go on along the line through two that do.
    inner = jnp.take_along_axis(medians, centre + jnp.sign(centre - index) * r, 1)
    medians += (medians - inner) * (abs(centre - index) / jnp.maximum(r, 1)).astype(
        y.dtype
    )
    return medians[0] + (half_width - below) * (medians[1] - medians[0])


class KernelSmoothing(AbstractSpectralFilter):
    """A moving average or median, followed by a centred difference.

    Uneven, missing and weighted samples are resampled.

    The value is `Σ K(tⱼ − t) yⱼ / Σ K(tⱼ − t)`, for the kernel K.

    Args:
        kernel: `"mean"`; `"gaussian"`, whose deviation is a sixth of the width;
            `"friedrichs"`, the bump `exp(−1/(1 − x²))`; or `"median"`, which ignores
            outliers and is not linear.
        width: Of the whole window, in units of `t`. It need not be a whole number of
            steps. A median's is at most two thirds of the series.
        iterations: How many times to smooth.

    References:
        Komarov, van Breugel and Kutz, arXiv:2512.09090.

    Examples:
        >>> t = jnp.linspace(0, 1, 50)
        >>> round(float(jd.KernelSmoothing(width=0.2)(3 * t, t).derivative[9]), 2)
        3.0
    """

    kernel: Kernel = eqx.field(
        static=True,
        default="gaussian",
        converter=partial(as_choice, name="kernel", choices=_KERNELS),
    )
    width: Float[Array, "..."] = setting("width")
    iterations: int = eqx.field(
        static=True,
        default=1,
        kw_only=True,
        converter=partial(as_integer, name="iterations", low=1, high=1000),
    )
    _fades = True

    @property
    def _traits(self) -> Traits:
        median = self.kernel == "median"
        return Traits(3, 2, linear=not median, robust=median)

    @classmethod
    def _candidates(cls) -> tuple["KernelSmoothing", ...]:
        return tuple(cls(kernel, width=UNSET) for kernel in _KERNELS)

    def _ranges(self, series: Series) -> dict[str, tuple[Array, Array]]:
        return {"width": (series.spacing, 2 * series.span)}

    def _response(self, circle: Circle, step: Array, deriv: int) -> Array:
        omega = circle.frequencies
        half = self.width / step / 2
        index = jnp.arange(2 * circle.size)
        lags = jnp.abs(jnp.minimum(index, 2 * circle.n - index)).astype(omega.dtype)
        if self.kernel == "gaussian":
            taps = jnp.exp(-4.5 * jnp.square(lags / half))
        elif self.kernel == "friedrichs":
            taps = jnp.exp(1 - 1 / jnp.maximum(1 - jnp.square(lags / half), 1e-3))
        else:
            taps = clamp(jnp.maximum(half, 0.5) + 0.5 - lags, 0, 1)
        sums = circle.rfft(taps).real
        return (sums / sums[0]) ** self.iterations * centred_difference(omega, deriv)

    def _filter(
        self, y: Array, step: Array, deriv: int, series: Series
    ) -> tuple[Array, Array]:
        if self._traits.linear:
            return super()._filter(y, step, deriv, series)
        half_width = at_least(self.width / step - 1, 0) / 2
        n, index = series.length, jnp.arange(len(y))
        y = loops.fori_loop(
            0, self.iterations, lambda _, x: _running_median(x, half_width, n), y
        )
        # At the ends the slope is one-sided, and the bend is that of the next sample.
        before, after = jnp.clip(index - 1, 0, n - 2), jnp.minimum(index + 1, n - 1)
        slopes = (y[after] - y[before]) / (after - before).astype(y.dtype)
        bends = jnp.diff(y, 2)[jnp.clip(index - 1, 0, n - 3)]
        return y, (y, slopes, bends)[deriv]
