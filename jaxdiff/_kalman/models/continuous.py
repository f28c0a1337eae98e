"""Linear models in continuous time, and their exact discretisation."""

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arguments import is_traced
from ..._core.containers import as_array
from ..._core.dtypes import cast
from ..._core.programs import filter_program
from ..._core.status import blank_unless
from ..._core.times import take_times
from ..._numerics import loops
from ..._numerics.roots import product, root_of
from .discrete import AbstractModel, LinearModel, matrix
from .matrices import check_shapes, check_values

# Enough for a step 10¹⁸ times the fastest time constant.
_DOUBLINGS = 62


def steps_into(t: Any, dtype: Any) -> Any:
    """A single step; or the time since the sample before, which is 0 at the first."""
    times = as_array(t, "t")
    if times.ndim > 1 or times.size == 0:
        raise ValueError(
            f"t has shape {times.shape}. Pass a step, or one time for each sample."
        )
    steps, order = take_times(times)
    if order is not None:
        times = np.asarray(times)
        raise ValueError(
            f"t decreases at index {np.argmax(times[1:] < times[:-1]) + 1}, but a "
            "model runs forward. Sort the samples by time."
        )
    xp: Any = jnp if is_traced(steps) else np
    return cast(steps if times.ndim == 0 else xp.pad(steps, (1, 0)), dtype)


class AbstractContinuous(AbstractModel):
    """A model in continuous time."""

    _may_vary: ClassVar[tuple[str, ...]] = "C", "R"

    @abc.abstractmethod
    def _over(self, steps: Any) -> AbstractModel:
        """The model in discrete time, for the result of `steps_into`."""


class ContinuousModel(AbstractContinuous):
    """A linear differential equation driven by white noise, and read at instants.

        dx/dt = A x + B u + G w,    w white, of intensity Q
        y[n]  = C x(t[n]) + v[n],   v ~ N(0, R)

    The arguments are those of a [`LinearModel`][jaxdiff.LinearModel]. Only `C` and `R`
    may have an entry for each sample. `Q` is the covariance that the noise adds in a
    unit of time.

    References:
        Van Loan (1978), doi:10.1109/TAC.1978.1101743, for its discretisation.

    Examples:
        >>> drift = jd.ContinuousModel(
        ...     A=[[0, 1], [0, 0]], G=[0, 1], Q=3, C=[1, 0], R=1,
        ...     m0=[0, 0], P0=jnp.eye(2),
        ... )
        >>> drift.discretize(2.0).Q.round().tolist()
        [[8.0, 6.0], [6.0, 6.0]]
    """

    A: Float[Array, "n n"] = matrix("A")
    C: Float[Array, "*time m n"] = matrix("C")
    Q: Float[Array, "k k"] = matrix("Q")
    R: Float[Array, "*time m m"] = matrix("R")
    m0: Float[Array, " n"] = matrix("m0")
    P0: Float[Array, "n n"] = matrix("P0")
    B: Float[Array, "n p"] | None = matrix("B")
    G: Float[Array, "n k"] | None = matrix("G")

    def discretize(self, t: Any) -> LinearModel:
        """The same system from sample to sample, exactly. `u[n]` holds until `t[n]`.

        Args:
            t: A step, or a time for each sample, in order. Datetimes and timedeltas
                count in seconds. Concrete times may repeat.

        Returns:
            A `LinearModel`. Given times, its `A`, `B` and `Q` have an entry for each.

        Examples:
            >>> decay = jd.ContinuousModel(A=-1, C=1, Q=1, R=1, m0=0, P0=1)
            >>> round(float(decay.discretize(1.0).A[0, 0]), 3)
            0.368
        """
        return self._over(steps_into(t, self.A.dtype))

    def _over(self, steps: Any) -> LinearModel:
        check_shapes(self)
        check_values(self)
        A, Q, B = _discretize(self, steps)
        if not is_traced((A, Q)) and not all(
            np.isfinite(np.asarray(x)).all() for x in (A, Q)
        ):
            raise ValueError(
                f"A makes the state overflow {A.dtype} in a step of {np.max(steps):g}. "
                "Check the unit of t, or split the series at that gap."
            )
        return LinearModel(A, self.C, Q, self.R, self.m0, self.P0, B)


def _series(A: Array, noise: Array, B: Array, count: int) -> tuple[Array, ...]:
    """Taylor coefficients of `(exp(A h) − I)/h`, `Q(h)/h` and `B(h)/h`.

    These are the blocks of Van Loan's exponential. His `Q` is a product with the block
    `exp(−Aᵀ h)`, which a stiff system overflows, so it gets a series of its own.
    """

    def following(terms: tuple, k: Array) -> tuple[tuple, tuple]:
        change, half, drive = (product(A, x) / k for x in terms)
        return (change, half + half.T, drive), terms

    first = jnp.eye(len(A), dtype=A.dtype), noise, B
    return loops.scan(following, first, jnp.arange(2, count + 2, dtype=A.dtype))[1]


def _twice(change: Array, Q: Array, B: Array) -> tuple[Array, Array, Array]:
    """Two steps in a row. Keeping `A − I` saves slow modes from rounding to 1."""
    A = change + jnp.eye(len(change), dtype=change.dtype)
    moved = product(product(A, Q), A.T)
    return (
        2 * change + product(change, change),
        Q + (moved + moved.T) / 2,
        2 * B + product(change, B),
    )


@filter_program
def _discretize(model: ContinuousModel, steps: Array) -> tuple[Array, Array, Any]:
    A, size, dtype = model.A, len(model.A), model.A.dtype
    noise = (model.Q + model.Q.T) / 2
    if model.G is not None:
        noise = product(product(model.G, noise), model.G.T)
    B = jnp.zeros((size, 1), dtype) if model.B is None else model.B.astype(dtype)
    valid = root_of(model.Q)[1] & jnp.all(steps >= 0)
    h = jnp.where(valid, steps, 1).reshape(-1)

    rate = lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(A), 1)))
    rate = jnp.where(rate > 0, rate, 1 / (2 * jnp.maximum(jnp.max(h), 1e-18)))
    rate = lax.stop_gradient(rate)
    halvings = jnp.maximum(jnp.frexp(lax.stop_gradient(2 * h * rate))[1], 0)
    h *= jnp.ldexp(jnp.ones_like(h), -halvings)
    # In a chain of integrators, the first state's variance starts at term 2·size − 2.
    count = math.ceil(-math.log10(jnp.finfo(dtype).eps)) + 2 * min(size, 12)
    coefficients = _series(A / rate, noise.astype(dtype), B, count)
    factors = jnp.broadcast_to((h * rate)[:, None], (len(h), count)).at[:, 0].set(h)
    powers = jnp.cumprod(factors, 1)
    integral, Q, B = (
        jnp.tensordot(powers, x, 1, precision="highest") for x in coefficients
    )
    parts = jnp.matmul(A, integral, precision="highest"), Q, B

    def double(parts: tuple, due: Array) -> tuple:
        due = due[:, None, None]
        # A step that is finished might overflow if doubled again.
        twice = jax.vmap(_twice)(*(jnp.where(due, x, 0) for x in parts))
        return jax.tree.map(lambda a, b: jnp.where(due, a, b), twice, parts)

    @jax.checkpoint
    def body(parts: tuple, k: Array) -> tuple[tuple, None]:
        due = k < halvings
        return loops.cond(jnp.any(due), double, lambda x, _: x, parts, due), None

    change, Q, B = loops.scan(body, parts, jnp.arange(_DOUBLINGS))[0]
    valid &= jnp.all(halvings <= _DOUBLINGS)
    A = change + jnp.eye(size, dtype=dtype)
    results = blank_unless(valid, (A, Q, None if model.B is None else B))
    return results if steps.ndim else jax.tree.map(lambda x: x[0], results)
