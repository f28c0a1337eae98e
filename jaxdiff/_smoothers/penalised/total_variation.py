"""Total-variation regularisation of a derivative."""

import math
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._convex.chain import Chain
from ..._convex.interior_point import InteriorPoint
from ..._convex.losses import huber_terms, huber_weight
from ..._convex.outliers import solve_winsorised
from ..._convex.problem import ActiveSet
from ..._convex.proximal_gradient import Lasso, ProximalGradient
from ..._core.arguments import as_integer, setting
from ..._core.series import Series
from ..._core.status import Status
from ..._numerics.averages import mean, median, normalised, root_mean_square
from ..._numerics.recurrence import shift
from ..._numerics.small import Matrix, Vector, unit
from ..base import UNSET, AbstractSmoother, Fit, Traits
from ..blur import blurred, without_idle_blur
from ..knots import Knots
from ..noise import has_digits, noise_level, root_weights, rough_winsorise


def _as_solver(solver: Any) -> Any:
    if not isinstance(solver, InteriorPoint | ProximalGradient | None):
        raise TypeError(
            "solver must be like jd.InteriorPoint() or jd.ProximalGradient(), not "
            f"{solver!r}."
        )
    return solver


def _newton_rows(size: int, spans: Vector) -> Matrix:
    """Each divided difference changes by the next one times a span."""
    before = [unit(i, size) for i in range(size)]
    for i, span in enumerate(spans):
        before[i][i + 1] = span
    return [row + [-x for x in unit(i, size)] for i, row in enumerate(before)]


class TotalVariation(AbstractSmoother):
    """A fit whose `order`-th derivative is constant between a few jumps.

    It keeps the steps and kinks that linear smoothers round off. On an even grid it
    minimises

        Σ wᵢ (yᵢ − xᵢ)² + gamma Σ |Δ^(order+1) x| / dt^order,

    with the weights w of the observed samples scaled to mean 1. On an uneven one, the
    penalty is on the changes in `order!` times the divided difference of that order.
    Derivatives are those of the polynomial through the nearest `order + 1` values.
    Orders 0 and 1 cross gaps in a straight line. There is no `std`.

    Args:
        order: From 0 to 3, and at least the derivative wanted. 0 fits steps, whose
            first derivative is spikes; 1 fits a polygon.
        gamma: The weight of the penalty, in units of `y·t^order`.
        solver: [`InteriorPoint`][jaxdiff.InteriorPoint] or
            [`ProximalGradient`][jaxdiff.ProximalGradient]. By default the first,
            which is as quick or quicker at every order and length.
        huber: If given, the squares become twice [`Huber`][jaxdiff.Huber]'s loss with
            this threshold, in deviations of the noise. Zero gives the ℓ1 loss.
        blur: If given, the deviation of a Gaussian that rounds off the result, in units
            of `t`.
        noise: The deviation that `huber` refers to, in units of `y`. By default it is
            estimated, as for [`RobustRTS`][jaxdiff.RobustRTS].

    References:
        Kim, Koh, Boyd and Gorinevsky (2009), doi:10.1137/070690274.
        Tibshirani (2014), arXiv:1304.2986, for higher orders and uneven times.

    Examples:
        >>> t = jnp.linspace(-1, 1, 101)
        >>> est = jd.TotalVariation(order=1, gamma=1e-4)(jnp.abs(t), t)
        >>> [round(float(x), 2) for x in est.derivative[49:52:2]]
        [-1.0, 1.0]
    """

    order: int = eqx.field(
        static=True,
        default=1,
        converter=partial(as_integer, name="order", low=0, high=3),
    )
    gamma: Float[Array, "..."] = setting("gamma")
    solver: InteriorPoint | ProximalGradient | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_as_solver
    )
    huber: Float[Array, "..."] | None = setting("huber", default=None, allow_zero=True)
    blur: Float[Array, "..."] | None = setting("blur", default=None, allow_zero=True)
    noise: Float[Array, "..."] | None = setting("noise", default=None)

    @property
    def _traits(self) -> Traits:
        return Traits(
            max(self.order, 1) + 1,
            max(self.order, 1),
            robust=self.huber is not None,
            ignores_padding=self.blur is None,
            # That loss is nearly the objective of order 1, so no other could beat it.
            games_proxy=self.order == 1,
            penalty="gamma",
        )

    @classmethod
    def _candidates(cls) -> tuple["TotalVariation", ...]:
        return tuple(
            cls(order, gamma=UNSET, huber=huber)
            for huber in (None, UNSET)
            for order in (1, 2, 3)
        )

    def _ranges(self, series: Series) -> dict[str, tuple[Array, Array]]:
        winsorised, scatter = rough_winsorise(series)
        size = root_mean_square(
            winsorised.y - mean(winsorised.y, winsorised.weights), winsorised.weights
        )
        size = jnp.where(size > 0, size, 1)
        # From barely any smoothing, to a single polynomial through everything.
        low = jnp.clip(scatter, 1e-3 * size, size) * (series.spacing / 2) ** self.order
        high = size * series.n_observed * (series.span / 6) ** self.order
        return {
            "gamma": (0.1 * series.scale * low, series.scale * jnp.maximum(high, low)),
            "huber": (jnp.full_like(size, 1.5), jnp.full_like(size, 6)),
            "blur": (series.spacing / 4, series.span / 8 + series.spacing),
        }

    def _in_effect(self) -> Self:
        return without_idle_blur(self)

    def _fit(self, series: Series, deriv: int) -> Fit:
        # Differences of high order then lie in the middle of float32's range.
        tick = lax.stop_gradient(jnp.sqrt(series.spacing) * jnp.sqrt(series.span))
        # Below order 2, a knot in a gap could not lower the objective.
        chosen = series.observed | (self.order > 1)
        knots = Knots.of(series, tick, chosen)
        solve = partial(self._solve, knots, tick)

        def values(table: Vector) -> Array:
            slope = knots.derivative(table, 1) if self.order < 2 else 0
            return table[0][knots.place] + knots.offset * slope

        noise, irls_weights = None, None
        if self.huber is not None and self.noise is None:
            winsorised, scatter = rough_winsorise(series)
            trial = values(solve(winsorised, None)[0])
            noise = noise_level(series, winsorised, scatter, trial)
        elif self.huber is not None and self.noise is not None:
            noise = self.noise / series.scale
        table, converged = solve(series, noise)
        curve = [values(table)]
        if self.huber is not None and noise is not None:
            residual = root_weights(series) * (series.y - curve[0]) / noise
            irls_weights = series.observed * huber_weight(residual, self.huber)
            converged &= has_digits(noise)
        last = (
            deriv if self.blur is None else min(deriv + 1, self._traits.highest_deriv)
        )
        curve += [knots.derivative(table, k) / tick**k for k in range(1, last + 1)]
        if self.order == 0:
            beyond = (knots.offset != 0) & (
                (knots.offset < 0) | (knots.place == knots.total - 1)
            )
            held = table[0][knots.place], 0
            curve = [
                jnp.where(beyond, *pair) for pair in zip(held, curve, strict=False)
            ]
        if self.blur is not None:
            curve = blurred(series, self.blur, curve)
        status = jnp.where(converged, Status.ok, Status.not_converged)
        return Fit(curve[0], curve[deriv], None, status, irls_weights)

    def _solve(
        self, knots: Knots, tick: Array, series: Series, noise: Array | None
    ) -> tuple[Vector, Array]:
        """The divided differences at the knots, and whether the solver converged."""
        y, observed = lax.stop_gradient(series.y), series.observed
        centre = mean(y, observed) if noise is None else median(y, observed)
        size = normalised(observed * (y - centre))[1] if noise is None else noise
        y = observed * (series.y - centre) / size

        limit = self.gamma / series.scale / size / 2
        for _ in range(self.order):
            limit /= tick
        # Beyond these bounds the fit is an interpolant or a polynomial already.
        bound = math.sqrt(jnp.finfo(y.dtype).max) / 1e4
        limit = jnp.clip(limit, 1 / bound, bound)

        index = knots.reached
        moves = shift(index, reverse=True) > index
        kinks = moves & (index < knots.total - self.order - 1)
        loss = None if noise is None or self.huber is None else huber_terms(self.huber)
        chain = Chain.build(
            _newton_rows,
            (y, observed / jnp.where(observed, root_weights(series), 1), loss),
            ([None] * self.order + [kinks.astype(y.dtype)], (0, limit)),
            [moves * span[index] for span in knots.spans(self.order)],
            moves,
            series.inside,
        )
        solver = InteriorPoint() if self.solver is None else self.solver

        def solve(chain: Chain) -> ActiveSet:
            if isinstance(solver, InteriorPoint):
                return solver._solve(chain)
            frozen = lax.stop_gradient((knots, series._replace(y=chain.y), chain))
            return solver._solve(chain, self._lasso(*frozen))

        chain, active = (
            solve_winsorised(solve, chain) if loss else (chain, solve(chain))
        )
        states = chain.states(*active.quadratic(chain))
        table = [knots.packed(x) * size for x in states]
        table = knots.differences(table[0], 1) if self.order == 0 else table
        return [table[0] + centre, *table[1:]], active.converged

    def _lasso(self, knots: Knots, series: Series, chain: Chain) -> Lasso:
        """The problem on the knots, with outliers trimmed and gaps roughly filled."""
        series = rough_winsorise(series)[0] if chain.robust else series
        weights, totals = (knots.sums(series.weights * x) for x in (1, series.y))
        rank = jnp.arange(len(weights))
        known = weights > 0
        nearest = jnp.maximum(lax.cummax(rank * known), jnp.argmax(known))
        kinks = rank < knots.total - self.order - 1

        def difference(x: Array) -> Array:
            top = knots.differences(x, self.order)[-1]
            return jnp.where(kinks, shift(top, reverse=True) - top, 0)

        def spread(signs: Array) -> Array:
            own = signs[knots.reached] * chain.deviations[-1]
            return jnp.zeros_like(chain.dual_curvature).at[-1].set(own)

        y, variances = (
            totals[nearest] / weights[nearest],
            1 / jnp.where(known, weights, 0.01),
        )
        return Lasso(y, variances, chain.limits[0, -1], difference, spread)
