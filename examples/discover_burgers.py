"""Find Burgers' equation, u_t = −u u_x + 0.1 u_xx, in a field with 10% noise."""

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
noisy = jd.signals.add_noise(jax.random.key(0), run.u.T, scale=0.1 * run.u.std())

field = jd.smooth_field(noisy, (x, run.t), periodic=(True, False))
u, u_x, u_xx = (field.derivative((k, 0)) for k in range(3))
terms = {
    "u": u,
    "u²": u**2,
    "u_x": u_x,
    "u_xx": u_xx,
    "u u_x": u * u_x,
    "u u_xx": u * u_xx,
}
# Derivatives are least sure at an open edge, so the first and last times are left out.
table = np.stack([term[:, 5:-5].ravel() for term in terms.values()], 1)
rate = np.asarray(field.derivative((0, 1))[:, 5:-5].ravel())
(found,) = pysindy.STLSQ(threshold=0.05).fit(table, rate).coef_
for name, coefficient in zip(terms, found, strict=True):
    if coefficient:
        print(f"{name}: {coefficient:.4f}")

figure, panels = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
images = {"Noisy samples": noisy, "Smoothed": u, "u_xx": u_xx}
for axes, (title, image) in zip(panels, images.items(), strict=True):
    figure.colorbar(axes.pcolormesh(x, run.t, image.T))
    axes.set(title=title, xlabel="x", ylabel="Time")
figure.savefig("discover_burgers.png", dpi=100)
