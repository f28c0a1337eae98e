"""Print the accuracy of `smooth_points`, beside a dense process tuned on the truth."""

import itertools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import jaxdiff as jd

from ..study.report import markdown

NOISE = 0.1  # As a share of the function's standard deviation.


def franke(p: jax.Array) -> jax.Array:
    """Franke (1979), A critical comparison of some methods for interpolation."""
    x, y = 9 * p
    return (
        0.75 * jnp.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * jnp.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * jnp.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * jnp.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


# Each has its number of dimensions, and is sampled in the unit cube.
FUNCTIONS: dict[str, tuple[int, Callable]] = {
    "Chirp": (1, lambda p: jnp.sin(20 * p[0] ** 2)),
    "Franke": (2, franke),
    "Waves": (2, lambda p: jnp.sin(15 * p[0]) * jnp.cos(4 * p[1])),
    "Front": (2, lambda p: jnp.tanh(8 * (p[0] - 0.3 - 0.4 * p[1] ** 2))),
    "Plume": (3, lambda p: jnp.exp(-8 * ((p[0] - p[2]) ** 2 + (p[1] - 0.5) ** 2))),
    "Swell": (4, lambda p: jnp.sin(4 * p[0] + 2 * p[1] - 3 * p[3]) * jnp.exp(-p[2])),
}


def trial(name: str, n: int, clustered: bool, seed: int) -> tuple[np.ndarray, ...]:
    """The samples, the points, and the true gradient."""
    (dim, function), rng = FUNCTIONS[name], np.random.default_rng([seed, n])
    points = rng.uniform(size=(n, dim))
    if clustered:
        towns = rng.uniform(0.1, 0.9, (6, dim))[rng.integers(6, size=n)]
        near = towns + 0.04 * rng.normal(size=(n, dim))
        points = np.where(rng.uniform(size=(n, 1)) < 0.7, near, points)
    value, gradient = map(np.asarray, jax.vmap(jax.value_and_grad(function))(points))
    return value + NOISE * value.std() * rng.normal(size=n), points, gradient


def best_dense(
    z: np.ndarray, points: np.ndarray, truth: np.ndarray, start: np.ndarray
) -> float:
    """The least RMSE of a Gaussian kernel, over its lengths and the ratio of noise."""

    def error(logs: np.ndarray) -> float:
        x = points * np.exp(-logs[:-1])
        kernel = np.exp(-cdist(x, x, "sqeuclidean") / 2)
        ridge = (np.exp(logs[-1]) + 1e-10) * np.eye(len(z))
        alpha = cho_solve(cho_factor(kernel + ridge, check_finite=False), z - z.mean())
        slopes = kernel @ (alpha[:, None] * x) - x * (kernel @ alpha)[:, None]
        return np.sqrt(np.mean((slopes * np.exp(-logs[:-1]) - truth) ** 2))

    simplex = start + np.vstack([0 * start, np.diag([0.3] * (len(start) - 1) + [1.5])])
    options = {"initial_simplex": simplex, "xatol": 0.05, "maxfev": 25 * len(start)}
    return minimize(error, start, method="Nelder-Mead", options=options).fun


def scores(name: str, n: int, clustered: bool, seed: int) -> tuple[float, float]:
    z, points, truth = trial(name, n, clustered, seed)
    with warnings.catch_warnings(action="ignore"):
        cloud = jd.smooth_points(z, points)
    axes = np.eye(points.shape[1], dtype=int).tolist()
    errors = np.stack([cloud.derivative(k) for k in axes], 1) - truth
    inside = abs(errors) < 1.96 * np.stack([cloud.std(k) for k in axes], 1)
    start = np.log([*cloud.lengths, NOISE**2])
    best = best_dense(z, points, truth, start)
    return np.sqrt(np.mean(errors**2)) / best, inside.mean()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = {}
    for name in FUNCTIONS:
        row = rows[name] = {}
        for n, seeds in (100, 3), (1000, 1), (5000, 1):
            cases = list(itertools.product((False, True), range(10, 10 + seeds)))
            found = np.array(
                [scores(name, n, *x) for x in cases[: 1 if n > 1000 else None]]
            )
            row[f"{n:,} points"] = np.exp(np.log(found[:, 0]).mean())
            row[f"In band, {n:,}"] = found[:, 1].mean()
    print(markdown(pd.DataFrame(rows).T))


if __name__ == "__main__":
    main()
