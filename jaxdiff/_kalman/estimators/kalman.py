"""The Kalman filter and the Rauch-Tung-Striebel smoother."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arguments import as_flag, as_integer, is_traced
from ..._core.dtypes import working_dtype
from ..._core.keys import check_count, padding_width, stream_of, take_key
from ..._core.padding import cropped
from ..._core.programs import filter_program, program
from ..._core.status import Status, blank_unless
from ..._numerics.platforms import by_platform
from ..._numerics.roots import product, root_of, triangular
from ..kernels.gains import filter_gains, smoother_gains
from ..kernels.linear import run_linear
from ..kernels.parallel import run_parallel, steady_gain
from ..kernels.readings import Readings, as_posterior, take_readings
from ..kernels.sampling import draw_states
from ..kernels.system import System, each
from ..models.discrete import LinearModel
from ..models.matrices import check_shapes, check_values
from ..posterior import Posterior
from .base import refuse_complex, without_first_input
from .gaussian import AbstractGaussian, linearise


class Kalman(AbstractGaussian):
    """The exact posterior of a linear model, in square-root form.

    Args:
        model: The system.
        parallel: Whether to use an associative scan, whose depth is the logarithm of
            the number of samples. By default a long series uses it on an accelerator,
            and never on a CPU, where it is slower.

    References:
        Kalman (1960), doi:10.1115/1.3662552.
        Rauch, Tung and Striebel (1965), doi:10.2514/3.3166.
        Särkkä and García-Fernández (2021), arXiv:1905.13002, for the parallel form.

    Examples:
        >>> walk = jd.LinearModel(A=1, C=1, Q=1, R=1, m0=0, P0=1)
        >>> post = jd.Kalman(walk).smooth([0.0, 5.0])
        >>> [round(float(x), 3) for x in post.mean[:, 0]]
        [1.0, 3.0]
    """

    model: LinearModel
    parallel: bool | None = eqx.field(
        static=True,
        default=None,
        converter=lambda x: None if x is None else as_flag(x, "parallel"),
    )

    def _transform(self, function: Callable, mean: Array, root: Array) -> tuple:
        return linearise(function, mean, root)

    def _pass(self, system: System, readings: Readings, smooth: bool) -> Posterior:
        sequential = partial(run_linear, smoother_gains if smooth else filter_gains)
        parallel = partial(run_parallel, smooth=smooth)
        if self.parallel is None:
            return by_platform(len(readings.y), sequential, parallel, system, readings)
        return (parallel if self.parallel else sequential)(system, readings)

    def _explain(self, y: Any, u: Any) -> None:
        super()._explain(y, u)
        A = np.asarray(self.model.A)
        if (np.linalg.matrix_rank(A[1:] if A.ndim == 3 else A) < A.shape[-1]).any():
            raise ValueError("A is singular, so the model cannot be run in reverse.")

    def two_way(self, y: Any, u: Any = None, *, smooth: bool = True) -> Posterior:
        """Average a pass forward in time with one in reverse.

        A poor `m0` spoils the start of a pass, so each counts for more the further it
        has run: the weights are linear in the index. The reversed pass needs `A` to be
        invertible, and starts from where the forward one ended, with `P0` added to its
        covariance. `cov` is the same average of the passes' covariances, which errs on
        the large side, and `log_likelihood` is that of the forward pass.

        Args:
            y: As in `filter`.
            u: Likewise.
            smooth: Whether the passes are smoothers, or filters.

        Returns:
            A [`Posterior`][jaxdiff.Posterior], with `mean` shaped `(N, states)` and
            `cov` `(N, states, states)`.

        Examples:
            >>> walk = jd.LinearModel(A=1, C=1, Q=1, R=1, m0=0, P0=1)
            >>> jd.Kalman(walk).two_way([0.0, 5.0]).mean.shape
            (2, 1)
        """
        smooth = as_flag(smooth, "smooth")
        return self._call(_smooth_both_ways if smooth else _filter_both_ways, y, u)

    def sample(
        self, y: Any, u: Any = None, *, key: Any, count: int = 500
    ) -> Float[Array, "count t n"]:
        """Draw whole paths of the states from their posterior given all the samples.

        Args:
            y: As in `filter`, but real.
            u: Likewise.
            key: A key of `jax.random`. The same key gives the same draws.
            count: How many draws. In all they may hold up to 2²⁹ numbers.

        Returns:
            An array shaped `(count, N, states)`. Transformed, bad input gives NaN.

        Examples:
            >>> walk = jd.LinearModel(A=1, C=1, Q=1, R=1, m0=0, P0=1)
            >>> states = jd.Kalman(walk).sample([0.0, 5.0], key=jax.random.key(0))
            >>> states.shape, round(float(states[:, 1].mean()))
            ((500, 2, 1), 3)
        """
        words, count = take_key(key), as_integer(count, "count", 1)
        y, u = take_readings(self.model, y, u)
        refuse_complex(y, u, "sample")
        states = self.model.m0.shape[-1]
        padded = self._padded(y, u, padding_width(len(y), count * states))
        check_count(count, len(padded[0]) * states)
        draws, posterior = _sample(self, *padded, words, count)
        self._report(posterior, y, u)
        return cropped(draws, slice(len(y)), 1)

    def steady_gain(self) -> Float[Array, "n m"]:
        """The gain `K` that the filter tends to, in `mean = x + K (y − C x)`.

        Returns:
            A matrix of states × sensors.

        Raises:
            ValueError: If the model varies in time, or if the filter never forgets its
                start. Under a transform, the latter gives NaN.

        Examples:
            >>> walk = jd.LinearModel(A=1, C=1, Q=1, R=1, m0=0, P0=1)
            >>> round(float(jd.Kalman(walk).steady_gain()[0, 0]), 3)
            0.618
        """
        if check_shapes(self.model) is not None:
            raise ValueError("The model varies in time, so it has no steady state.")
        gain = _steady_gain(self)
        if not is_traced(gain) and np.isnan(np.asarray(gain)).any():
            check_values(self.model)
            raise ValueError(
                "The filter has no steady state. A state that does not decay must be "
                "seen through C, and driven by Q."
            )
        return gain


@filter_program
def _sample(
    kalman: Kalman, y: Array, u: Any, inside: Any, words: Array, count: int
) -> tuple[Array, Posterior]:
    system, valid = kalman._system(working_dtype(y.dtype))
    readings = Readings(
        y.astype(system.m0.dtype), without_first_input(system, u), valid
    )
    system = system._replace(inside=inside)
    draws, posterior = draw_states(system, readings, stream_of(words), count)
    return draws.astype(y.dtype), posterior


@program
def _steady_gain(kalman: Kalman) -> Array:
    system, valid = kalman._system(jnp.result_type(kalman.model.A, 1.0))
    gain, settled = steady_gain(system)
    return blank_unless(valid & settled, gain)


def _backward_steps(x: Array) -> Array:
    """The step into reversed sample `k` undoes the one into sample `N − k`."""
    return jnp.roll(x[::-1], 1, 0)


def _reversed(system: System) -> tuple[System, Array]:
    identity = jnp.eye(len(system.m0), dtype=system.m0.dtype)
    A = system.A.at[0].set(identity) if system.A.ndim == 3 else system.A
    undone = each(product, A, jnp.linalg.inv(jax.lax.stop_gradient(A)))
    invertible = jnp.all(jnp.abs(jnp.trace(undone, 0, -2, -1) - len(identity)) < 0.01)
    A = jnp.linalg.inv(jnp.where(invertible, A, identity))
    stepwise = {"A": A, "chol_Q": each(product, A, system.chol_Q)}
    if system.B is not None:
        stepwise["B"] = -each(product, A, system.B)
    fields: Any = {
        k: _backward_steps(x) if x.ndim == 3 else x for k, x in stepwise.items()
    }
    for name, x in (("C", system.C), ("chol_R", system.chol_R)):
        fields[name] = x[::-1] if x.ndim == 3 else x
    return system._replace(**fields), invertible


def _both_ways(
    kalman: Kalman, system: System, readings: Readings, smooth: bool
) -> Posterior:
    forward = kalman._pass(system, readings, smooth)
    system, invertible = _reversed(system)
    index = jnp.arange(len(readings.y))
    last = len(index) - 1 if system.inside is None else jnp.sum(system.inside) - 1
    back = jnp.where(index <= last, last - index, index)
    end = jax.tree.map(
        lambda x: jnp.where(forward.ok, x[last], 0), (forward.mean, forward.cov)
    )
    root = triangular(jnp.hstack([system.root, root_of(end[1])[0]]))
    u = None if readings.u is None else jnp.roll(readings.u[back], 1, 0)
    readings = Readings(readings.y[back], u, readings.valid)
    backward = kalman._pass(system._replace(m0=end[0], root=root), readings, smooth)

    def blend(a: Array, b: Array) -> Array:
        weight = (1 - jnp.clip(last - index, 0) / jnp.maximum(last, 1)).astype(a.dtype)
        return (weight * a.T + (1 - weight) * b[back].T).T

    mean, cov = blend(forward.mean, backward.mean), blend(forward.cov, backward.cov)
    valid = invertible & (forward.status != Status.invalid_input)
    return as_posterior(mean, cov, forward.log_likelihood, valid)


_smooth_both_ways = partial(_both_ways, smooth=True)
_filter_both_ways = partial(_both_ways, smooth=False)
