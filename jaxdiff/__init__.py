"""Derivatives of numbers in JAX."""

from . import metrics, signals
from ._automatic.differentiate import differentiate
from ._core.estimate import Estimate
from ._core.status import Status
from ._smoothers.mixture import Mixture
from ._smoothers.rts import RTS
from ._tuning.tune import tune

__version__ = "0.1.0"

__all__ = [
    "RTS",
    "Estimate",
    "Mixture",
    "Status",
    "differentiate",
    "metrics",
    "signals",
    "tune",
]
