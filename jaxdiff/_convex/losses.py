"""Losses for a residual that is measured in standard deviations."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import erf, gammaln
from jaxtyping import Array, Float

from .._core.arguments import as_scalar
from .._numerics.averages import safe_sqrt
from .._numerics.clamp import at_least, at_most

# From here on, the factor on Huber's loss is one to within rounding.
_WIDE = 10


def huber_terms(threshold: Array) -> tuple[Array, Array]:
    """The dual curvature and limit of Huber's loss, with the paper's factor."""
    m = jnp.where(threshold < _WIDE, threshold, _WIDE)
    tails, core = 2 * jnp.exp(-(m**2) / 2), math.sqrt(math.tau) * erf(m / math.sqrt(2))
    limit = jnp.sqrt((2 * tails * (1 + m**2) + m**3 * core) / (tails + m * core))
    return m / limit, jnp.where(threshold < _WIDE, limit, threshold)


def huber_weight(residual: Array, threshold: Array) -> Array:
    """The loss's slope over the residual, scaled to one for ordinary residuals."""
    edge = jnp.maximum(threshold, 1)
    return edge / at_least(jnp.abs(residual), edge)


class AbstractLoss(eqx.Module):
    """A loss that applies to each entry of a whitened residual."""

    @abc.abstractmethod
    def __call__(self, residual: Array) -> Array:
        """The loss of each entry."""

    @abc.abstractmethod
    def _terms(self, residual: Array) -> tuple[Array, Array]:
        """Dual curvature and limit of a convex majorant that touches it here."""

    @abc.abstractmethod
    def _irls_weight(self, residual: Array) -> Array:
        """The share of its weight that a residual keeps."""

    @abc.abstractmethod
    def _log_mass(self) -> Array | float:
        """The logarithm of the integral of `exp(−loss)`."""


class Quadratic(AbstractLoss):
    """`r²/2`, for normal noise.

    Examples:
        >>> float(jd.Quadratic()(jnp.array(3.0)))
        4.5
    """

    def __call__(self, residual: Array) -> Array:
        return jnp.square(residual) / 2

    def _terms(self, residual: Array) -> tuple[Array, Array]:
        return jnp.ones_like(residual), jnp.full_like(residual, jnp.inf)

    def _irls_weight(self, residual: Array) -> Array:
        return jnp.ones_like(residual)

    def _log_mass(self) -> float:
        return math.log(math.tau) / 2


class AbstractHuber(AbstractLoss):
    @property
    @abc.abstractmethod
    def _threshold(self) -> Array:
        """Where the loss turns from quadratic to linear."""

    def __call__(self, residual: Array) -> Array:
        dual_curvature, limit = huber_terms(self._threshold)
        inner = at_most(jnp.abs(residual), self._threshold)
        curved = inner**2 / (2 * jnp.where(dual_curvature > 0, dual_curvature, 1))
        return curved + limit * (jnp.abs(residual) - inner)

    def _terms(self, residual: Array) -> tuple[Array, Array]:
        dual_curvature, limit = huber_terms(self._threshold.astype(residual.dtype))
        return dual_curvature + jnp.zeros_like(residual), limit + jnp.zeros_like(
            residual
        )

    def _irls_weight(self, residual: Array) -> Array:
        return huber_weight(residual, self._threshold.astype(residual.dtype))

    def _log_mass(self) -> Array:
        dual_curvature, limit = huber_terms(self._threshold)
        root = safe_sqrt(dual_curvature)
        core = math.sqrt(math.tau) * root * erf(limit * root / math.sqrt(2))
        return jnp.log(core + 2 / limit * jnp.exp(-dual_curvature * limit**2 / 2))


class Huber(AbstractHuber):
    """`c·r²/2` up to `|r| = threshold`, and linear beyond.

    The factor `c` is that of the paper, 1.04 at a threshold of 2. With it the loss
    tends to [`Quadratic`][jaxdiff.Quadratic] as the threshold grows, and is
    [`L1`][jaxdiff.L1] at zero.

    Args:
        threshold: In standard deviations.

    References:
        Huber (1964), doi:10.1214/aoms/1177703732.
        Komarov, van Breugel and Kutz, arXiv:2512.09090, for the factor.

    Examples:
        >>> round(float(jd.Huber(2.0)(jnp.array(1.0))), 2)
        0.52
    """

    threshold: Float[Array, ""] = eqx.field(
        default=2.0,
        converter=lambda x: as_scalar(x, "threshold", allow_zero=True),
        metadata={"allow_zero": True},
    )

    @property
    def _threshold(self) -> Array:
        return self.threshold


class L1(AbstractHuber):
    """`√2·|r|`, for Laplace noise. As a process loss, it allows rare jumps.

    Examples:
        >>> round(float(jd.L1()(jnp.array(-1.0))), 3)
        1.414
    """

    @property
    def _threshold(self) -> Array:
        return jnp.zeros(())


class StudentT(AbstractLoss):
    """`(dof + 1)/2 · log(1 + r²/dof)`, under which a gross outlier has no pull at all.

    It is not convex. The solver finds the minimum that lies downhill from Huber's.

    Args:
        dof: Degrees of freedom. The fewer, the heavier the tails.

    References:
        Lange, Little and Taylor (1989), doi:10.1080/01621459.1989.10478852.

    Examples:
        >>> round(float(jd.StudentT(1.0)(jnp.array(1.0))), 3)
        0.693
    """

    dof: Float[Array, ""] = eqx.field(
        default=4.0,
        converter=lambda x: as_scalar(x, "dof"),
        metadata={"allow_zero": False},
    )

    def __call__(self, residual: Array) -> Array:
        return (self.dof + 1) / 2 * jnp.log1p(jnp.square(residual) / self.dof)

    def _terms(self, residual: Array) -> tuple[Array, Array]:
        dof = self.dof.astype(residual.dtype)
        return (dof + residual**2) / (dof + 1), jnp.full_like(residual, jnp.inf)

    def _irls_weight(self, residual: Array) -> Array:
        return 1 / (1 + residual**2 / self.dof.astype(residual.dtype))

    def _log_mass(self) -> Array:
        half = self.dof / 2
        return jnp.log(jnp.pi * self.dof) / 2 + gammaln(half) - gammaln(half + 0.5)
