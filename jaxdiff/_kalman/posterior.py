"""What an estimator knows of the state."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._core.programs import program
from .._core.status import Outcome
from .._numerics.averages import safe_sqrt


@program
def _deviations(cov: Array) -> Array:
    return safe_sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))


class Posterior(Outcome, eqx.Module):
    """The state at every sample.

    Attributes:
        mean: Samples × states.
        cov: Samples × states × states.
        log_likelihood: Of every observed entry of `y`, under the model.
        status: A [`Status`][jaxdiff.Status].
        weights: From `RobustKalman`, the share of its weight that each reading kept: 1
            if trusted, near 0 for an outlier, 0 if missing. Else None.

    Examples:
        >>> walk = jd.LinearModel(A=1, C=1, Q=1, R=1, m0=0, P0=1)
        >>> jd.Kalman(walk).smooth([0.0, 5.0]).std.shape
        (2, 1)
    """

    mean: Inexact[Array, "t n"]
    cov: Float[Array, "t n n"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    weights: Float[Array, "t m"] | None = None

    @property
    def std(self) -> Float[Array, "t n"]:
        """The standard deviation of each state, shaped like `mean`."""
        return _deviations(self.cov)


class Belief(Outcome, eqx.Module):
    """The state at the latest sample, which is all that a live filter keeps.

    Attributes:
        mean: One entry for each state.
        root: The Cholesky factor of `cov`.
        log_likelihood: Of the samples so far.
        count: How many there were.
        status: The worst [`Status`][jaxdiff.Status] so far.
    """

    mean: Float[Array, " n"]
    root: Float[Array, "n n"]
    log_likelihood: Float[Array, ""]
    count: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance of the state."""
        return jnp.matmul(self.root, self.root.mT, precision="highest")

    @property
    def std(self) -> Float[Array, " n"]:
        """The standard deviation of each state."""
        return _deviations(self.cov)
