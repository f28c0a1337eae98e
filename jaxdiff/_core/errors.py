"""Errors that point to an entry, and warnings that point to the caller."""

import sys
import warnings

import numpy as np

_INNER = "jaxdiff", "equinox"


def first_of(wrong: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.argwhere(wrong)[0])


def refuse(x: np.ndarray, wrong: np.ndarray, name: str, advice: str) -> None:
    if wrong.any():
        at = first_of(wrong)
        index = at[0] if len(at) == 1 else at
        raise ValueError(f"{name} is {x[at]} at index {index}. {advice}")


def warn(message: str) -> None:
    """Warn at the first frame outside this package and Equinox."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _INNER:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, RuntimeWarning, stacklevel=depth)
