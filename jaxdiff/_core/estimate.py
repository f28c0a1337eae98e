"""The result of smoothing."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Inexact, Int

from .status import Outcome


class Estimate(Outcome, eqx.Module):
    """A smoothed signal and its derivative, at the times and in the order given.

    Attributes:
        value: The smoothed signal, shaped like `y`, with missing samples filled in.
        derivative: The derivative asked for, in units of `y` per unit of `t`.
        std: Posterior standard deviation of `derivative`, smoothing bias included.
            None if the method has no statistical model.
        status: A [`Status`][jaxdiff.Status] for each series.
        method: The smoother that made this. Its repr shows the settings.
        weights: From a method with a robust loss, the share of its weight that each
            sample kept: 1 if trusted, near 0 for an outlier, 0 if missing. Else None.
    """

    value: Inexact[Array, "..."]
    derivative: Inexact[Array, "..."]
    std: Float[Array, "..."] | None
    status: Int[Array, "..."]
    method: Any
    weights: Float[Array, "..."] | None = None
