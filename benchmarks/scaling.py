"""The time and memory of every method at ten times the usual size."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxdiff as jd

from .harness import Job, Row, cost, race

STEP, USUAL = 0.01, 10_000
# A name, a method, and how to call it on samples.
Case = tuple[str, Any, Callable[[Any, jax.Array], jax.Array]]


def smoothers(n: int) -> Iterator[Case]:
    """Windows hold a tenth of the samples."""
    width = n * STEP / 10

    def call(method: Any, y: jax.Array) -> jax.Array:
        return method(y, STEP).derivative

    yield "`differentiate`", jd.differentiate, call
    yield "`KernelSmoothing`, median", jd.KernelSmoothing("median", width=width), call
    for method in (
        jd.RTS(cutoff=1 / width),
        jd.RobustRTS(cutoff=3.0),
        jd.TotalVariation(2, gamma=0.01),
        jd.AdaptiveRTS(cutoff=1 / width),
        jd.KernelSmoothing(width=width),
        jd.Butterworth(cutoff=1 / width),
        jd.IteratedDifference(iterations=(n / 40) ** 2),
        jd.SlidingPolynomial(width=width),
        jd.SavitzkyGolay(n // 10 + 1),
        jd.Spline(penalty=width**4),
        jd.FourierLowpass(cutoff=1 / width),
        jd.RadialBasis(width=width / 6),
        jd.Wavelet(cutoff=1 / width),
        jd.LocalLinearDynamics(width=width),
    ):
        yield f"`{type(method).__name__}`", method, call


def estimators(n: int) -> Iterator[Case]:
    A = jnp.array([[1, STEP], [-0.4, 1 - STEP]])
    noise = {"Q": np.diag([1e-4, 0.1]), "R": [[0.01]], "m0": [0, 0], "P0": np.eye(2)}
    linear = jd.LinearModel(A=A, C=[[1, 0]], **noise)
    curved = jd.NonlinearModel(f=lambda x, u: A @ x, h=lambda x, u: x[:1], **noise)

    def call(method: Any, y: jax.Array) -> jax.Array:
        return (method.smooth if hasattr(method, "smooth") else method.filter)(y).mean

    yield "`Kalman`, parallel", jd.Kalman(linear, parallel=True), call
    for method in (
        jd.Kalman(linear),
        jd.ExtendedKalman(curved),
        jd.UnscentedKalman(curved),
        jd.RobustKalman(linear, measurement=jd.Huber(2.0)),
        jd.HInfinity(linear, bound=100),
        jd.Luenberger(linear, [[0.3], [1.0]]),
    ):
        yield f"`{type(method).__name__}`", method, call


def operators(n: int) -> Iterator[Case]:
    for method in jd.FiniteDifference(STEP), jd.Fourier(1.0), jd.Chebyshev((0, 1)):
        yield f"`{type(method).__name__}`", method, lambda method, y: method(y)


def compiled(case: Case, n: int) -> tuple[Job, int]:
    """The call, and the bytes of all its buffers."""
    # A Chebyshev grid of n intervals has one point more.
    n += isinstance(case[1], jd.Chebyshev)
    noise = 0.1 * np.random.default_rng(0).normal(size=n)
    y = jnp.asarray(np.sin(2 * np.pi * STEP * np.arange(n)) + noise)
    function = eqx.filter_jit(case[2]).lower(case[1], y).compile()
    sizes = function.compiled.memory_analysis()
    held = sizes.temp_size_in_bytes + sizes.output_size_in_bytes + y.nbytes
    return partial(function, case[1], y), held


def run() -> Iterator[Row]:
    for cases in smoothers, estimators, operators:
        for long, short in zip(cases(10 * USUAL), cases(USUAL), strict=True):
            (a, more), (b, less) = compiled(long, 10 * USUAL), compiled(short, USUAL)
            times = race(a, b, rounds=2)
            assert all(jnp.isfinite(x.result).all() for x in times)
            row = cost(f"{long[0]}, 100,000 samples: 10,000", 15, *times)
            memory = f"memory {more / less:.1f}×, {more / (10 * USUAL):,.0f} B a sample"
            yield row._replace(measured=f"{row.measured}; {memory}", first_call="")
