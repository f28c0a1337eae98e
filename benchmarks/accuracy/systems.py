"""Differential equations with known parameters, and their exact solutions."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp


class System(NamedTuple):
    """`rates(xp, *states, *params)` gives the states' rates."""

    rates: Callable
    truth: tuple[float, ...]
    first: tuple[float, ...]
    span: float
    count: int

    @property
    def t(self) -> np.ndarray:
        return np.linspace(0, self.span, self.count)

    def solve(self, params: Any, first: Any, tolerance: float = 1e-10) -> np.ndarray:
        def flow(_: float, y: np.ndarray) -> tuple:
            return self.rates(np, *y, *params)

        options = {"rtol": tolerance, "atol": tolerance}
        return solve_ivp(flow, (0, self.span), first, "LSODA", self.t, **options).y.T

    def equation(self, y: Any, D: Callable, p: Any) -> Any:
        return D(y, 1) - D(jnp.stack(self.rates(jnp, *y.T, *p), 1), 0)


ODES = {
    "Lotka-Volterra": System(
        lambda _, x, y, a, b, c, d: (a * x - b * x * y, d * x * y - c * y),
        (3, 1, 6, 1),
        (1, 1),
        5,
        512,
    ),
    "FitzHugh-Nagumo": System(
        lambda _, v, w, a, b, c, d, e, f: (a * v - b * v**3 + c * w, e - d * v - f * w),
        (3, 3, 3, 1 / 3, 17 / 150, 1 / 15),
        (0, 0.1),
        25,
        1024,
    ),
    "Lorenz": System(
        lambda _, x, y, z, s, r, b: (s * (y - x), x * (r - z) - y, x * y - b * z),
        (10, 28, 8 / 3),
        (-8, 10, 27),
        10,
        1024,
    ),
    "A rate in an exponential": System(
        lambda xp, x, v, k, a, c: (v, k * (xp.exp(-a * x) - 1) - c * v),
        (2, 0.8, 0.1),
        (2.5, 0),
        25,
        512,
    ),
}


def burgers(u: Any, D: Callable, p: Any) -> Any:
    return D(u, (0, 1)) + p[0] * D(u**2 / 2, (1, 0)) - p[1] * D(u, (2, 0))


def kuramoto_sivashinsky(u: Any, D: Callable, p: Any) -> Any:
    spreading = p[1] * D(u, (2, 0)) + p[2] * D(u, (4, 0))
    return D(u, (0, 1)) + p[0] * D(u**2 / 2, (1, 0)) + spreading


@cache
def field(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """u(x, t) on 256², periodic in x, by a spectral method of twice that resolution."""
    length, span = {
        "Burgers": (2 * np.pi, 4),
        "Kuramoto-Sivashinsky": (32 * np.pi, 100),
    }[name]
    x, k = np.arange(512) * length / 512, 2 * np.pi / length * np.arange(257)
    if name == "Burgers":
        u, growth = np.sin(x) / 2 + np.cos(2 * x + 1) / 4 + 0.2, -0.02 * k**2
    else:
        u, growth = np.cos(x / 16) * (1 + np.sin(x / 16)), k**2 - k**4
    dt = span / 255 / 40
    half, v, saved = np.exp(growth * dt / 2), np.fft.rfft(u), []

    def driven(v: np.ndarray) -> np.ndarray:
        return -0.5j * k * dt * np.fft.rfft(np.fft.irfft(v) ** 2)

    for step in range(255 * 40 + 1):
        saved += [np.fft.irfft(v)[::2]] * (step % 40 == 0)
        a = driven(v)
        b = driven(half * (v + a / 2))
        c = driven(half * v + b / 2)
        d = driven(half * (half * v + c))
        v = half * (half * (v + a / 6) + (b + c) / 3) + d / 6
    return np.stack(saved, 1), x[::2], np.linspace(0, span, 256)


PDES = {
    "Burgers": (burgers, (1, 0.02)),
    "Kuramoto-Sivashinsky": (kuramoto_sivashinsky, (1, 1, 1)),
}


def noisy(clean: np.ndarray, share: float, seed: int, axis: Any = None) -> np.ndarray:
    """With noise of this share of the standard deviation."""
    draws = np.random.default_rng(seed).normal(size=clean.shape)
    return clean + share * clean.std(axis) * draws
