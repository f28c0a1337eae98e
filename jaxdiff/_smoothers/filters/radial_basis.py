"""A damped fit of Gaussian bumps."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arguments import setting
from ..._core.series import Series
from ..base import UNSET
from .circle import Circle
from .spectral import AbstractSpectralFilter


class RadialBasis(AbstractSpectralFilter):
    """A straight line plus a Gaussian bump at each sample.

    The bumps' heights solve `(A + damping·I) c = y − line`, where `A` holds the bumps
    at the samples, each with its negated mirror images beyond the ends. No bump is cut
    off, and a wide one costs no more. Uneven, missing and weighted samples are
    resampled.

    Args:
        width: The bumps' standard deviation, in units of `t`. Half a step at least is
            used.
        damping: The noise's variance over the signal's.

    References:
        Komarov, van Breugel and Kutz, arXiv:2512.09090.

    Examples:
        >>> t = jnp.linspace(0, 1, 50)
        >>> round(float(jd.RadialBasis(width=0.1)(3 * t, t).derivative[9]), 2)
        3.0
    """

    width: Float[Array, "..."] = setting("width")
    damping: Float[Array, "..."] = setting("damping", default=0.1)

    @classmethod
    def _candidates(cls) -> tuple["RadialBasis", ...]:
        return (cls(width=UNSET),)

    def _ranges(self, series: Series) -> dict[str, tuple[Array, Array]]:
        one = jnp.ones_like(series.span)
        return {
            "width": (series.spacing, series.span),
            "damping": (1e-4 * one, 3 * one),
        }

    def _response(self, circle: Circle, step: Array, deriv: int) -> Array:
        omega = circle.frequencies
        width = jnp.maximum(self.width / step, 0.5)
        # Sampling folds the bump's spectrum. Further folds are below rounding.
        folds = omega + math.tau * jnp.arange(-3, 3, dtype=omega.dtype)[:, None]
        spectra = math.sqrt(math.tau) * width * jnp.exp(-((width * folds) ** 2) / 2)
        return jnp.sum(spectra * folds**deriv, 0) / (jnp.sum(spectra, 0) + self.damping)
