"""Derivatives of numbers in JAX."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import autodiff, diagnostics, fem, metrics, plot, signals
from ._convex.interior_point import InteriorPoint
from ._convex.losses import L1, Huber, Quadratic, StudentT
from ._convex.proximal_gradient import ProximalGradient
from ._core.estimate import Estimate
from ._core.extras import on_demand as _on_demand
from ._core.findings import Findings
from ._core.status import Status
from ._equations.fit_equation import fit_equation
from ._equations.weak_form import WeakForm
from ._inference.fusion.fuse import fuse
from ._inference.fusion.readings import Readings
from ._inference.rotations.angular_velocity import angular_velocity
from ._inference.sample import sample
from ._interop.batched import batched
from ._interop.cache import enable_cache
from ._interop.exporting import register_for_export as _register_for_export
from ._interop.lazy import lazy
from ._interop.sindy import for_pysindy
from ._interop.storage import load, save
from ._kalman.estimators.extended import ExtendedKalman
from ._kalman.estimators.h_infinity import HInfinity
from ._kalman.estimators.kalman import Kalman
from ._kalman.estimators.luenberger import Luenberger
from ._kalman.estimators.robust import RobustKalman
from ._kalman.estimators.unscented import UnscentedKalman
from ._kalman.models.continuous import ContinuousModel
from ._kalman.models.discrete import LinearModel, NonlinearModel
from ._kalman.posterior import Posterior
from ._operators.base import Identity
from ._operators.chebyshev import Chebyshev, chebyshev_nodes
from ._operators.finite_difference import FiniteDifference
from ._operators.fourier import Fourier
from ._operators.grid.conditions import Dirichlet, Neumann, Robin
from ._operators.grid.grid import Grid
from ._operators.stencil import stencil
from ._operators.vector import curl, divergence, gradient, laplacian
from ._simulate.etdrk import etdrk
from ._simulate.leapfrog import leapfrog
from ._smoothers.adaptive.sensor_rts import SensorRTS
from ._smoothers.adaptive.varying.adaptive_rts import AdaptiveRTS
from ._smoothers.automatic.differentiate import differentiate
from ._smoothers.automatic.learned_rts import LearnedRTS
from ._smoothers.fields.smooth_field import smooth_field
from ._smoothers.fields.smoother import FieldSmoother
from ._smoothers.filters.butterworth import Butterworth
from ._smoothers.filters.fourier_lowpass import FourierLowpass
from ._smoothers.filters.iterated_difference import IteratedDifference
from ._smoothers.filters.kernel_smoothing import KernelSmoothing
from ._smoothers.filters.radial_basis import RadialBasis
from ._smoothers.filters.wavelet import Wavelet
from ._smoothers.live.tracker import Tracker
from ._smoothers.local.local_linear_dynamics import LocalLinearDynamics
from ._smoothers.local.savitzky_golay import SavitzkyGolay
from ._smoothers.local.sliding_polynomial import SlidingPolynomial
from ._smoothers.mixture import Mixture
from ._smoothers.penalised.robust_rts import RobustRTS
from ._smoothers.penalised.rts import RTS
from ._smoothers.penalised.spline import Spline
from ._smoothers.penalised.total_variation import TotalVariation
from ._smoothers.points.smooth_points import smooth_points
from ._tuning.fit_model import fit_model
from ._tuning.recommend import recommend
from ._tuning.trainable import trainable
from ._tuning.tune import tune

# These need diffrax, which takes longer to import than all the rest.
if _TYPE_CHECKING:
    from ._kalman.models.ode import ODEModel
    from ._simulate.stormer_verlet import StormerVerlet
else:
    __getattr__, __dir__ = _on_demand(
        globals(),
        ODEModel="._kalman.models.ode",
        StormerVerlet="._simulate.stormer_verlet",
    )

_register_for_export()

__version__ = "0.1.0"

__all__ = [
    "L1",
    "RTS",
    "AdaptiveRTS",
    "Butterworth",
    "Chebyshev",
    "ContinuousModel",
    "Dirichlet",
    "Estimate",
    "ExtendedKalman",
    "FieldSmoother",
    "Findings",
    "FiniteDifference",
    "Fourier",
    "FourierLowpass",
    "Grid",
    "HInfinity",
    "Huber",
    "Identity",
    "InteriorPoint",
    "IteratedDifference",
    "Kalman",
    "KernelSmoothing",
    "LearnedRTS",
    "LinearModel",
    "LocalLinearDynamics",
    "Luenberger",
    "Mixture",
    "Neumann",
    "NonlinearModel",
    "ODEModel",
    "Posterior",
    "ProximalGradient",
    "Quadratic",
    "RadialBasis",
    "Readings",
    "Robin",
    "RobustKalman",
    "RobustRTS",
    "SavitzkyGolay",
    "SensorRTS",
    "SlidingPolynomial",
    "Spline",
    "Status",
    "StormerVerlet",
    "StudentT",
    "TotalVariation",
    "Tracker",
    "UnscentedKalman",
    "Wavelet",
    "WeakForm",
    "angular_velocity",
    "autodiff",
    "batched",
    "chebyshev_nodes",
    "curl",
    "diagnostics",
    "differentiate",
    "divergence",
    "enable_cache",
    "etdrk",
    "fem",
    "fit_equation",
    "fit_model",
    "for_pysindy",
    "fuse",
    "gradient",
    "laplacian",
    "lazy",
    "leapfrog",
    "load",
    "metrics",
    "plot",
    "recommend",
    "sample",
    "save",
    "signals",
    "smooth_field",
    "smooth_points",
    "stencil",
    "trainable",
    "tune",
]
