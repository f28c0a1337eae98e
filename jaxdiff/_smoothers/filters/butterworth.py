"""The Butterworth low-pass filter, run both ways."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arguments import as_integer, setting
from ..._core.series import Series
from ..._core.status import Status
from ..base import UNSET, Fit, Traits
from ..correlate import Modes
from .circle import Circle
from .spectral import AbstractSpectralFilter


class Butterworth(AbstractSpectralFilter):
    """A low-pass filter with a flat passband and no delay.

    Away from the ends, the value is that of SciPy's `sosfiltfilt`, and the derivative
    is the exact one of that curve. Uneven, missing and weighted samples are resampled.

    For a step Δ, the gain at frequency f is `1 / (1 + (tan πfΔ / tan π cutoff Δ)^(2
    order))`.

    Args:
        order: From 1 to 32. The higher, the sharper the cutoff and the longer it rings.
        cutoff: Frequency at which the gain of both passes together is one half, in
            cycles per unit of `t`. It must be below half the sampling rate.

    References:
        Komarov, van Breugel and Kutz, arXiv:2512.09090.

    Examples:
        >>> t = jnp.arange(400) * 0.01
        >>> y = jnp.sin(t) + 0.1 * jnp.sin(200 * t)
        >>> round(float(jd.Butterworth(4, cutoff=2.0)(y, t).derivative[314]), 2)
        -1.0
    """

    order: int = eqx.field(
        static=True,
        default=2,
        converter=partial(as_integer, name="order", low=1, high=32),
    )
    cutoff: Float[Array, "..."] = setting("cutoff")
    _fades = True

    @property
    def _traits(self) -> Traits:
        return Traits(3, 2, linear=True, traceable=("order",))

    @classmethod
    def _candidates(cls) -> tuple["Butterworth", ...]:
        return tuple(cls(order, cutoff=UNSET) for order in (1, 2, 3, 4, 6, 10))

    def _ranges(self, series: Series) -> dict[str, tuple[Array, Array]]:
        return {"cutoff": (0.1 / series.span, 0.49 / series.spacing)}

    def _response(self, circle: Circle, step: Array, deriv: int) -> Array:
        omega = circle.frequencies
        edge = jnp.tan(jnp.pi * jnp.minimum(self.cutoff * step, 0.49999))
        ratio = jnp.abs(jnp.tan(omega[1:] / 2)) / edge
        gain = jax.nn.sigmoid(-2 * self.order * jnp.log(ratio))
        return jnp.pad(gain, (1, 0), constant_values=1) * omega**deriv

    def _modes(self, step: Array, deriv: int) -> Modes:
        """By partial fractions. A pole `s` of the analogue filter has the bilinear
        image `exp(2 artanh s)`, and stands for its conjugate too.
        """
        k = np.arange((self.order + 1) // 2)
        turns = np.exp(1j * np.pi * (2 * k + self.order + 1) / (2 * self.order))
        counts = np.where(2 * k + 1 == self.order, 1, 2) / self.order
        edge = jnp.tan(jnp.pi * jnp.minimum(self.cutoff * step, 0.24))
        dtype = jnp.result_type(edge, 1j)
        s = edge.astype(dtype) * turns.astype(dtype)
        rates, amplitudes = 2 * jnp.arctanh(s), counts.astype(dtype) * s / (s * s - 1)
        sides = (
            jnp.stack([amplitudes, amplitudes * x**deriv]) for x in (rates, -rates)
        )
        return Modes(rates, *sides)

    def _suits_even(self, step: Any, length: Any) -> Any:
        return 2 * self.cutoff * step < 1

    def _fit(self, series: Series, deriv: int) -> Fit:
        possible = 2 * self.cutoff * series.spacing < 1
        status = jnp.where(possible, Status.ok, Status.invalid_input)
        return super()._fit(series, deriv)._replace(status=status)

    def _check_spacing(self, spacing: np.ndarray) -> None:
        cutoff, nyquist = np.broadcast_arrays(self.cutoff, 0.5 / spacing)
        if (wrong := cutoff >= nyquist * (1 - 1e-6)).any():
            raise ValueError(
                f"cutoff must be within (0, {nyquist[wrong][0]:.6g}), which ends at "
                f"half the sampling rate, but is {cutoff[wrong][0]:.6g}. It is in "
                "cycles per unit of t."
            )
