"""A ripple on a square drum, by finite differences and by Chebyshev polynomials."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxdiff as jd

jd.enable_cache()


def simulate(x, dx, dy, steps):
    """Four snapshots, from time 0 to 1, on the grid whose sides are sampled at `x`."""
    inside = jnp.pad(jnp.ones((len(x) - 2, len(x) - 2), bool), 1)
    return jd.leapfrog(
        lambda t, u, laplacian: laplacian(u),
        jnp.exp(-40 * ((x[:, None] - 0.4) ** 2 + x**2)),
        0.0,
        dt=1 / steps,
        steps=steps,
        save_every=steps // 3,
        constrain=lambda t, u, _: jnp.where(inside, u, 0),
        args=jd.laplacian(dx, dy),
    )


even = jnp.linspace(-1, 1, 161)
stencils = [
    jd.FiniteDifference(2 / 160, accuracy=4, boundary="odd", axis=k) for k in (0, 1)
]
fine = simulate(even, *stencils, steps=600)

# The nodes crowd at the edges, which is what limits the step.
nodes = jd.chebyshev_nodes(41)
spectral = simulate(nodes, jd.Chebyshev(axis=0), jd.Chebyshev(axis=1), steps=600)

resampled = spectral.u
for axis in (1, 2):
    resampled = jd.Chebyshev(deriv=0, axis=axis).evaluate(resampled, even)
print(f"Largest difference between the two: {abs(resampled - fine.u).max():.1e}")

figure, rows = plt.subplots(
    2, 4, figsize=(12, 6), sharex=True, sharey=True, layout="constrained"
)
names = "Finite differences, 161²", "Chebyshev, 41²"
for row, name, frames in zip(rows, names, (fine.u, resampled), strict=True):
    row[0].set_ylabel(name)
    for axes, t, u in zip(row, fine.t, frames, strict=True):
        axes.pcolormesh(even, even, u.T, vmin=-0.3, vmax=0.3, cmap="RdBu_r")
        axes.set(title=f"t = {t:.2f}", aspect="equal")
figure.savefig("wave.png", dpi=100)
print("Saved wave.png")
