"""Polynomials fitted in overlapping windows, and blended."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arguments import as_integer, setting
from ..._core.series import Series
from ..base import UNSET, AbstractSmoother, Fit, Traits, by_parts
from ..knots import Knots, resolution
from .orthogonal import projection
from .windows import Windows


class SlidingPolynomial(AbstractSmoother):
    """Weighted least-squares polynomials in overlapping windows, blended together.

    Six windows cover each sample. The taper `cos²` weighs both the samples in a fit and
    the fits in the result. Fits use the true times and weights. A window holds a fixed
    number of observed times, so it stretches across a gap.

    In each window the polynomial p minimises `Σ taperᵢ wᵢ (yᵢ − p(tᵢ))²`.

    Args:
        degree: From 1 to 8, and at least the derivative wanted.
        width: Of a window, in units of `t`, at the typical step. It holds at least
            `3·(degree + 1)` samples.

    References:
        Cleveland (1979), doi:10.1080/01621459.1979.10481038, for local regression.
        Komarov, van Breugel and Kutz, arXiv:2512.09090.

    Examples:
        >>> t = jnp.linspace(0, 1, 50)
        >>> round(float(jd.SlidingPolynomial(1, width=0.3)(3 * t, t).derivative[9]), 2)
        3.0
    """

    degree: int = eqx.field(
        static=True,
        default=3,
        converter=partial(as_integer, name="degree", low=1, high=8),
    )
    width: Float[Array, "..."] = setting("width")

    @property
    def _traits(self) -> Traits:
        return Traits(self.degree + 1, self.degree, linear=True, ignores_padding=True)

    @classmethod
    def _candidates(cls) -> tuple["SlidingPolynomial", ...]:
        return tuple(cls(degree, width=UNSET) for degree in (1, 2, 3, 5))

    def _ranges(self, series: Series) -> dict[str, tuple[Array, Array]]:
        least = 3 * (self.degree + 1) * series.spacing
        return {"width": (least, least + 4 * series.span)}

    @by_parts
    def _fit(self, series: Series, deriv: int) -> Fit:
        steps = series.steps * (1 / series.spacing)
        knots = Knots.of(series, series.spacing, series.observed)
        windows = Windows.of(
            knots.place + knots.progress,
            series.weights,
            self.width / series.spacing,
            self.degree + 1,
        )
        u = windows.accumulate(jnp.pad(steps, (1, 0)) + 0 * windows.blend)
        basis = windows.polynomials(u, self.degree, deriv)
        curve = projection(series.y, basis, windows.totals)
        value, slope = windows.mix(curve[0]), windows.mix(curve[deriv])
        return Fit(value, slope / series.spacing**deriv, status=resolution(series))
