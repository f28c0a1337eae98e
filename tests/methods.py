"""The rows of the grid of rules. A new method joins it with one line here."""

import numpy as np
import pytest

import jaxdiff as jd

# Each entry makes the method for times that are `unit` times those of `noisy`.
SMOOTHERS = {
    "RTS": lambda unit=1: jd.RTS(2, cutoff=2 / unit),
    "Mixture": lambda unit=1: jd.Mixture([jd.RTS(1, cutoff=c / unit) for c in (2, 3)]),
    "differentiate": lambda unit=1: jd.differentiate,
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
