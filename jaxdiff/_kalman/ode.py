"""Nonlinear models in continuous time, integrated by diffrax."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.arguments import as_integer
from .continuous import AbstractContinuous, steps_into
from .models import NonlinearModel, function, matrix
from .system import Flow

# A step whose own estimate of its error exceeds this share of the state has failed.
_ROUGH = 0.01


class _Integrated(Flow):
    field: Callable
    steps: Float[Array, "*time"]
    solver: diffrax.AbstractSolver
    substeps: int = eqx.field(static=True)

    def __call__(self, x: Array, u: Any, step: Array | None = None) -> Array:
        h = (self.steps if step is None else step) / self.substeps

        def slope(_: Any, x: Array, __: None) -> Array:
            value = jnp.asarray(self.field(x, u), x.dtype)
            if value.size != x.size:
                raise ValueError(
                    f"f gives shape {value.shape}, but there are {len(x)} states in m0."
                )
            return h * value.reshape(x.shape)

        term: Any = diffrax.ODETerm(slope)
        zero, one = jnp.arange(2, dtype=x.dtype)

        def advance(carry: tuple, _: None) -> tuple[tuple, None]:
            x, state, size = carry
            new, error, __, state, result = self.solver.step(
                term, zero, one, x, None, state, False
            )
            size = lax.stop_gradient(jnp.maximum(size, jnp.abs(new)))
            sound: Any = result == diffrax.RESULTS.successful
            sound &= True if error is None else jnp.all(jnp.abs(error) <= _ROUGH * size)
            return (jnp.where(sound, new, jnp.nan), state, size), None

        start = (
            x,
            self.solver.init(term, zero, one, x, None),
            lax.stop_gradient(jnp.abs(x)),
        )
        return lax.scan(advance, start, length=self.substeps)[0][0]


class ODEModel(AbstractContinuous):
    """A nonlinear differential equation with noise, read at instants.

        dx/dt = f(x, u) + G w,            w white, of intensity Q
        y[n]  = h(x(t[n]), u[n]) + v[n],  v ~ N(0, R)

    The arguments are those of a [`NonlinearModel`][jaxdiff.NonlinearModel], but `f`
    gives the rate of change, and the matrices are constant in time.
    """

    f: Callable = function("f")
    h: Callable = function("h")
    Q: Float[Array, "k k"] = matrix("Q")
    R: Float[Array, "m m"] = matrix("R")
    m0: Float[Array, " n"] = matrix("m0")
    P0: Float[Array, "n n"] = matrix("P0")
    G: Float[Array, "n k"] | None = matrix("G")

    def discretize(
        self, t: Any, *, solver: diffrax.AbstractSolver | None = None, substeps: int = 2
    ) -> NonlinearModel:
        """The system from sample to sample. `u[n]` holds until `t[n]`.

        The noise of a step is taken as `Q` times its length, added at its end. That
        needs steps shorter than the dynamics, so bridge a long gap with missing
        samples. If the solver's estimate of its error exceeds 1% of a state, the
        estimator reports `Status.not_converged`.

        Args:
            t: A step, or a time for each sample, in order.
            solver: Any diffrax solver for ODEs. By default `Tsit5`. For forward-mode
                derivatives, a Runge-Kutta solver needs `scan_kind="bounded"`.
            substeps: How many equal steps the solver takes between two samples.
        """
        return self._over(steps_into(t, self.m0.dtype), solver, substeps)

    def _over(
        self, steps: Any, solver: Any = None, substeps: int = 2
    ) -> NonlinearModel:
        solver = diffrax.Tsit5(scan_kind="bounded") if solver is None else solver
        if not isinstance(solver, diffrax.AbstractSolver):
            raise TypeError(f"solver must be like diffrax.Tsit5(), not {solver!r}.")
        steps = jnp.asarray(steps)
        substeps = as_integer(substeps, "substeps", 1)
        flow = _Integrated(field=self.f, steps=steps, solver=solver, substeps=substeps)
        Q = self.Q * steps[..., None, None]
        return NonlinearModel(
            f=flow, h=self.h, Q=Q, R=self.R, m0=self.m0, P0=self.P0, G=self.G
        )
