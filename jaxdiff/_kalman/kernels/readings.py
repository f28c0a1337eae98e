"""Taking the samples and inputs of a system, and giving back a result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.containers import AnyArray, as_numbers
from ..._core.dtypes import cast, float_dtype
from ..._core.errors import refuse
from ..._core.padding import on_host
from ..._core.pairing import in_dimension_order
from ..._core.status import Status, blank_unless
from ..models.discrete import LinearModel
from ..models.matrices import check_shapes
from ..posterior import Posterior
from .system import steps_of


class Readings(NamedTuple):
    """One series, with NaN where a reading is missing.

    Attributes:
        valid: Whether the model can be used.
    """

    y: Float[Array, "t m"]
    u: Any
    valid: Bool[Array, ""]

    def clean(self) -> tuple[Array, Bool[Array, "t m"], Any, Bool[Array, ""]]:
        """`y`, where it is present, and `u`, all finite; and whether all is valid."""
        y, u, valid = self
        valid &= ~jnp.any(jnp.isinf(y))
        if u is not None and jnp.issubdtype(u.dtype, jnp.floating):
            valid &= jnp.all(jnp.isfinite(u))
            u = jnp.where(jnp.isfinite(u), u, 1).astype(y.dtype)
        return jnp.where(jnp.isfinite(y), y, 0), ~jnp.isnan(y), u, valid


def _shaped(x: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    return x if x.shape == shape else on_host(lambda x: x.reshape(shape), x)


def _take_inputs(model: Any, u: Any, lead: tuple[int, ...]) -> AnyArray:
    if not isinstance(model, LinearModel):
        if u is not None and u.shape[: len(lead)] != lead:
            raise ValueError(
                f"u has shape {u.shape}, but y has {lead[0]} samples. Pass an input "
                "for each."
            )
        return u
    if u is None and model.B is not None:
        raise ValueError("The model has B, but u is None. Pass the inputs, or zeros.")
    if model.B is None:
        if u is not None:
            raise ValueError("u is given, but the model has no B for it to act by.")
        return None
    count = model.B.shape[-1]
    if u.shape != (*lead, count) and (u.shape, count) != (lead, 1):
        raise ValueError(
            f"u has shape {u.shape}, but B has {count} columns. Its shape must be "
            f"{(*lead, count)}, with an input for each sample of y."
        )
    return _shaped(u, (*lead, count))


def time_axis(model: Any) -> int | None:
    """How many samples a model that varies is for."""
    length, steps = check_shapes(model), steps_of(model)
    return length if steps is None or steps.ndim == 0 else len(steps)


def take_readings(
    model: Any, y: Any, u: Any, single: bool = False
) -> tuple[AnyArray, AnyArray]:
    """`y` with an axis of sensors, and `u`. A `single` sample has no time axis."""
    length, sensors = time_axis(model), model.R.shape[-1]
    u = None if u is None else as_numbers(in_dimension_order(u, y), "u")
    y = as_numbers(y, "y")
    lead = () if single else y.shape[:1]
    fits = y.shape == (*lead, sensors) or (y.shape, sensors) == (lead, 1)
    if not fits or y.size == 0 or not (single or lead):
        wanted = f"({sensors},)" if single else f"(N, {sensors}), with N at least 1"
        raise ValueError(
            f"y has shape {y.shape}, but R says that there are {sensors} sensors. Its "
            f"shape must be {wanted}. For a batch of series, use jax.vmap."
        )
    if not single and length not in (None, len(y)):
        varying = [n for n in "ABCGQR" if np.ndim(getattr(model, n, 0)) == 3]
        raise ValueError(
            f"y has {len(y)} samples, but the time axis of {' and '.join(varying)} has "
            f"{length} entries. Give an entry for every sample, the first included."
        )
    u = _take_inputs(model, u, lead)
    if u is not None and u.dtype.kind not in "iub":
        u = cast(u, float_dtype(u))
    return _shaped(cast(y, float_dtype(y)), (*lead, sensors)), u


def check_readings(y: AnyArray, u: AnyArray) -> None:
    y = np.asarray(y)
    y = y[:, 0] if y.shape[1:] == (1,) else y
    refuse(y, np.isinf(y), "y", f"It must fit {y.dtype}. Mark bad samples with NaN.")
    if u is not None:
        u = np.atleast_1d(u)
        refuse(u, ~np.isfinite(u), "u", "Inputs cannot be missing. Fill them in first.")


def status_of(valid: Array, *results: Array) -> Array:
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(x)) for x in results]))
    status = jnp.where(finite, Status.ok, Status.not_converged)
    return jnp.where(valid, status, Status.invalid_input).astype(jnp.int32)


def as_posterior(
    mean: Array, cov: Array, log_likelihood: Array, valid: Array
) -> Posterior:
    # Whatever overflows spreads through the recursion, to one end at least.
    ends = jax.tree.map(lambda x: (x[0], x[-1]), (mean, cov))
    status = status_of(valid, log_likelihood, *jax.tree.leaves(ends))
    mean, cov, log_likelihood = blank_unless(valid, (mean, cov, log_likelihood))
    return Posterior(mean, cov, log_likelihood, status)
