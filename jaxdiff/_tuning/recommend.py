"""The paper's flowchart for choosing a method."""

from typing import Any, Literal, NamedTuple

from .. import autodiff, fem
from .._core.arguments import as_choice, as_flag
from .._inference.fusion.fuse import fuse
from .._inference.rotations.angular_velocity import angular_velocity
from .._kalman.estimators.kalman import Kalman
from .._kalman.estimators.robust import RobustKalman
from .._kalman.estimators.unscented import UnscentedKalman
from .._operators.chebyshev import Chebyshev
from .._operators.finite_difference import FiniteDifference
from .._operators.fourier import Fourier
from .._smoothers.fields.smooth_field import smooth_field
from .._smoothers.penalised.robust_rts import RobustRTS
from .._smoothers.penalised.rts import RTS
from .._smoothers.penalised.total_variation import TotalVariation
from .._smoothers.points.smooth_points import smooth_points


class Recommendation(NamedTuple):
    """A class or function of jaxdiff's, and why."""

    method: Any
    reason: str


def recommend(
    source: Literal["formula", "simulation", "measurement"] = "measurement",
    *,
    smooth: bool = True,
    regular_domain: bool = True,
    periodic: bool = False,
    cosine_spaced: bool = False,
    model: Literal["linear", "nonlinear"] | None = None,
    gaussian_noise: bool = True,
    even_steps: bool = True,
    several_sensors: bool = False,
    orientations: bool = False,
    scattered: bool = False,
) -> Recommendation:
    """Follow the flowchart of Komarov, van Breugel and Kutz.

    The last three questions go beyond it. Answers that the path does not ask for are
    ignored.

    Args:
        source: Where the numbers come from. A simulation's are free of noise.
        smooth: Whether the derivative is free of jumps.
        regular_domain: Whether a simulation runs on a line, rectangle or box.
        periodic: Whether the samples cover whole periods.
        cosine_spaced: Whether a simulation may put its points where it likes.
        model: The kind of dynamics, if you know them.
        gaussian_noise: False if there are outliers.
        even_steps: Whether the measurements are equally spaced.
        several_sensors: Whether more than one reads the quantity or its derivatives.
        orientations: Whether the measurements are quaternions or rotation matrices.
        scattered: Whether they are at points in space that form no grid.

    Returns:
        A pair of a class or function, `method`, and a sentence, `reason`.

    References:
        Komarov, van Breugel and Kutz, arXiv:2512.09090.

    Examples:
        >>> jd.recommend("simulation", periodic=True).method is jd.Fourier
        True
    """
    as_choice(source, "source", ("formula", "simulation", "measurement"))
    if model is not None:
        as_choice(model, "model", ("linear", "nonlinear"))
    flags = {
        "smooth": smooth,
        "regular_domain": regular_domain,
        "periodic": periodic,
        "cosine_spaced": cosine_spaced,
        "gaussian_noise": gaussian_noise,
        "even_steps": even_steps,
        "several_sensors": several_sensors,
        "orientations": orientations,
        "scattered": scattered,
    }
    for name, answer in flags.items():
        as_flag(answer, name)
    clean = source == "simulation"
    branches: list[tuple[bool, Any, str]] = [
        (
            source == "formula",
            autodiff.derivative,
            "A formula can be differentiated exactly, with no step to choose.",
        ),
        (
            clean and not (smooth and regular_domain),
            fem.Space,
            "Finite elements follow an awkward boundary, and allow kinks.",
        ),
        (
            clean and periodic,
            Fourier,
            "For a smooth periodic function, the error falls faster than any power.",
        ),
        (
            clean and cosine_spaced,
            Chebyshev,
            "On Chebyshev's nodes, the error falls as fast with no period.",
        ),
        (
            clean,
            FiniteDifference,
            "Stencils take any grid and any ends, at an accuracy that you choose.",
        ),
        (
            orientations,
            angular_velocity,
            "It smooths the rotation itself, so signs and whole turns do not matter.",
        ),
        (
            scattered,
            smooth_points,
            "A Gaussian process needs no grid, and its band grows away from the data.",
        ),
        (
            several_sensors,
            fuse,
            "Each sensor is best at some frequencies, and it finds how far to trust "
            "each.",
        ),
        (
            not smooth,
            TotalVariation,
            "In general a rough derivative cannot be told from noise. If it is smooth "
            "between a few jumps, total variation can find them.",
        ),
        (
            periodic,
            smooth_field,
            "With periodic=True, it fits the few slow modes that a periodic signal "
            "lies in, and is as good at the ends as in the middle.",
        ),
        (
            model == "nonlinear",
            UnscentedKalman,
            "Known dynamics tell signal from noise, and sigma points follow bends.",
        ),
        (
            model == "linear" and gaussian_noise,
            Kalman,
            "For linear dynamics and Gaussian noise, no estimate has less variance.",
        ),
        (
            model == "linear",
            RobustKalman,
            "It uses the dynamics, with a loss that outliers cannot sway.",
        ),
        (
            not gaussian_noise,
            RobustRTS,
            "It needs no model, and its loss keeps outliers from bending the curve.",
        ),
    ]
    for taken, method, reason in branches:
        if taken:
            return Recommendation(method, reason)
    merit = "is as accurate as any" if even_steps else "takes uneven steps as they are"
    return Recommendation(
        RTS,
        f"Of the smoothers that need no model, it {merit}. jd.differentiate tunes and "
        "adapts it for you.",
    )
