"""Linear filters on an even grid, which are known by their gain at each frequency."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.series import Series
from ..base import Traits
from .grid import AbstractGridFilter
from .sine import Sines, frequencies


class AbstractSpectralFilter(AbstractGridFilter):
    """A subclass gives its response. The cost is an FFT, however wide the filter."""

    @abc.abstractmethod
    def _response(self, omega: Array, step: Array, deriv: int) -> Array:
        """The gain at `omega` radians a step, times its stand-in for `omega**deriv`."""

    @property
    def _traits(self) -> Traits:
        return Traits(3, 2, linear=True)

    def _has_shortcut(self, length: int, width: int) -> bool:
        return self._traits.linear and length * width >= 2**20

    def _bandwidth(self, series: Series) -> Float[Array, ""]:
        omega = frequencies(len(series.y), series.steps.dtype)
        power = jnp.square(self._response(omega, series.spacing, 0))
        # A smooth gain is one half a fifth beyond its equivalent noise bandwidth.
        return 0.6 * jnp.mean(power) / series.spacing

    def _filter(
        self, y: Array, step: Array, deriv: int, series: Series
    ) -> tuple[Array, Array]:
        omega = frequencies(len(y), y.dtype)
        gain = self._response(omega, step, 0)
        return Sines.of(y, gain).curves(gain, self._response(omega, step, deriv), deriv)
