"""The objectives as their docstrings state them, for CVXPY."""

import math

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.stats import norm


def huber(r, threshold):
    """The sum of the paper's scaled Huber loss. None is the quadratic, 0 the ℓ1."""
    if threshold is None:
        return cp.sum_squares(r) / 2
    if threshold == 0:
        return math.sqrt(2) * cp.sum(cp.abs(r))
    m, tail = threshold, math.exp(-(threshold**2) / 2)
    core = math.sqrt(math.tau) * (2 * norm.cdf(m) - 1)
    factor = math.sqrt((4 * tail * (1 + m**2) / m**3 + core) / (2 * tail / m + core))
    return factor * cp.sum(cp.huber(r, m)) / 2


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10)


def sample_loss(x, y, weights, threshold, noise):
    seen = ~np.isnan(y)
    root = np.sqrt(weights[seen] / weights[seen].mean())
    return huber(cp.multiply(root / noise, y[seen] - x[seen]), threshold)


def total_variation(x, y, t, weights, order, gamma, threshold=None, noise=1.0):
    """`x` has a value for each distinct time."""
    knots, index = np.unique(t, return_inverse=True)
    matrix = scipy.sparse.eye_array(len(knots), format="csr")
    for k in range(1, order + 1):
        spans = (knots[k:] - knots[:-k]) / k
        matrix = scipy.sparse.diags_array(1 / spans) @ (matrix[1:] - matrix[:-1])
    penalty = cp.sum(cp.abs(gamma * (matrix[1:] - matrix[:-1]) @ x))
    return 2 * noise**2 * sample_loss(x[index], y, weights, threshold, noise) + penalty


def inverse_root(cov):
    return np.linalg.inv(scipy.linalg.sqrtm(cov))


def robust_kalman(x, model, y, u, measurement, process):
    """For a constant model whose `Q` is invertible and which has no `G`."""
    A, C, Q, R, m0, P0, B = (
        np.asarray(getattr(model, name))
        for name in ("A", "C", "Q", "R", "m0", "P0", "B")
    )
    total = huber(inverse_root(P0) @ (x[0] - m0), None)
    total += huber((x[1:] - x[:-1] @ A.T - u[1:] @ B.T) @ inverse_root(Q), process)
    seen = ~np.isnan(y)
    for pattern in np.unique(seen[seen.any(1)], axis=0):
        at = (seen == pattern).all(1)
        misfit = y[at][:, pattern] - x[at] @ C[pattern].T
        total += huber(misfit @ inverse_root(R[pattern][:, pattern]), measurement)
    return total
