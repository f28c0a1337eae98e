"""A derivative that does not look ahead."""

import math
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ..._core.arguments import as_integer, is_traced, setting
from ..._core.containers import as_array, as_numbers
from ..._core.dtypes import float_dtype, working_dtype
from ..._core.programs import kept
from ..._core.series import Series
from ..._core.status import Outcome, Status, blank_unless
from ..._numerics import loops
from ..._numerics.averages import root_mean_square
from ..._numerics.conventions import allowing_nan
from ..._numerics.recurrence import shift
from ..base import UNSET, AbstractSmoother, Fit, Traits
from ..penalised.rts import HIGHEST_ORDER
from .recursion import (
    RUN,
    Gaussian,
    Memory,
    Report,
    advance,
    both_reframed,
    curves,
    reframed,
    step_back,
)
from .whole import Keep, run


class TrackerState(eqx.Module):
    """What a [`Tracker`][jaxdiff.Tracker] keeps between readings. It can be saved."""

    numbers: Float[Array, " n"]
    order: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)


class Tracked(Outcome, eqx.Module):
    """The estimate for one sample, from [`Tracker.step`][jaxdiff.Tracker.step].

    Attributes:
        value: The smoothed signal.
        derivative: The derivative asked for.
        std: Its posterior standard deviation.
        status: `Status.too_few_samples` until there are enough readings, and
            `Status.invalid_input` if this one was ignored for its step or weight.
    """

    value: Float[Array, ""]
    derivative: Float[Array, ""]
    std: Float[Array, ""]
    status: Int[Array, ""]


class _QuickMethod:
    """Equinox binds a method by building a module, which takes longer than a step."""

    def __init__(self, function: Callable):
        self.function = function
        update_wrapper(self, function)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.function(*args, **options)

    def __get__(self, module: Any, _: Any = None) -> Callable:
        return self if module is None else jax.tree_util.Partial(self, module)

    def __reduce__(self) -> str:
        return self.function.__qualname__


class Tracker(AbstractSmoother):
    """[`RTS`][jaxdiff.RTS] for live data: a causal filter, or a fixed-lag smoother.

    Call it on a whole array, or `step` it one reading at a time. Entry `n` uses no
    sample after `n + lag`. With equal steps and nothing missing or weighted, its value
    and derivative are those of `RTS` on the samples up to there. The typical step and
    the noise level come from about the last 1,024 samples, and weights are not
    rescaled. An infinite reading counts as missing. Entries before there are enough
    samples are NaN, and spoil neither status nor gradients.

    Args:
        order: From 1 to 4, and at least the derivative wanted.
        cutoff: As for `RTS`, in cycles per unit of `t`.
        lag: How many later samples to wait for, up to 10,000. The cost grows with it.

    Examples:
        >>> est = jd.Tracker(1, cutoff=0.1)([0.0, 2.0, 4.0])
        >>> est.derivative.round(3).tolist()
        [nan, 2.0, 2.0]
    """

    order: int = eqx.field(
        static=True,
        default=2,
        converter=partial(as_integer, name="order", low=1, high=HIGHEST_ORDER),
    )
    cutoff: Float[Array, "..."] = setting("cutoff")
    lag: int = eqx.field(
        static=True,
        default=0,
        kw_only=True,
        converter=partial(as_integer, name="lag", low=0, high=10_000),
    )

    @property
    def _traits(self) -> Traits:
        return Traits(
            self.order + 1,
            self.order,
            linear=True,
            causal=True,
            ignores_padding=self.lag == 0,
        )

    @classmethod
    def _candidates(cls) -> tuple["Tracker", ...]:
        return tuple(cls(order, cutoff=UNSET) for order in (1, 2, 3))

    def _ranges(self, series: Series) -> dict[str, tuple[Array, Array]]:
        return {"cutoff": (0.05 / series.span, 0.5 / series.spacing)}

    def _run(self, series: Series, keep: Keep, lagged: bool = False) -> Any:
        readings = (
            series.y,
            series.changes,
            series.weights,
            jnp.pad(series.steps, (1, 0)),
        )
        return run(self.order + 1, keep, lagged, math.tau * self.cutoff, readings)

    def _fit(self, series: Series, deriv: int) -> Fit:
        noise = series.noise_or(None)
        if self.lag:
            value, derivative, std, ready = self._lagged(series, deriv, noise)
        else:
            keep = _curves(deriv, None if noise is None else 1.0)
            value, derivative, std, ready = self._run(series, keep)
            std *= 1 if noise is None else noise
        return Fit(value, derivative if deriv else value, std, known=ready)

    def _lagged(self, series: Series, deriv: int, noise: Array | None) -> tuple:
        n, index = series.length, jnp.arange(len(series.y))
        lag = min(self.lag, len(index) - 1)
        centres, reports = self._run(series, _everything, lagged=True)

        def later_by(count: Any, tree: Any) -> Any:
            return jax.tree.map(lambda x: x[jnp.minimum(index + count, n - 1)], tree)

        @jax.checkpoint
        def back(state: Gaussian, count: Array) -> tuple[Gaussian, None]:
            earlier = step_back(state, later_by(count, backward))
            return jax.tree.map(
                partial(jnp.where, index + count < n), earlier, state
            ), None

        # Each step back ends in the unit and centre of the earlier sample.
        backward = reframed(reports.backward, 1 / reports.stretch, -reports.change)
        # Samples before any time has passed have no unit, and get the first step's.
        first = jnp.argmax(reports.step > 0)
        unit = jnp.where(
            index < first, reports.unit[first] / reports.stretch[first], reports.unit
        )
        last = later_by(lag, reports)._replace(unit=unit)
        state = loops.scan(back, last.filtered, jnp.arange(lag, 0, -1))[0]
        value, derivative, std = curves(state, last, deriv, noise)
        return value + centres, derivative, std, last.ready

    def _held_out_error(self, series: Series) -> Float[Array, ""]:
        """The RMS error of the forecasts one step ahead."""
        misses, ready = self._run(series, _misses)
        weights = series.weights * shift(ready)
        error = root_mean_square(misses, weights + (jnp.sum(weights) == 0))
        return (error + jnp.finfo(error.dtype).eps) * series.scale

    def start(self) -> TrackerState:
        """The state before any reading. It has the dtype of `cutoff`.

        Returns:
            The first argument of `step`.

        Examples:
            >>> jd.Tracker(cutoff=3.0, lag=2).start().lag
            2
        """
        if np.ndim(self.cutoff):
            raise ValueError(
                "cutoff must be a scalar to step. For several, use jax.vmap."
            )
        dtype = working_dtype(float_dtype(jnp.asarray(self.cutoff)))
        return TrackerState(
            jnp.zeros(_layout(self.order, self.lag, dtype)[0], dtype),
            self.order,
            self.lag,
        )

    @_QuickMethod
    def step(
        self,
        state: TrackerState,
        reading: Any,
        dt: Any,
        *,
        deriv: int = 1,
        weight: Any = 1.0,
    ) -> tuple[TrackerState, Tracked]:
        """Take in one more reading. Step after step, this is the call on a whole array.

        Args:
            state: From `start`, or the step before.
            reading: One real number, or NaN. For several sensors, use `jax.vmap`.
            dt: The time since the reading before. The first is ignored.
            deriv: Which derivative.
            weight: The reading's precision.

        Returns:
            The next state, and the scalar estimates for the sample `lag` readings ago.

        Examples:
            >>> tracker = jd.Tracker(1, cutoff=0.1)
            >>> state = tracker.start()
            >>> for reading in (0.0, 2.0, 4.0):
            ...     state, now = tracker.step(state, reading, 1.0)
            >>> round(float(now.derivative), 3)
            2.0
        """
        own = vars(self)
        order, lag = own["order"], own["lag"]
        if type(state) is not TrackerState or (state.order, state.lag) != (order, lag):
            raise TypeError(
                f"state must come from start or step of a Tracker of order {order} and "
                f"lag {lag}, not {state!r}."
            )
        if type(deriv) is not int or not 0 <= deriv <= order:
            deriv = as_integer(deriv, "deriv, for this method,", 0, order)
        numbers = state.numbers
        inputs = _take_reading(numbers, reading, dt, weight)
        # The shapes follow from these three, and looking at them would slow the step.
        key, step = (_step, order, lag, deriv), partial(_step, order, lag, deriv)
        numbers, *results = allowing_nan(
            kept, key, step, own["cutoff"], numbers, inputs
        )
        return _built(TrackerState, numbers=numbers, order=order, lag=lag), _built(
            Tracked,
            **dict(zip(("value", "derivative", "std", "status"), results, strict=True)),
        )


def _misses(_: Array, report: Report) -> tuple[Array, Array]:
    return report.miss, report.ready


def _everything(centre: Array, report: Report) -> tuple[Array, Report]:
    return centre, report


@cache
def _curves(deriv: int, noise: float | None) -> Keep:
    """The same function for the same arguments, so that JAX can reuse its trace."""

    def keep(centre: Array, report: Report) -> tuple:
        value, *others = curves(report.filtered, report, deriv, noise)
        return value + centre, *others, report.ready

    return keep


def _built(kind: Any, **fields: Any) -> Any:
    """A module made without Equinox's checks, which take longer than a step."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def _as_number(x: Any, name: str) -> Any:
    if isinstance(x, float):
        return x
    x = as_array(x, name) if name == "dt" else as_numbers(x, name)
    if x.ndim or x.dtype.kind in "cM":
        raise ValueError(
            f"{name} must be one real number, not {x!r}. For several, use jax.vmap."
        )
    return (
        x
        if is_traced(x)
        else float(x / np.timedelta64(1, "s") if x.dtype.kind == "m" else x)
    )


def _take_reading(numbers: Array, reading: Any, dt: Any, weight: Any) -> Any:
    """The reading, what rounding takes off it, the step and the weight."""
    y, dt, weight = map(_as_number, (reading, dt, weight), ("reading", "dt", "weight"))
    if isinstance(weight, float) and not 0 <= weight < math.inf:
        raise ValueError(f"weight is {weight}. It must be finite and not negative.")
    if (
        isinstance(dt, float)
        and not 0 <= dt < math.inf
        and not is_traced(numbers)
        and np.asarray(numbers)[0]
    ):
        raise ValueError(f"dt is {dt}. It must be finite and not negative.")
    dtype = numbers.dtype
    remainder = (
        y - float(dtype.type(y)) if isinstance(y, float) and abs(y) < 1e38 else 0.0
    )
    inputs = y, remainder, dt, weight
    if isinstance(y, float) and isinstance(dt, float) and isinstance(weight, float):
        return np.array(inputs, dtype)
    return tuple(jnp.asarray(x, dtype) for x in inputs)


@cache
def _layout(order: int, lag: int, dtype: Any) -> tuple[int, Any]:
    """The state's length and its parts: readings taken, the centre, memory, history.

    One array passes through `jit` several times faster than its parts would. Users keep
    it in checkpoints, so its length is fixed. The readings taken count up to `lag + 1`,
    and their fraction is the memory's `run` in units of 1 / (2 `RUN`).
    """
    size, found = order + 1, []

    def flatten() -> Array:
        zero, past = jnp.zeros((), dtype), jnp.zeros(lag, dtype)
        covariance = [[past] * (i + 1) for i in range(size)]
        history = Gaussian([past] * size, covariance, [[past] * size] * size)
        memory = Memory.empty(size, zero)._replace(run=None)
        flat, unravel = ravel_pytree((zero, zero, memory, history))
        found.append(unravel)
        return flat

    return jax.eval_shape(flatten).size, found[0]


def _step(
    order: int, lag: int, deriv: int, cutoff: Array, numbers: Array, inputs: Any
) -> tuple:
    taken, centre, memory, history = _layout(order, lag, numbers.dtype)[1](numbers)
    y, remainder, dt, weight = inputs
    dt, cutoff = jnp.where(taken > 0, dt, 0), jnp.asarray(cutoff, numbers.dtype)
    positive = jnp.stack([dt, weight, cutoff])
    valid = jnp.all((positive >= 0) & (positive < jnp.inf)) & (cutoff > 0)
    dt, weight, cutoff = jnp.where(valid, positive, 1)
    observed = jnp.isfinite(y) & (weight > 0)
    before, centre = centre, jnp.where(observed, y, centre)
    reading = centre - before, remainder, jnp.where(observed, weight, 0), dt
    memory = memory._replace(run=taken % 1 * (2 * RUN))
    memory, report = advance(math.tau * cutoff, memory, reading)

    state = report.filtered
    if lag:
        history = both_reframed(history, report.stretch, report.change)
        history = jax.tree.map(
            lambda new, old: jnp.append(new, old[:-1]), report.backward, history
        )
        state = loops.scan(
            lambda x, backward: (step_back(x, backward), None), state, history
        )[0]
    value, derivative, std = curves(state, report, deriv)
    results = value + centre, derivative + (centre if deriv == 0 else 0), std
    ready = report.ready & (taken >= lag)
    status = jnp.where(jnp.isfinite(derivative), Status.ok, Status.not_converged)
    status = jnp.where(ready, status, Status.too_few_samples)
    status = jnp.where(valid, status, Status.invalid_input).astype(jnp.int32)
    taken = jnp.minimum(jnp.floor(taken), lag) + 1 + memory.run / (2 * RUN)
    following = ravel_pytree((taken, centre, memory._replace(run=None), history))[0]
    return (
        jnp.where(valid, following, numbers),
        *blank_unless(valid & ready, results),
        status,
    )
