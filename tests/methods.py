"""The rows of the grid of rules. A new method joins it with one line here."""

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
