"""A choice among smoothers that can depend on traced data."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arguments import as_setting, is_traced
from .._core.series import Series
from .._core.status import Status
from .base import AbstractSmoother, Fit
from .family import families, stacked


class Mixture(AbstractSmoother):
    """A weighted average of smoothers.

    A discrete setting is static, so under `jit` or `vmap` it cannot follow the data.
    A mixture holds every candidate, and expresses the choice in its weights. Its `std`
    includes the disagreement among the candidates that have weight.

    Args:
        candidates: The smoothers.
        weights: One for each candidate, a scalar or one for each series. Only their
            ratios matter. Equal by default.

    Example:
        >>> mixture = jd.Mixture([jd.RTS(1, cutoff=2), jd.RTS(3, cutoff=4)], [1, 9])
        >>> mixture.best()
        RTS(order=3, cutoff=4)
    """

    candidates: tuple[AbstractSmoother, ...]
    weights: tuple[Float[Array, "..."], ...]

    def __init__(self, candidates: Sequence[AbstractSmoother], weights: Any = None):
        self.candidates = tuple(candidates)
        if not self.candidates:
            raise ValueError("candidates is empty. Pass at least one smoother.")
        for index, candidate in enumerate(self.candidates):
            if not isinstance(candidate, AbstractSmoother):
                raise TypeError(
                    f"candidates[{index}] is {candidate!r}. Pass a smoother with its "
                    "settings, such as jd.RTS(cutoff=1.0)."
                )
        weights = [1.0] * len(self.candidates) if weights is None else list(weights)
        if len(weights) != len(self.candidates):
            raise ValueError(
                f"weights has {len(weights)} entries but there are "
                f"{len(self.candidates)} candidates. Pass one for each."
            )
        self.weights = _as_weights(weights)

    def best(self) -> AbstractSmoother:
        """The candidate of the greatest weight, once the weights are concrete.

        Raises:
            ValueError: If series differ in their winner. Take one series' mixture
                first, with `jax.tree.map(lambda leaf: leaf[i], mixture)`.
        """
        if is_traced(self.weights):
            raise TypeError(
                "best() needs concrete weights. Under a transform call the mixture "
                "itself, or return it and ask outside."
            )
        weights = np.stack(np.broadcast_arrays(*self.weights))
        weights = weights.reshape(len(weights), -1)
        winners = np.unique(weights[:, ~np.isnan(weights).any(0)].argmax(0))
        if len(winners) == 0:
            raise ValueError("The weights are NaN, as no series was usable.")
        if len(winners) > 1:
            raise ValueError(
                "The series differ in their winner. Call the mixture itself, or "
                "take one series' first: jax.tree.map(lambda leaf: leaf[i], mixture)."
            )
        winner = self.candidates[winners[0]]
        return winner.best() if isinstance(winner, Mixture) else winner

    @property
    def _fewest_samples(self) -> int:
        return min(candidate._fewest_samples for candidate in self.candidates)

    @property
    def _highest_deriv(self) -> int:
        return min(candidate._highest_deriv for candidate in self.candidates)

    @property
    def _is_linear(self) -> bool:
        return all(candidate._is_linear for candidate in self.candidates)

    def _in_range(self) -> Bool[Array, ""]:
        weights = jnp.stack(self.weights)
        inner = jnp.stack([candidate._in_range() for candidate in self.candidates])
        total = jnp.sum(weights)
        return jnp.all(inner & (weights >= 0)) & (total > 0) & (total < jnp.inf)

    def _check_settings(self) -> None:
        _as_weights(self.weights)
        for candidate in self.candidates:
            candidate._check_settings()

    def _check_spacing(self, spacing: np.ndarray) -> None:
        for candidate in self.candidates:
            candidate._check_spacing(spacing)

    def _fit(self, series: Series, deriv: int) -> Fit:
        def attempt(candidate: AbstractSmoother) -> Fit:
            enough = candidate._has_enough(series)
            fit = candidate._fit(series.harmless_unless(enough), deriv)
            outcome = jnp.where(enough, fit.status, Status.too_few_samples)
            return fit._replace(status=outcome.astype(jnp.int32))

        fits: dict[int, Fit] = {}
        for group in families(self.candidates, len(series.y)):
            members = [self.candidates[k] for k in group]
            if len(group) > 1:
                results = jax.lax.map(attempt, stacked(members))
                for place, k in enumerate(group):
                    fits[k] = jax.tree.map(itemgetter(place), results)
            elif len(series.y) >= members[0]._fewest_samples:
                fits[group[0]] = attempt(members[0])

        total, status = sum(self.weights), jnp.int32(Status.ok)
        for k, weight in enumerate(self.weights):
            outcome = fits[k].status if k in fits else Status.too_few_samples
            status = jnp.where(weight > 0, jnp.maximum(status, outcome), status)
        parts = [(self.weights[k] / total, fit) for k, fit in fits.items()]
        value: Any = sum(_share(weight, fit.value) for weight, fit in parts)
        derivative: Any = sum(_share(weight, fit.derivative) for weight, fit in parts)
        trust: Any = None
        if any(fit.weights is not None for _, fit in parts):
            own = [
                series.observed if f.weights is None else f.weights for _, f in parts
            ]
            trust = sum(_share(w, x) for (w, _), x in zip(parts, own, strict=True))
        return Fit(value, derivative, _spread(parts, derivative), status, trust)


def _as_weights(weights: Sequence[Any]) -> tuple[Array, ...]:
    result = tuple(as_setting(w, "weights", allow_zero=True) for w in weights)
    if not is_traced(weights) and not np.all(sum(np.asarray(w) for w in weights) > 0):
        raise ValueError("weights are all zero. Give some candidate a positive weight.")
    return result


def _share(weight: Array, x: Array) -> Array:
    """`weight * x`, where a candidate of no weight cannot spoil the sum."""
    return weight * jnp.where((weight > 0) | jnp.isfinite(x), x, 0)


def _spread(parts: list[tuple[Array, Fit]], mean: Array) -> Array | None:
    """The deviation of the mixture of the candidates' posteriors."""
    terms = []
    for weight, fit in parts:
        if fit.std is None:
            return None
        miss = fit.derivative - mean
        terms += [(weight, x) for x in (fit.std, miss.real, miss.imag)]
    # Squares of derivatives in the user's unit of time may not fit the dtype.
    sizes = jnp.stack([jnp.where(weight > 0, jnp.abs(x), 0) for weight, x in terms])
    size = jax.lax.stop_gradient(jnp.max(sizes, 0))
    known = (size > 0) & (size < jnp.inf)
    unit = jnp.where(known, size, 1)
    ratios = [
        (w, jnp.where(known & jnp.isfinite(x), x, unit) * (1 / unit)) for w, x in terms
    ]
    return jnp.where(
        known, unit * jnp.sqrt(sum(_share(w, x * x) for w, x in ratios)), size
    )
