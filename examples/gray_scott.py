"""Spots that divide, as Gray and Scott's two chemicals react and diffuse."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxdiff as jd

jd.enable_cache()

# The model and its diffusivities are those of
# Pearson (1993), doi:10.1126/science.261.5118.189.
FEED, KILL, N = 0.035, 0.063, 128
laplacian = jd.Fourier(1.0, deriv=2, axis=0) + jd.Fourier(1.0, deriv=2, axis=1)
linear = {
    "u": 2e-5 * laplacian - FEED * jd.Identity(),
    "v": 1e-5 * laplacian - (FEED + KILL) * jd.Identity(),
}


def reaction(t, fields, _):
    rate = fields["u"] * fields["v"] ** 2
    return {"u": FEED - rate, "v": rate}


x, y = jd.Grid((N, N), periodic=True).coordinates
seed = jnp.exp(-150 * (x - 0.5) ** 2 - 400 * (y - 0.4 - 0.3 * x) ** 2)
start = {"u": 1 - seed / 2, "v": seed / 2}
run = jd.etdrk(linear, reaction, start, dt=2.0, steps=2000, save_every=5)

# The reaction only turns one into the other, so feed and kill set their sum.
total, v = jnp.mean(run.u["u"] + run.u["v"], (1, 2)), jnp.mean(run.u["v"], (1, 2))
fed, killed = (jnp.trapezoid(z, run.t) for z in (FEED * (1 - total), KILL * v))
lost = abs(fed - killed - (total[-1] - total[0])) / killed
print(f"Share of the mass unaccounted for: {lost:.1e}")

figure, panels = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
for axes, k in zip(panels, (40, 160, 400), strict=True):
    axes.imshow(run.u["v"][k].T, origin="lower", extent=(0, 1, 0, 1))
    axes.set_title(f"v at t = {run.t[k]:.0f}")
figure.savefig("gray_scott.png", dpi=100)
