"""A smooth function that was fitted at scattered points."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.arguments import is_traced
from ..._core.errors import refuse
from ..._core.labels import Labels, as_dataset, as_frame
from ..._core.notes import Noted, note_of
from ..._core.padding import cropped, is_plain_call, padded_to, rounded_up
from ..._core.programs import program
from ..._core.status import Outcome, Status, blank_unless
from ..._numerics.averages import safe_sqrt
from ..fields.smoother import as_orders
from .process import Process, by_chunks
from .samples import Places, take_places


class Surface(eqx.Module):
    """The posterior, and the units that it has.

    Attributes:
        origin: Its rounded part and the rest.
        middle: Of the points, from `origin`.
        spread: Their deviation along each axis.
        noise: The deviation of a sample of weight one, over `scale`.
    """

    process: Process
    origin: Float[Array, "2 dim"]
    middle: Float[Array, " dim"]
    spread: Float[Array, " dim"]
    centre: Float[Array, ""]
    scale: Float[Array, ""]
    noise: Float[Array, ""]
    status: Int[Array, ""]

    def at(self, places: Places, count: Any, orders: tuple, std: bool) -> Array:
        x = (places.less(Places(*self.origin)) - self.middle) / self.spread
        placed = jnp.all(jnp.isfinite(x), 1)

        def each(x: Array) -> tuple:
            if std:
                variance = jnp.add(*self.process.variances(x, orders))
                return None, self.noise * safe_sqrt(variance)
            return None, self.process.mean(x, orders)

        x = jnp.where(placed[:, None], x, 0)
        result = by_chunks(each, None, (x,), count)[1] * self.scale
        for spread, order in zip(self.spread, orders, strict=False):
            result *= (1 / spread) ** order
        result += 0 if std or any(orders) else self.centre
        return blank_unless(placed & (self.status <= Status.not_converged), result)


@partial(program, static=(3, 4, 5))
def _evaluated(
    surface: Surface, places: Places, count: Any, orders: tuple, std: bool, dtype: Any
) -> Array:
    function = partial(Surface.at, count=count, orders=orders, std=std)
    # After a vmap, every leaf of the cloud has its axes in front.
    for _ in range(surface.status.ndim):
        function = jax.vmap(function, (0, 0 if places.rest.ndim > 2 else None))
    return function(surface, places).astype(dtype)


class Cloud(Outcome, Noted, eqx.Module):
    """A smoothed function of scattered points, with any partial derivative anywhere.

    Attributes:
        value: At the points, with missing samples filled in.
        status: A [`Status`][jaxdiff.Status]. It is `not_converged` if the residuals
            show finer detail than the inducing points can hold.
        weights: The share of its weight that each sample kept: 1 if trusted, near 0 for
            an outlier, and 0 if missing.
        noise: The standard deviation of the samples' error. With a `sigma` for each,
            the smallest.
        lengths: For each column, in its unit, the standard deviation of the Gaussian
            kernel. Points that far apart have a correlation of 0.6.
    """

    value: Float[Array, " n"]
    status: Int[Array, ""]
    weights: Float[Array, " n"]
    noise: Float[Array, ""]
    lengths: Float[Array, " dim"]
    _surface: Surface
    _points: tuple[Array, Array]

    def _partial(self, orders: Any, at: Any, std: bool) -> Array:
        dim, places = self.lengths.shape[-1], Places(*self._points)
        orders = as_orders(orders, dim)
        if at is not None:
            names = note_of(self, (None, None))[1]
            places = take_places(at, "at", places.rest.dtype, names)
            if places.rest.shape[1] != dim:
                raise ValueError(
                    f"at has shape {np.shape(at)}, but the points have {dim} columns. "
                    f"Pass (M, {dim})."
                )
            if not is_traced(places):
                x = np.asarray(places.rounded)
                refuse(x, np.isinf(x), "at", "Every coordinate must be finite.")
        count = places.rest.shape[-2]
        if is_plain_call(places, self._surface) and not np.ndim(self.status):
            size = rounded_up(count)
            places = Places(*(padded_to(x, size, 0) for x in places))
        arguments = (
            self._surface,
            places,
            np.int32(count),
            orders,
            std,
            self.value.dtype,
        )
        return cropped(_evaluated(*arguments), slice(count), np.ndim(self.status))

    def derivative(self, orders: Any, at: Any = None) -> Float[Array, " m"]:
        """A partial derivative.

        Args:
            orders: For each column, from 0 to 4. `(1, 0)` is the slope along the first,
                and 0 is the value.
            at: Other points, shaped (M, dim) or with the same named columns.

        Returns:
            An entry for each point, in units of `z` per unit of each column.
        """
        return self._partial(orders, at, False)

    def std(self, orders: Any = 0, at: Any = None) -> Float[Array, " m"]:
        """The posterior standard deviation of `derivative`, bias included.

        Returns:
            An entry for each point. It grows with the distance from the samples.
        """
        return self._partial(orders, at, True)

    def _curves(self, orders: Any) -> tuple[dict[str, Any], Labels]:
        curves = {"value": self.value}
        if orders is not None:
            curves |= {"derivative": self.derivative(orders), "std": self.std(orders)}
        labels = note_of(self, (Labels(), None))[0]
        return curves, labels if any(labels.names) else labels._replace(
            names=("point",)
        )

    def to_pandas(self, orders: Any = None) -> Any:
        """With the labels of `z`.

        Returns:
            A DataFrame of `value`; and given `orders`, of that `derivative` and its
            `std`.
        """
        return as_frame(*self._curves(orders))

    def to_xarray(self, orders: Any = None) -> Any:
        """Like `to_pandas`.

        Returns:
            A Dataset.
        """
        return as_dataset(*self._curves(orders))
