"""Smoothing by differencing and integrating, over and over."""

from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arguments import as_integer, setting
from ..._core.series import Series
from ..base import UNSET, Traits
from .circle import Circle
from .sine import centred_difference
from .spectral import AbstractSpectralFilter


def _as_accuracy(value: Any) -> int:
    if as_integer(value, "accuracy", 2, 4) == 3:
        raise ValueError("accuracy must be 2 or 4, not 3.")
    return int(value)


class IteratedDifference(AbstractSpectralFilter):
    """Rounds of a centred difference and the trapezoid rule, then one more difference.

    Each round is a low-pass filter: at accuracy 2, the average with weights ¼, ½, ¼.
    All the rounds are done at once, so their number costs nothing and need not be
    whole. Uneven, missing and weighted samples are resampled.

    At accuracy 2, the gain at ω radians a step is `cos(ω/2)^(2 iterations)`.

    Args:
        accuracy: Of the stencil: 2 or 4.
        iterations: The number of rounds. Zero leaves the plain finite difference. At
            accuracy 2 it smooths like a Gaussian of `√(iterations/2)` steps.

    References:
        Komarov, van Breugel and Kutz, arXiv:2512.09090.

    Examples:
        >>> t = jnp.linspace(0, 1, 50)
        >>> round(float(jd.IteratedDifference(iterations=9)(3 * t, t).derivative[9]), 2)
        3.0
    """

    accuracy: int = eqx.field(static=True, default=2, converter=_as_accuracy)
    iterations: Float[Array, "..."] = setting("iterations", allow_zero=True)
    _fades = True

    @property
    def _traits(self) -> Traits:
        return Traits(3, 2, linear=True, counts_samples=True)

    @classmethod
    def _candidates(cls) -> tuple["IteratedDifference", ...]:
        return tuple(map(partial(cls, iterations=UNSET), (2, 4)))

    def _ranges(self, series: Series) -> dict[str, tuple[Array, Array]]:
        count = series.span / series.spacing
        return {"iterations": (jnp.full_like(count, 0.1), count**2)}

    def _response(self, circle: Circle, step: Array, deriv: int) -> Array:
        omega = circle.frequencies
        square = jnp.minimum(jnp.sin(omega / 2) ** 2, 1 - jnp.finfo(omega.dtype).eps)
        loss = jnp.log1p(-square) + jnp.log1p(2 / 3 * square) * (self.accuracy > 2)
        gain = jnp.exp(self.iterations * loss)
        return gain * centred_difference(omega, deriv, self.accuracy)
