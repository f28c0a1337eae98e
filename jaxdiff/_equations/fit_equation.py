"""The parameters of a differential equation, from noisy samples and with no solver."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._core.arguments import as_setting, broadcasts_to, is_traced
from .._core.containers import as_numbers
from .._core.dtypes import cast, float_dtype, working_dtype
from .._core.errors import refuse, warn
from .._core.padding import is_plain_call, on_host
from .._core.pairing import own_times
from .._core.status import Outcome, Status
from .._core.units import is_from
from .axes import listed_axes, steps_after, take_periodic, take_steps
from .fit import fit_one
from .weak_form import check_width, take_width
from .widths import sizes_for
from .windows import FEWEST


class FittedEquation(Outcome, eqx.Module):
    """The result of [`fit_equation`][jaxdiff.fit_equation].

    Attributes:
        params: A PyTree like the start.
        std: Their standard errors, likewise. One that the data cannot fix is huge.
        cov: Their covariance, in the order of `jax.flatten_util.ravel_pytree`.
        noise: The standard deviation of each component's noise.
        status: A [`Status`][jaxdiff.Status]. It is `not_converged` if the search ran
            out of steps, or if the equation does not fit.
        misfit: χ² for each degree of freedom, which is near one if the equation holds.
            Above one, `std` is widened by its square root.
        width: That of the test functions, along each axis.
    """

    params: Any
    std: Any
    cov: Float[Array, "p p"]
    noise: Float[Array, "..."]
    status: Int[Array, ""]
    misfit: Float[Array, ""]
    width: Float[Array, " dim"]


def _take_start(start: Any, dtype: Any) -> PyTree:
    def take(path: tuple, x: Any) -> Any:
        name = f"start{jax.tree_util.keystr(path)}"
        x = as_numbers(x, name)
        if x.dtype.kind == "c":
            raise TypeError(f"{name} is complex. Fit its two parts as real numbers.")
        if not is_traced(x):
            flat = np.atleast_1d(x)
            refuse(flat, ~np.isfinite(flat), name, "It must be finite.")
        return cast(x, dtype)

    start = jax.tree.map_with_path(take, start)
    if not sum(x.size for x in jax.tree.leaves(start)):
        raise ValueError("start holds no parameters. Pass a number for each.")
    return start


def _own_coordinates(u: Any) -> tuple:
    count = u.ndim if is_from(u, "xarray", "DataArray") else 1
    found = [own_times(u, axis) for axis in range(count)]
    numeric = [x is not None and x.dtype.kind in "fiumM" for x in found]
    if not numeric[0]:
        raise TypeError("coordinates were left out, and u has none. Pass them.")
    return tuple(found[: [*numeric, False].index(False)])


def _like(start: PyTree, flat: Array) -> PyTree:
    def part(end: int, like: Array) -> Array:
        return on_host(lambda x: x[end - like.size : end].reshape(like.shape), flat)

    leaves, structure = jax.tree.flatten(start)
    ends = np.cumsum([x.size for x in leaves]).tolist()
    return jax.tree.unflatten(structure, list(map(part, ends, leaves)))


def fit_equation(
    equation: Callable[[Array, Any, Any], Any],
    start: Any,
    u: Any,
    coordinates: Any = None,
    *,
    periodic: Any = False,
    width: Any = None,
    sigma: Any = None,
) -> FittedEquation:
    """Fit the parameters of an ODE or a PDE to noisy samples, with error bars.

    It works on the weak form, so it needs no solver and no derivative of the samples.
    It weighs the residuals by the covariance that the noise gives them, and removes the
    bias that noise brings into nonlinear terms. The noise should be uncorrelated. The
    parameters have gradients in the samples, and in whatever `equation` closes over.
    Those hold the width and the noise fixed.

    Args:
        equation: `equation(u, D, params)` gives arrays that are zero where it holds.
            `D` is called like a [`WeakForm`][jaxdiff.WeakForm], and every term goes
            through it. It is compiled once for each function, so define it once.
        start: A PyTree of numbers or arrays. Where they enter linearly, any will do.
        u: The samples. The coordinates belong to its leading axes, and any further
            ones hold components, each with its own noise. NaN and masked entries are
            missing.
        coordinates: As for `WeakForm`. By default those of a pandas or xarray `u`.
        periodic: For each axis, or for all.
        width: The test functions' full widths. By default, of several that are tried,
            those that give the smallest errors.
        sigma: The standard deviation of the noise, or one for each component, if you
            know it.

    Returns:
        The `params`, their `std` and `cov`, the `noise`, and a `status`.

    Warns:
        RuntimeWarning: If the equation does not fit, or the search did not converge.

    References:
        Bortz, Messenger and Dukic (2023), arXiv:2302.13271.

    Examples:
        >>> t = jnp.linspace(0, 2, 200)
        >>> y = jd.signals.add_noise(jax.random.key(0), jnp.exp(-1.5 * t), scale=0.01)
        >>> fit = jd.fit_equation(lambda y, D, k: D(y, 1) + k * D(y, 0), 10.0, y, t)
        >>> round(float(fit.params), 1)
        1.5
    """
    if not callable(equation):
        raise TypeError("equation must be a function of (u, D, params).")
    values = as_numbers(u, "u")
    if values.dtype.kind == "c":
        raise TypeError("u is complex. Pass its two parts as components.")
    dtype = working_dtype(float_dtype(values))
    axes = listed_axes(_own_coordinates(u) if coordinates is None else coordinates)
    dim, values = len(axes), cast(values, dtype)
    if values.ndim < dim or min(values.shape[:dim]) <= FEWEST + 3:
        raise ValueError(
            f"u has shape {values.shape}, but needs {FEWEST + 4} samples along each of "
            f"its first {dim} axes, to which the coordinates belong."
        )
    wraps = take_periodic(periodic, dim)
    steps = tuple(
        cast(
            steps_after(take_steps(x, k, wraps[k]), values.shape[k], k, wraps[k]), dtype
        )
        for k, x in enumerate(axes)
    )
    if width is not None:
        width = take_width(width, dim)
        for k in range(dim) if not is_traced((width, steps)) else ():
            check_width(np.asarray(steps[k]), float(np.asarray(width)[k]), k)
    if sigma is not None:
        sigma = as_setting(sigma, "sigma", allow_zero=True)
        if not broadcasts_to(sigma.shape, values.shape[dim:]):
            raise ValueError(
                f"sigma has shape {sigma.shape}, but the components of u have shape "
                f"{values.shape[dim:]}. Pass a number, or one for each."
            )
    gaps = is_traced(values)
    if not gaps:
        seen = np.asarray(values)
        refuse(seen, np.isinf(seen), "u", "Mark samples that are unusable with NaN.")
        gaps = bool(np.isnan(seen).any())

    start = _take_start(start, dtype)
    problem = start, values, steps, width, sigma
    sizes = sizes_for(values, steps, width, wraps)
    differentiable = not is_plain_call(problem)
    found = fit_one(equation, *problem, wraps, *sizes, gaps, differentiable)
    if not is_traced(found):
        _report(found)
    std = on_host(lambda x: x.diagonal() ** 0.5, found.cov)
    params, std = _like(start, found.params), _like(start, std)
    return FittedEquation(
        params, std, found.cov, found.noise, found.status, found.misfit, found.width
    )


def _report(found: Any) -> None:
    if found.status == Status.too_few_samples:
        raise ValueError(
            "There are no more residuals than parameters. Either u has too few "
            "observed samples or too wide gaps, or the equation is not finite at the "
            "start, or does not depend on u."
        )
    if found.status == Status.invalid_input:
        raise ValueError(
            "The equation or its slopes are not finite at these samples and the start. "
            "Noise may have taken u out of the domain of a logarithm or a root."
        )
    if not found.fits:
        warn(
            "The equation does not fit: its residuals are "
            f"{float(found.misfit) ** 0.5:.3g} times what the noise explains. A term "
            "may be missing, the start too far off, or the noise correlated."
        )
    elif found.status:
        warn(
            "fit_equation did not converge. Start from its result, or drop a parameter."
        )
