"""The twelve methods and two more, each tuned on the proxy loss, in both libraries."""

import importlib
import warnings
from typing import Any

import numpy as np

import jaxdiff as jd

from .design import Condition

# Each of ours, and its counterpart in PyNumDiff. The last two are not in the paper.
PEERS = {
    "KernelSmoothing": "kerneldiff",
    "Butterworth": "butterdiff",
    "IteratedDifference": "finitediff",
    "SlidingPolynomial": "polydiff",
    "SavitzkyGolay": "savgoldiff",
    "Spline": "splinediff",
    "FourierLowpass": "spectraldiff",
    "RadialBasis": "rbfdiff",
    "TotalVariation": "tvrdiff",
    "TotalVariation blurred": "smooth_acceleration",
    "RTS": "rtsdiff",
    "RobustRTS": "robustdiff",
    "Wavelet": "waveletdiff",
    "LocalLinearDynamics": "lineardiff",
}


def by_jaxdiff(name: str, y: np.ndarray, t: Any, c: Condition) -> np.ndarray:
    start: Any = getattr(jd, name, None) or jd.TotalVariation(2, gamma=1, blur=1)
    fit = jd.tune(start, y, t, bandlimit=c.bandlimit, loss_huber=c.huber)
    return np.asarray(fit.method(y, t).derivative)


def by_pynumdiff(name: str, y: np.ndarray, t: float, c: Condition) -> np.ndarray:
    peer = importlib.import_module("pynumdiff.optimize")
    function = getattr(peer, PEERS[name])
    with warnings.catch_warnings(action="ignore"):
        settings, _ = peer.optimize(
            function, y, t, bandlimit=c.bandlimit, huberM=c.huber, parallel=False
        )
        return function(y, t, **settings)[1]


LIBRARIES = {"jaxdiff": by_jaxdiff, "pynumdiff": by_pynumdiff}
