"""Simulated rotations, each with its exact angular velocity in the body's frame."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

Motion = tuple[Rotation, np.ndarray]


def _integrated(t: np.ndarray, start: np.ndarray, change: Callable) -> Motion:
    """From the rate's own rate, `change(t, rate)`."""

    def flow(time: float, state: np.ndarray) -> np.ndarray:
        w, v, rate = state[0], state[1:4], state[4:]
        turn = np.r_[-v @ rate, w * rate + np.cross(v, rate)] / 2
        return np.r_[turn, change(time, rate)]

    span, first = (t[0], t[-1]), np.r_[1, 0, 0, 0, start]
    states = solve_ivp(flow, span, first, "DOP853", t, rtol=1e-11, atol=1e-12).y.T
    return Rotation.from_quat(states[:, :4], scalar_first=True), states[:, 4:]


def coning(t: np.ndarray, angle: float = 0.5, speed: float = 3.0) -> Motion:
    """The body's third axis runs round a cone."""
    cos, sin, one = np.cos(speed * t), np.sin(speed * t), np.ones_like(t)
    rate = np.c_[-np.sin(angle) * sin, np.sin(angle) * cos, (np.cos(angle) - 1) * one]
    return Rotation.from_rotvec(angle * np.c_[cos, sin, 0 * t]), speed * rate


def tumbling(t: np.ndarray, start: tuple = (0.3, 3.0, 0.3)) -> Motion:
    """Euler's equations with no torque. By default the body flips end over end."""
    inertia = np.array([1.0, 2.0, 3.0])
    return _integrated(
        t, np.array(start), lambda _, w: np.cross(inertia * w, w) / inertia
    )


def wandering(t: np.ndarray, rng: np.random.Generator, size: float = 1.0) -> Motion:
    """Each component of the rate is a sum of five random sines."""
    speeds, phases = rng.uniform(0.3, 5, (5, 3)), rng.uniform(0, 2 * np.pi, (5, 3))
    sizes = size * rng.normal(size=(5, 3)) / np.sqrt(speeds)
    return _integrated(
        t,
        np.sum(sizes * np.sin(speeds * t[0] + phases), 0),
        lambda time, _: np.sum(sizes * speeds * np.cos(speeds * time + phases), 0),
    )


def measured(truth: Rotation, noise: float, rng: np.random.Generator) -> np.ndarray:
    """Quaternions, scalar first, with errors of so many radians and any signs."""
    errors = Rotation.from_rotvec(noise * rng.normal(size=(len(truth), 3)))
    signs = rng.choice([-1, 1], (len(truth), 1))
    return signs * (truth * errors).as_quat(scalar_first=True)
