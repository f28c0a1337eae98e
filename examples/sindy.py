"""Recover the Lorenz equations from noisy samples. It needs the extra `sindy`."""

import numpy as np
import pysindy
from scipy.integrate import solve_ivp

import jaxdiff as jd

jd.enable_cache()

# The coefficients of 1, x, y, z, x², xy, xz, y², yz and z² in each equation.
truth = np.zeros((3, 10))
truth[0, [1, 2]] = -10, 10
truth[1, [1, 2, 6]] = 28, -1, -1
truth[2, [3, 5]] = -8 / 3, 1


def lorenz(t, state):
    x, y, z = state
    return truth @ [1, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z]


t = np.arange(2000) * 0.01
clean = solve_ivp(lorenz, (0, 20), [-8, 8, 27], t_eval=t, rtol=1e-10, atol=1e-10).y.T
noisy = clean + np.random.default_rng(0).normal(size=clean.shape)

for name, method in ("PySINDy's default", None), ("jaxdiff", jd.for_pysindy()):
    model = pysindy.SINDy(pysindy.STLSQ(threshold=0.4), differentiation_method=method)
    model.fit(noisy, t, feature_names=list("xyz"))
    error = np.linalg.norm(model.coefficients() - truth) / np.linalg.norm(truth)
    print(f"Error of the coefficients, with {name}: {error:.4f}")
    model.print()
