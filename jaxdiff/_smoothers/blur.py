"""Rounding off a fit with a Gaussian."""

import jax.numpy as jnp
from jaxtyping import Array

from .._core.series import Series
from .._linalg.gauss import gaussian_sums


def blurred(series: Series, width: Array, curve: list[Array]) -> list[Array]:
    """Average a value and its derivatives over a Gaussian with this deviation.

    Each sample counts for the time that it covers. Where the average is lopsided, as it
    is at the ends, the next derivative corrects for that.
    """
    on = width > 0
    width = jnp.where(on, width, series.spacing)
    steps = series.steps * (1 / width)
    # A sample beside a long gap stands for no more of it than the kernel reaches.
    covered = jnp.pad(jnp.minimum(steps, 8), 1)
    cells = (covered[1:] + covered[:-1]) * (width / series.spacing)
    columns = jnp.stack([jnp.ones_like(cells), *curve], 1) * cells[:, None]
    sums, moments = gaussian_sums(steps, columns, 1)
    means, lean = list((sums / sums[:, :1]).T[1:]), moments[:, 0] / sums[:, 0] * width
    slopes = [*means[1:], jnp.zeros_like(lean)]
    parts = zip(curve, means, slopes, strict=True)
    return [jnp.where(on, mean - lean * slope, x) for x, mean, slope in parts]
