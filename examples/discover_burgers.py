"""Find Burgers' equation, u_t = −u u_x + 0.1 u_xx, in a field with 20% noise."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pysindy

import jaxdiff as jd

jd.enable_cache()

x = jnp.arange(256) / 16 - 8
first, second = (jd.Fourier(16.0, deriv) for deriv in (1, 2))
start = jnp.exp(-((x + 2) ** 2))
run = jd.etdrk(
    0.1 * second, lambda t, u, _: -u * first(u), start, dt=0.1, steps=100, save_every=1
)
noisy = jd.signals.add_noise(jax.random.key(0), run.u.T, scale=0.2 * run.u.std())

# Each term is a derivative along x, of this order, of uⁿ/n.
terms = {"u": (0, 1), "u²/2": (0, 2), "u_x": (1, 1), "u_xx": (2, 1), "u u_x": (1, 2)}


def column(name, u, D):
    order, n = terms[name]
    return D(u**n / n, (order, 0))


D = jd.WeakForm((x, run.t), width=(3.0, 4.0), periodic=(True, False))
table = np.stack([column(name, noisy, D).ravel() for name in terms], 1)
rate = D(noisy, (0, 1)).ravel()
optimiser = pysindy.STLSQ(threshold=0.1, alpha=0)
optimiser.fit(table / np.linalg.norm(table, axis=0), rate / np.linalg.norm(rate))
chosen = {name: 0.0 for name, x in zip(terms, optimiser.coef_[0], strict=True) if x}


def equation(u, D, p):
    return D(u, (0, 1)) - sum(p[name] * column(name, u, D) for name in p)


fit = jd.fit_equation(equation, chosen, noisy, (x, run.t), periodic=(True, False))
for name in chosen:
    print(f"{name}: {fit.params[name]:.4f} ± {fit.std[name]:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
figure.colorbar(left.pcolormesh(x, run.t, noisy.T))
left.set(title="Noisy samples", xlabel="x", ylabel="Time")
right.plot(rate - equation(noisy, D, fit.params).ravel(), rate, ".")
right.set(xlabel="Averages of u_t by the equation", ylabel="From the data")
figure.savefig("discover_burgers.png", dpi=100)
