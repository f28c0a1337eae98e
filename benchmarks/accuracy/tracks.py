"""Simulated tracks, and a Kalman smoother that is told how they were made."""

import math

import numpy as np


def _step(size: int, h: float) -> tuple[np.ndarray, np.ndarray]:
    """The transition of an integrated walk of intensity one, and its covariance."""
    i, j = np.indices((size, size))
    factorial = np.vectorize(math.factorial)
    powers = 2 * size - 1 - i - j
    scales = factorial(size - 1 - i) * factorial(size - 1 - j) * powers
    return np.triu(h ** abs(j - i) / factorial(abs(j - i))), h**powers / scales


def walk(t: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """The value and its derivatives, of which number `size` is white noise."""
    root, states = np.linalg.cholesky(_step(size, 1.0)[1]), [np.zeros(size)]
    for h in np.diff(t):
        noise = h ** (size - 0.5 - np.arange(size)) * (root @ rng.normal(size=size))
        states.append(_step(size, h)[0] @ states[-1] + noise)
    return np.array(states)


def kalman_smoother(
    t: np.ndarray, rows: np.ndarray, y: np.ndarray, noise: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Means and deviations. States after the first `size` are constant biases."""
    count = rows.shape[1]
    mean, cov, record = np.zeros(count), 1e4 * np.eye(count), []
    for h, row, reading, sigma in zip(
        np.diff(t, prepend=t[0]), rows, y, noise, strict=True
    ):
        A, Q = np.eye(count), np.zeros((count, count))
        A[:size, :size], Q[:size, :size] = _step(size, h)
        mean, cov = prior = A @ mean, A @ cov @ A.T + Q
        if np.isfinite(reading):
            gain = cov @ row / (row @ cov @ row + sigma**2)
            keep = np.eye(count) - np.outer(gain, row)
            mean = mean + gain * (reading - row @ mean)
            cov = keep @ cov @ keep.T + sigma**2 * np.outer(gain, gain)
        record.append((A, prior, mean, cov))
    results = [(mean, cov)]
    for (A, prior, *_), (*_, mean, cov) in zip(
        record[:0:-1], record[-2::-1], strict=True
    ):
        gain, later = np.linalg.solve(prior[1], A @ cov).T, results[-1]
        mean = mean + gain @ (later[0] - prior[0])
        results.append((mean, cov + gain @ (later[1] - prior[1]) @ gain.T))
    means, covs = map(np.array, zip(*results[::-1], strict=True))
    return means, np.sqrt(abs(np.diagonal(covs, axis1=1, axis2=2)))


def simulate(
    sensors: list[tuple], size: int, span: float, rng: np.random.Generator
) -> tuple[list[tuple], np.ndarray, np.ndarray]:
    """Each sensor is (deriv, step, noise, bias), and gives (y, t).

    With those come the true states and the smoother's, at the first sensor's times.
    """
    times = [np.arange(rng.uniform(0, x[1]), span, x[1]) for x in sensors]
    t, owner = (
        np.concatenate(times),
        np.repeat(range(len(times)), list(map(len, times))),
    )
    order = np.argsort(t)
    t, owner = t[order], owner[order]
    deriv, _, noise, bias = np.array(sensors)[owner].T
    truth = walk(t, size, rng)
    rows = np.arange(size) == deriv[:, None]
    y = np.sum(rows * truth, 1) + bias + noise * rng.normal(size=len(t))
    biases = owner[:, None] == np.flatnonzero([x[3] for x in sensors])
    best = kalman_smoother(t, 1.0 * np.hstack([rows, biases]), y, noise, size)[0]
    readings = [(y[owner == k], t[owner == k]) for k in range(len(sensors))]
    return readings, truth[owner == 0], best[owner == 0]
