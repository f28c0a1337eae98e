"""Random models, and their posteriors by other means."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxdiff as jd


def covariance(rng, size, *time):
    root = rng.normal(size=(*time, size, 2 * size))
    return root @ root.mT / (2 * size)


def random_problem(rng, states=3, sensors=2, length=40, varying=False):
    time = (length,) * varying
    model = jd.LinearModel(
        A=0.9 * np.linalg.qr(rng.normal(size=(*time, states, states)))[0],
        B=rng.normal(size=(*time, states, 1)),
        C=rng.normal(size=(*time, sensors, states)),
        G=rng.normal(size=(*time, states, states - 1)),
        Q=covariance(rng, states - 1, *time),
        R=covariance(rng, sensors, *time),
        m0=rng.normal(size=states),
        P0=covariance(rng, states),
    )
    y = rng.normal(size=(length, sensors))
    y[[0, 7], 0] = y[[10, 11, -1]] = np.nan
    return model, y, rng.normal(size=(length, 1))


def by_statsmodels(model, y, u=None):
    """The filter's and the smoother's means, covariances and log likelihood."""
    y = np.array(y, float).reshape(len(y), -1)
    states = len(model.m0)
    G = np.eye(states) if model.G is None else model.G
    smoother = KalmanSmoother(y.shape[1], states, G.shape[-1], tolerance=0)
    smoother.bind(y)
    # There, time is the last axis, and entry n leads out of sample n.
    matrices = {"transition": model.A, "selection": G, "state_cov": model.Q}
    for name, x in (matrices | {"design": model.C, "obs_cov": model.R}).items():
        x = np.array(x, float)
        if x.ndim == 3:
            x = np.roll(x, -(name in matrices), 0).transpose(1, 2, 0)
        smoother[name] = x
    if u is not None:
        smoother["state_intercept"] = np.roll((model.B @ u[..., None])[..., 0], -1, 0).T
    smoother.initialize_known(np.array(model.m0, float), np.array(model.P0, float))
    r = smoother.smooth()
    return (
        (r.filtered_state.T, r.filtered_state_cov.T, r.llf),
        (r.smoothed_state.T, r.smoothed_state_cov.T, r.llf),
    )


def numbers(post):
    assert post.ok
    return post.mean, post.cov, post.log_likelihood


def simulate(rng, model, length, f=None, h=None):
    """States and samples of a model that is constant in time."""
    G = np.eye(len(model.m0)) if model.G is None else np.array(model.G)
    A, C = (np.array(getattr(model, name, 0)) for name in "AC")
    x = [rng.multivariate_normal(model.m0, model.P0)]
    for w in rng.multivariate_normal(np.zeros(len(model.Q)), model.Q, length - 1):
        x.append((f(x[-1]) if f else A @ x[-1]) + G @ w)
    x = np.array(x)
    noise = rng.multivariate_normal(np.zeros(len(model.R)), model.R, length)
    return x, (h(x) if h else x @ C.T) + noise
