"""Smoothing samples at scattered points, with the settings found from them."""

import dataclasses
from typing import Any

import numpy as np

from ..._core.arguments import as_integer, is_traced
from ..._core.containers import as_numbers
from ..._core.dtypes import working_dtype
from ..._core.errors import refuse, warn
from ..._core.notes import with_note
from ..._core.padding import cropped, is_plain_call, padded_to, rounded_up
from ..._core.samples import Source, take_samples
from ..._core.sigma import warn_of_misfit
from ..._core.status import Status
from .cloud import Cloud
from .fit import PointSamples, fit_cloud
from .samples import Places, column_names, own_points, take_points

_INDUCING, _MOST_INDUCING = 256, 4096
# A plain call doubles them by itself up to here. It takes many seconds at that size.
_MOST_UNASKED = 1024


def _explain(source: Source, places: Places, spanned: int) -> None:
    z, x = np.asarray(source.y), np.asarray(places.rounded)
    refuse(z, np.isinf(z), "z", "Mark samples that are unusable with NaN.")
    observed = ~np.isnan(z) & (
        source.weights is None or np.asarray(source.weights) != 0
    )
    advice = f"Every observed sample needs coordinates that are finite in {x.dtype}."
    refuse(x, ~np.isfinite(x) & observed[:, None], "points", advice)
    count, dim = observed.sum(), x.shape[1]
    if count < dim + 3:
        raise ValueError(f"z has {count} observed samples, but needs {dim + 3}.")
    if spanned < dim:
        raise ValueError(
            f"The observed points span {spanned} of their {dim} dimensions, so no "
            "slope across them can be found. Drop a column that is constant or follows "
            "from the others, or use coordinates along their line or plane."
        )
    raise ValueError(f"z or sigma does not fit {x.dtype}. Rescale them.")


def smooth_points(
    z: Any, points: Any = None, *, sigma: Any = None, inducing: int = _INDUCING
) -> Cloud:
    """Smooth noisy samples at scattered points in one to four dimensions.

    It is a Gaussian process, also known as kriging, whose length along each column and
    whose noise are found by marginal likelihood. Points may cluster and repeat, and
    outliers lose their weight. The noise should be uncorrelated. Gradients hold the
    choice of settings and outliers fixed.

    Args:
        z: The samples, in 1-D. NaN and masked entries are missing. For several
            quantities, use `jax.vmap`.
        points: Shaped (N, dim), or a table or dict of columns. Each column may have its
            own unit, and dates count in seconds. By default the index or coordinates
            of `z`.
        sigma: The samples' standard deviations, if you know them: a number, or one for
            each.
        inducing: How many of the points carry the function. With no more samples than
            that, the process is exact. A plain call doubles it as needed, up to 1,024.

    Returns:
        A cloud with a `value` at the points, and any `derivative` and its `std`, there
        or elsewhere.

    Raises:
        ValueError: If the points lie on a line or plane of fewer dimensions, or are too
            few. Under a transform, the result is NaN, with a status.

    References:
        Rasmussen and Williams (2006), doi:10.7551/mitpress/3206.001.0001.

    Examples:
        >>> points = jax.random.uniform(jax.random.key(0), (60, 2))
        >>> cloud = jd.smooth_points(points[:, 0] ** 2 + points[:, 1], points)
        >>> round(float(cloud.derivative((1, 0), at=[[0.5, 0.5]])[0]), 1)
        1.0
    """
    most = as_integer(inducing, "inducing", 8, _MOST_INDUCING)
    values = as_numbers(z, "z")
    if values.ndim != 1:
        raise ValueError(
            f"z has shape {values.shape}, but must be 1-D. Use jax.vmap for several "
            "quantities, and jd.smooth_field for samples on a grid."
        )
    if values.dtype.kind == "c":
        raise TypeError("z is complex. Smooth its real and imaginary parts separately.")
    given, source = take_samples(z, 1.0, 0, None, sigma=sigma)
    points, n = own_points(z) if points is None else points, len(values)
    places = take_points(points, z, n, working_dtype(given.y.dtype))
    dtype, dim = places.rest.dtype, places.rest.shape[1]
    if n < dim + 3:
        raise ValueError(f"z has {n} samples, but needs at least {dim + 3}.")

    samples = PointSamples(
        given.y, given.offset, given.weights, given.sigma, places, np.int32(n)
    )
    if is_plain_call(samples):
        size = rounded_up(n)
        weights = np.ones(n, dtype) if given.weights is None else given.weights
        samples = samples._replace(
            z=padded_to(given.y, size, np.nan),
            weights=padded_to(weights, size, 0),
            places=Places(*(padded_to(x, size, 0) for x in places)),
        )
    cloud, found = fit_cloud(samples, np.full(dim + 1, np.nan, dtype), most)
    if is_traced(cloud):
        return cloud
    while found.strained and most < _MOST_UNASKED:
        # If the fit missed detail, its settings may have taken that for noise.
        start = np.asarray(found.point) * (np.nan if cloud.status else 1)
        most = min(2 * most, _MOST_UNASKED)
        cloud, found = fit_cloud(samples, start, most)

    value, weights, own = cropped((cloud.value, cloud.weights, cloud._points), slice(n))
    if cloud.status > Status.not_converged:
        _explain(source, places, int(found.spanned))
    if cloud.status and not np.isfinite(np.asarray(cloud.noise)):
        warn("smooth_points overflowed. Rescale z, or use float64.")
    elif cloud.status:
        warn(
            f"Neighbouring residuals are correlated: z has finer detail than {most} "
            "inducing points hold, or correlated noise. Raise inducing, or smooth the "
            "region in parts."
        )
    elif given.sigma is not None:
        warn_of_misfit(source.y, source.weights, given.sigma, 0, value, weights)
    cloud = dataclasses.replace(cloud, value=value, weights=weights, _points=own)
    return with_note(cloud, (source.labels, column_names(points)))
