"""Derivatives of numbers in JAX."""

from . import autodiff, metrics, signals
from ._automatic.differentiate import differentiate
from ._core.estimate import Estimate
from ._core.status import Status
from ._operators.base import Identity
from ._operators.chebyshev import Chebyshev, chebyshev_nodes
from ._operators.finite_difference import FiniteDifference
from ._operators.fourier import Fourier
from ._operators.stencil import stencil
from ._operators.vector import curl, divergence, gradient, laplacian
from ._simulate.leapfrog import leapfrog
from ._simulate.stormer_verlet import StormerVerlet
from ._smoothers.mixture import Mixture
from ._smoothers.rts import RTS
from ._tuning.tune import tune

__version__ = "0.1.0"

__all__ = [
    "RTS",
    "Chebyshev",
    "Estimate",
    "FiniteDifference",
    "Fourier",
    "Identity",
    "Mixture",
    "Status",
    "StormerVerlet",
    "autodiff",
    "chebyshev_nodes",
    "curl",
    "differentiate",
    "divergence",
    "gradient",
    "laplacian",
    "leapfrog",
    "metrics",
    "signals",
    "stencil",
    "tune",
]
