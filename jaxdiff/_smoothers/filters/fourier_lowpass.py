"""The ideal low-pass filter."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arguments import setting
from ..._core.series import Series
from ..._numerics.clamp import clamp
from ..base import UNSET
from .circle import Circle
from .spectral import AbstractSpectralFilter


class FourierLowpass(AbstractSpectralFilter):
    """The least-squares fit of a straight line and the sines up to `cutoff`.

    The sines vanish half a step beyond each end, so the signal need not be periodic. A
    sine within one mode of the cutoff is kept in part, which gives `cutoff` a gradient.
    A kink rings through the whole series. Uneven, missing and weighted samples are
    resampled.

    Args:
        cutoff: In cycles per unit of `t`.

    References:
        Komarov, van Breugel and Kutz, arXiv:2512.09090.

    Examples:
        >>> t = jnp.linspace(0, 1, 50)
        >>> round(float(jd.FourierLowpass(cutoff=5.0)(3 * t, t).derivative[9]), 2)
        3.0
    """

    cutoff: Float[Array, "..."] = setting("cutoff")

    @classmethod
    def _candidates(cls) -> tuple["FourierLowpass", ...]:
        return (cls(cutoff=UNSET),)

    def _ranges(self, series: Series) -> dict[str, tuple[Array, Array]]:
        return {"cutoff": (0.1 / series.span, 0.5 / series.spacing)}

    def _response(self, circle: Circle, step: Array, deriv: int) -> Array:
        omega = circle.frequencies
        inside = (2 * jnp.pi * self.cutoff * step - omega) / omega[1]
        gain = (1 + jnp.sin(jnp.pi / 2 * clamp(inside, -1, 1))) / 2
        return gain * omega**deriv
