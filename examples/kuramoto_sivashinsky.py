"""Chaos in u′ = −u_xx − u_xxxx − u u_x, whose fourth derivative makes it stiff."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxdiff as jd

jd.enable_cache()

LENGTH, N = 32 * jnp.pi, 256
x = jnp.arange(N) * LENGTH / N
first, second, fourth = (jd.Fourier(LENGTH, deriv, axis=-1) for deriv in (1, 2, 4))
run = jd.etdrk(
    -second - fourth,
    lambda t, u, _: -first(u**2) / 2,
    jnp.cos(x / 16) * (1 + jnp.sin(x / 16)),
    dt=0.25,
    steps=1200,
    save_every=2,
    dealias=True,
)

# In theory, the energy changes by what u_xx puts in, less what u_xxxx takes out.
gained, lost = (
    jnp.trapezoid(jnp.mean(d(run.u) ** 2, 1), run.t) for d in (first, second)
)
change = jnp.mean(run.u[-1] ** 2 - run.u[0] ** 2) / 2
print(
    f"Share of the energy unaccounted for: {abs(gained - lost - change) / gained:.1e}"
)

figure, axes = plt.subplots(figsize=(10, 4), layout="constrained")
figure.colorbar(axes.pcolormesh(run.t, x, run.u.T, cmap="RdBu_r"))
axes.set(xlabel="Time", ylabel="x", title="Kuramoto-Sivashinsky")
figure.savefig("kuramoto_sivashinsky.png", dpi=100)
