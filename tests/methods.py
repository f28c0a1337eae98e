"""The rows of the grid of rules. A new method joins it with one line here."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd


def slower(unit):
    """Tests ask for other settings by a unit near one. A count ignores true units."""
    return unit if 1 <= unit <= 30 else 1


# Each entry makes the method for `noisy`, its times and samples multiplied by these.
SMOOTHERS = {
    "RTS": lambda unit=1, size=1: jd.RTS(2, cutoff=2 / unit),
    "Mixture": lambda unit=1, size=1: jd.Mixture(
        [jd.RTS(1, cutoff=c / unit) for c in (2, 3)]
    ),
    "differentiate": lambda unit=1, size=1: jd.differentiate,
    "AdaptiveRTS": lambda unit=1, size=1: jd.AdaptiveRTS(
        2, cutoff=2 / unit, adaptation=0.5, rounds=2
    ),
    "SensorRTS": lambda unit=1, size=1: jd.SensorRTS(
        2, cutoff=2 / unit, adaptation=0.5, rounds=1
    ),
    "RobustRTS": lambda unit=1, size=1: jd.RobustRTS(1, cutoff=2 / unit, huber=1.1),
    "TotalVariation": lambda unit=1, size=1: jd.TotalVariation(
        1, gamma=0.01 * unit * size, blur=0.04 * unit
    ),
    "Butterworth": lambda unit=1, size=1: jd.Butterworth(3, cutoff=2 / unit),
    "KernelSmoothing": lambda unit=1, size=1: jd.KernelSmoothing(width=0.3 * unit),
    "IteratedDifference": lambda unit=1, size=1: jd.IteratedDifference(
        4, iterations=30 * slower(unit)
    ),
    "FourierLowpass": lambda unit=1, size=1: jd.FourierLowpass(cutoff=2 / unit),
    "RadialBasis": lambda unit=1, size=1: jd.RadialBasis(width=0.2 * unit),
    "Wavelet": lambda unit=1, size=1: jd.Wavelet(cutoff=1.5 / unit),
    "LocalLinearDynamics": lambda unit=1, size=1: jd.LocalLinearDynamics(
        1, width=0.5 * unit
    ),
    "SlidingPolynomial": lambda unit=1, size=1: jd.SlidingPolynomial(
        2, width=0.5 * unit
    ),
    "SavitzkyGolay": lambda unit=1, size=1: jd.SavitzkyGolay(9, 2, blur=0.03 * unit),
    "Spline": lambda unit=1, size=1: jd.Spline(penalty=1e-3 * unit**3),
}


def _swing(x, u):
    return jnp.array([x[0] + 0.1 * x[1], 0.9 * x[1] - 0.3 * jnp.sin(x[0]) + u[0]])


def _read(x, u):
    return jnp.array([x[0], x[0] + x[1]])


def _nonlinear(model):
    return jd.NonlinearModel(_swing, _read, model.Q, model.R, model.m0, model.P0)


# Each entry makes the estimator for the `driven` fixture's model, and names its pass.
ESTIMATORS = {
    "Kalman": (jd.Kalman, "smooth"),
    "Kalman-parallel": (lambda model: jd.Kalman(model, parallel=True), "filter"),
    "ExtendedKalman": (lambda model: jd.ExtendedKalman(_nonlinear(model)), "smooth"),
    "UnscentedKalman": (
        lambda model: jd.UnscentedKalman(_nonlinear(model), kappa=1),
        "filter",
    ),
    "Luenberger": (lambda model: jd.Luenberger(model, [[0.3, 0], [0, 0.2]]), "filter"),
    "HInfinity": (lambda model: jd.HInfinity(model, bound=3), "filter"),
    "RobustKalman": (lambda x: jd.RobustKalman(x, measurement=jd.Huber(1.1)), "smooth"),
}


def rows(table):
    """Parameters that keep a method's tests in one process, with its compiled code."""
    return [
        pytest.param(make, id=name, marks=pytest.mark.xdist_group(name))
        for name, make in table.items()
    ]


def _even(a, b):
    return np.linspace(a, b, N)


def _round(a, b):
    return np.linspace(a, b, N, endpoint=False)


def _warped(a, b):
    return _round(a, b) + (b - a) / 40 * np.sin(2 * np.pi * _round(0, 1))


def _nodes(a, b):
    return a + (b - a) * (1 - np.cos(np.pi * _even(0, 1))) / 2


N = 40
# The grid on an interval, and the first derivative on it along an axis.
OPERATORS = {
    "FiniteDifference": (
        _even,
        lambda a, b, axis: jd.FiniteDifference((b - a) / (N - 1), 1, 4, axis=axis),
    ),
    "FiniteDifference-uneven": (
        _warped,
        lambda a, b, axis: jd.FiniteDifference(_warped(a, b), 1, 4, axis=axis),
    ),
    "Fourier": (_round, lambda a, b, axis: jd.Fourier(b - a, axis=axis)),
    "Fourier-uneven": (
        _warped,
        lambda a, b, axis: jd.Fourier(b - a, axis=axis, points=_warped(a, b)),
    ),
    "Chebyshev": (_nodes, lambda a, b, axis: jd.Chebyshev((a, b), axis=axis)),
    "algebra": (
        _even,
        lambda a, b, axis: (
            (2 * jd.Identity() - jd.Identity())
            @ jd.FiniteDifference(_even(a, b), 1, 4, axis=axis)
        ),
    ),
}
